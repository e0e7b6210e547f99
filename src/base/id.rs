//! Fixed-size ids that are written in hex, and KSUIDs.

use svix_ksuid::{KsuidLike, KsuidMs};

/// Defines a newtype over `[u8; N]` that prints, parses and serializes as hex.
macro_rules! hex_id {
    ($(#[$doc:meta])* $vis:vis $name:ident, $len:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $vis struct $name(pub(crate) [u8; $len]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                let mut bytes = [0; $len];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| {
                    $crate::Error::bad_input(format!("{text:?} is not {} hex digits", 2 * $len))
                })?;
                Ok(Self(bytes))
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
                if to.is_human_readable() { to.collect_str(self) } else { self.0.serialize(to) }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
                if from.is_human_readable() {
                    String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
                } else {
                    <[u8; $len]>::deserialize(from).map(Self)
                }
            }
        }
    };
}
pub(crate) use hex_id;

hex_id!(
    /// A random value that tells one operation or lock holder from all others.
    pub(crate) Token, 12
);

impl Token {
    pub(crate) fn random() -> Self {
        Self(random_bytes())
    }
}

pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel provides random bytes");
    bytes
}

/// The first `N` bytes of a hash of `parts`, in which the parts cannot run together.
pub(crate) fn derive_bytes<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u32).to_le_bytes()).update(part);
    }
    *hasher.finalize().as_bytes().first_chunk().expect("at most 32 bytes are asked for")
}

/// A new KSUID. This variant spends one byte on fractions of a second, so ids sort more finely.
pub(crate) fn new_ksuid() -> String {
    KsuidMs::now(None).to_string()
}
