//! A kernel's command line, checked so that every loader passes it on as text.

use serde::{Deserialize, Serialize};

use super::place::OBJECTS;
use crate::base::input::{decode_text, normalize};
use crate::storage::cas::{Content, Digest, Reader};
use crate::{Error, Result};

const MAX_FILE_BYTES: u64 = 16 << 10;

/// Words with one space between them.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Cmdline(String);

impl TryFrom<String> for Cmdline {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl std::str::FromStr for Cmdline {
    type Err = Error;

    /// Joins the lines, less those that begin with `#`.
    fn from_str(text: &str) -> Result<Self> {
        let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
        let words: Vec<_> = lines.flat_map(str::split_whitespace).collect();
        for word in &words {
            // iPXE has no quoting, so these would end the command or swallow the next.
            let is_syntax =
                matches!(*word, ";" | "&&" | "||") || word.starts_with('#') || word.ends_with('\\');
            if is_syntax || word.contains(char::is_control) {
                return Err(Error::bad_input(format!("iPXE would not pass {word:?} to the kernel"))
                    .hint("take it out, or give the triplet a boot.ipxe of its own"));
            }
        }
        Ok(Self(words.join(" ")))
    }
}

impl std::ops::Deref for Cmdline {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Cmdline {
    pub(super) fn read(reader: &Reader, file: &Content) -> Result<Self> {
        if file.size > MAX_FILE_BYTES {
            return Err(Error::bad_input("it is larger than the limit of 16 KiB"));
        }
        let bytes = normalize(&reader.read_all(file)?)?;
        // A comment may be in any code page.
        let lines = bytes.split(|byte| *byte == b'\n');
        let lines =
            lines.map(|line| if line.trim_ascii_start().starts_with(b"#") { &line[..0] } else { line });
        decode_text(&lines.collect::<Vec<_>>().join(&b'\n'))?.parse()
    }

    pub(super) fn followed_by(&self, more: &Self) -> Self {
        Self(format!("{} {}", self.0, more.0).trim().to_owned())
    }

    /// Puts `machine_dir` for `{machine}`, and the path of an item's object for `{item:NAME}`.
    pub(super) fn with_paths(
        &self,
        machine_dir: &str,
        item: impl Fn(&str) -> Option<Digest>,
    ) -> Result<Self> {
        let (mut done, mut rest) = (String::new(), &*self.0);
        while let Some((before, after)) = rest.split_once('{') {
            done += before;
            // After `$` it is one of iPXE's settings.
            let (name, tail) = after.split_once('}').filter(|_| !before.ends_with('$')).unwrap_or_default();
            rest = tail;
            if name == "machine" {
                done += machine_dir;
            } else if let Some(name) = name.strip_prefix("item:") {
                let missing =
                    || Error::bad_input(format!("the command line names {name:?}, which is no item"));
                done += &format!("{OBJECTS}/{}", item(name).ok_or_else(missing)?);
            } else {
                done.push('{');
                rest = after;
            }
        }
        Ok(Self(done + rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_two_placeholders_are_replaced() {
        let digest = Digest::of(b"");
        let expand = |text: &str| {
            let cmdline = text.parse::<Cmdline>()?;
            cmdline.with_paths("here", |name| (name == "a").then_some(digest)).map(|done| done.0)
        };
        assert_eq!(expand("u=/{machine}/ {{item:a}}").unwrap(), format!("u=/here/ {{objects/{digest}}}"));
        let others = "${machine} cc:{'a': {b}} {open";
        assert_eq!(expand(others).unwrap(), others);
        assert!(expand("{item:b}").is_err());
    }
}
