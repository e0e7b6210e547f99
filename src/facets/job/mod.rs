//! Manifest builds: a graph of packages is planned into jobs, which workers turn into artifacts.
//!
//! The database holds all scheduling state, and the store all content. No process holds either, so any
//! of them may die at any time.

mod attempt;
mod command;
mod conditions;
pub(crate) mod db;
mod facet;
mod graph;
mod habitat;
mod kept;
mod last_good;
mod links;
pub(crate) mod logs;
pub(crate) mod manifest;
mod name;
mod order;
mod output;
mod parse;
pub(crate) mod patience;
mod results;
mod sandbox;
mod sources;
pub(crate) mod state;
pub(crate) mod submit;
pub(crate) mod worker;
mod workshop;

pub(crate) use facet::Jobs;
pub(crate) use graph::Graph;
pub(crate) use kept::prune;
pub(crate) use last_good::announce;
pub(crate) use name::{PackageName, Project, Target};
pub(crate) use sources::Sources;
pub(crate) use workshop::{Shelf, Workshop};
