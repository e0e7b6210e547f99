//! Names that users choose, checked once so that they are safe in store keys and mount paths.

use super::error::{Error, Result};

const MAX_NAME_CHARS: usize = 128;

/// Refuses `text`, calling it a `what`, unless it is safe as a key and as a path.
pub(crate) fn check_name(what: &str, text: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._+-".contains(c);
    let starts_well = text.starts_with(|c: char| c.is_ascii_alphanumeric());
    if starts_well && text.len() <= MAX_NAME_CHARS && text.chars().all(allowed) {
        return Ok(());
    }
    Err(Error::bad_input(format!(
        "{text:?} is not a valid {what}: use 1 to {MAX_NAME_CHARS} of A-Z a-z 0-9 . _ + -, \
         beginning with a letter or digit"
    )))
}

/// Defines a string newtype that passed [`check_name`], or the given check.
macro_rules! name_type {
    ($(#[$doc:meta])* $vis:vis $name:ident, $what:literal) => {
        $crate::base::name::name_type!($(#[$doc])* $vis $name, $what, $crate::base::name::check_name);
    };
    ($(#[$doc:meta])* $vis:vis $name:ident, $what:literal, $check:path) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        #[serde(try_from = "String")]
        $vis struct $name(String);

        impl std::ops::Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = $crate::Error;

            fn try_from(text: String) -> $crate::Result<Self> {
                $check($what, &text).map(|()| Self(text))
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                text.to_owned().try_into()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}
pub(crate) use name_type;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_safe_path_components_are_names() {
        for good in ["a", "9", "run-417", "v1.2+b_3", &"x".repeat(128)] {
            assert!(check_name("name", good).is_ok(), "{good}");
        }
        for bad in ["", ".", "..", "-a", "a/b", "a b", "é", "a\n", &"x".repeat(129)] {
            assert!(check_name("name", bad).is_err(), "{bad}");
        }
    }
}
