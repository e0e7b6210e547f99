//! YAML as users write it, and as other people's parsers read it.

mod events;
mod expand;
mod slips;
mod write;

pub(super) use expand::expand;
pub(super) use slips::{has_all_values_decoded, odd_space};
pub(crate) use write::to_portable_yaml;
