//! Diamonds: many writers, each with a split, and one commit that makes a bundle of them.

mod census;
mod commit;
mod facet;
mod finish;
mod record;
pub(crate) mod retention;
pub(crate) mod split;
mod state;

pub(crate) use census::Census;
pub(crate) use commit::{CommitRequest, Committed, OnConflict, commit};
pub(crate) use facet::Diamonds;
pub(crate) use finish::{cancel, clean, discard_abandoned};
pub(crate) use record::{Diamond, DiamondId, DiamondRef, Summary, initialize};
pub(crate) use state::Phase;
