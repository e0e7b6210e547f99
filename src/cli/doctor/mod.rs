//! `doctor`.

mod checks;
mod nfs;

use clap::Args;

use crate::cli::context::Context;
use crate::cli::output::Format;
use crate::{Error, Result};
use checks::{Verdict, examine};

/// Check FUSE access, rights in the store, conditional writes, NFS options and the clock, and say how to fix each
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs doctor --store s3://builds/facetfs")]
pub(super) struct Doctor {
    #[command(flatten)]
    format: Format,
}

impl Doctor {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let checks = examine(&context.settings);
        self.format.list(["CHECK", "STATE", "DETAIL"], &checks, |check| {
            let state = match check.state {
                Verdict::Ok => "ok",
                Verdict::Warning => "warning",
                Verdict::Failed => "failed",
            };
            [
                check.id.into(),
                state.into(),
                check
                    .fix
                    .iter()
                    .fold(check.detail.clone(), |detail, fix| format!("{detail}; to fix it, {fix}")),
            ]
        })?;
        let failed: Vec<_> =
            checks.iter().filter(|check| check.state == Verdict::Failed).map(|check| check.id).collect();
        if failed.is_empty() {
            Ok(())
        } else {
            Err(Error::other(format!("these checks failed: {}", failed.join(", ")))
                .hint("fix them as their rows say"))
        }
    }
}
