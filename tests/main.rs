//! The one integration binary. Every test drives the real `facetfs` binary, as a user would.
//!
//! A test marked `#[ignore]` needs a server or a tool that `make test-all` installs, or is long.

mod support;

mod aging;
mod artifacts;
mod backends;
mod boot;
mod builds;
mod bundles;
mod core;
mod images;
mod jobs;
mod model;
mod product;
mod pxe;
mod reload;
mod serve;
mod splits;
mod stores;
