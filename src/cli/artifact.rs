use clap::Subcommand;

use super::Context;
use crate::Result;

/// Store, read and move build artifacts
#[derive(Subcommand)]
pub(super) enum Command {}

impl Command {
    pub(super) fn run(self, _: &Context) -> Result<()> {
        match self {}
    }
}
