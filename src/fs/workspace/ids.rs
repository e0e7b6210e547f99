//! The numbers that a split gives out. None is reused while the journal could mention it.

/// Unique within one split.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct Ino(pub(super) u64);

impl Ino {
    pub(crate) const ROOT: Self = Self(1);

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

/// The name of a staging file within its split's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StagingId(pub(super) u64);
