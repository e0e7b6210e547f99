//! Diamonds: many writers, each with a split, and one commit that makes a bundle of them.

mod commit;
mod facet;
mod finish;
mod record;
pub(crate) mod retention;
pub(crate) mod split;
mod state;

pub(crate) use commit::{CommitRequest, Committed, OnConflict, commit};
pub(crate) use facet::Diamonds;
pub(crate) use finish::{cancel, clean};
pub(crate) use record::{Diamond, DiamondId, DiamondRef, initialize, list};
pub(crate) use state::Phase;
