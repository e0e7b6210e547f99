//! Manifest builds: a graph of packages is planned into jobs, which workers turn into artifacts.
//!
//! The database holds all scheduling state, and the store all content. No process holds either, so any
//! of them may die at any time.

mod command;
pub(crate) mod db;
mod facet;
mod graph;
mod habitat;
mod kept;
pub(crate) mod manifest;
mod name;
mod order;
mod output;
mod parse;
pub(crate) mod results;
pub(crate) mod state;
pub(crate) mod submit;
pub(crate) mod worker;
mod workshop;

pub(crate) use facet::Jobs;
pub(crate) use graph::Graph;
pub(crate) use kept::prune;
pub(crate) use name::{PackageName, Project, Target};
pub(crate) use workshop::{Shelf, Workshop};
