//! YAML as users write it, and as other people's parsers read it.

mod events;
mod expand;
mod write;

pub(super) use expand::expand;
pub(crate) use write::to_portable_yaml;
