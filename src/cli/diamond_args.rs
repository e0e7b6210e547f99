//! The arguments that name a diamond.

use clap::Args;

use crate::facets::diamond::DiamondId;
use crate::facets::repo::RepoName;

#[derive(Args)]
pub(super) struct DiamondArgs {
    /// The repo
    #[arg(long)]
    pub(super) repo: RepoName,
    /// The diamond
    #[arg(long)]
    pub(super) diamond: DiamondId,
}
