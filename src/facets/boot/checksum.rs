//! What a stream promises about an item's bytes.

use std::io::{BufRead, BufReader, Read};

use super::stream::Item;
use crate::{Error, Result};

type Hash = fn(&mut dyn Read) -> Result<String>;

/// Field names with their lengths in hex, strongest first.
const ALGORITHMS: [(&str, usize, Hash); 3] = [
    ("sha512", 128, hash::<sha2::Sha512>),
    ("sha256", 64, hash::<sha2::Sha256>),
    ("md5", 32, hash::<md5::Md5>),
];

fn hash<D: sha2::Digest>(source: &mut dyn Read) -> Result<String> {
    let (mut hasher, mut source) = (D::new(), BufReader::with_capacity(1 << 20, source));
    loop {
        let bytes = source.fill_buf().map_err(Error::from_io)?;
        if bytes.is_empty() {
            return Ok(hex::encode(hasher.finalize()));
        }
        hasher.update(bytes);
        let len = bytes.len();
        source.consume(len);
    }
}

pub(super) struct Checksum {
    algorithm: &'static str,
    hash: Hash,
    hex: String,
}

impl Checksum {
    /// The strongest that the item has.
    pub(super) fn of(item: &Item) -> Result<Option<Self>> {
        let given = |(name, len, hash)| Some((name, len, hash, item.field(name)?));
        let Some((algorithm, len, hash, hex)) = ALGORITHMS.into_iter().find_map(given) else {
            return Ok(None);
        };
        if hex.len() != len || !hex.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Error::corrupt(format!("its {algorithm} checksum {hex:?} is not {len} hex digits")));
        }
        Ok(Some(Self { algorithm, hash, hex: hex.to_ascii_lowercase() }))
    }

    /// Whether nobody can make two files that both have it.
    pub(super) fn resists_collisions(&self) -> bool {
        self.algorithm != "md5"
    }

    pub(super) fn verify(&self, source: &mut dyn Read) -> Result<()> {
        let (Self { algorithm, hex, .. }, actual) = (self, (self.hash)(source)?);
        if actual == *hex {
            return Ok(());
        }
        Err(Error::corrupt(format!("its {algorithm} checksum is {actual}, but the stream says {hex}")))
    }
}

impl std::fmt::Display for Checksum {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.algorithm, self.hex)
    }
}
