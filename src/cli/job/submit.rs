//! `facetfs job submit`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};

use super::group::{DatabaseArg, show_in_mounts};
use super::input::Input;
use crate::base::input::read_yaml_text;
use crate::base::mounts::facetfs_mounts;
use crate::cli::choosing::ExcludeArgs;
use crate::cli::context::Context;
use crate::cli::output;
use crate::cli::progress::Bar;
use crate::facets::job::Sources;
use crate::facets::job::db::{Database, Policy};
use crate::facets::job::manifest::{Manifest, Priority};
use crate::facets::job::submit::{Submission, submit};
use crate::storage::transfer::UploadOptions;
use crate::{Error, Result};

#[derive(Args)]
pub(in crate::cli) struct Submit {
    #[command(flatten)]
    input: Input,
    /// What the paths of sources are relative to [default: the file's directory]
    #[arg(long, value_name = "DIR")]
    source_dir: Option<PathBuf>,
    /// Which eligible job goes first; critical-path prefers those that unlock the most
    #[arg(long, default_value = "creation")]
    #[arg(value_parser = PossibleValuesParser::new(["creation", "critical-path"])
        .map(|name| if name == "creation" { Priority::Creation } else { Priority::CriticalPath }))]
    priority: Priority,
    /// How many times a job may be lost with its worker before it is given up
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    attempts: u32,
    /// Run every job even if its result is cached, and let later groups adopt the new results
    #[arg(long)]
    rebuild: bool,
    #[command(flatten)]
    excludes: ExcludeArgs,
    #[command(flatten)]
    database: DatabaseArg,
}

/// Whether `file` is a group's manifest in a mount, beside which are jobs and no sources.
fn is_in_a_group(file: &Path) -> bool {
    let Ok(file) = file.canonicalize() else { return false };
    let groups = file.ancestors().nth(2);
    facetfs_mounts().iter().any(|mount| groups == Some(&mount.point.join("jobs")))
}

impl Submit {
    /// Prints the group's id, and returns it. With `is_patient` it waits out an outage.
    pub(super) fn run(&self, context: &Context, is_patient: bool) -> Result<(Arc<Database>, String)> {
        let (path, host) = (self.input.path(), context.host()?);
        let (text, excludes) = (read_yaml_text(path)?, self.excludes.read()?);
        let database = if is_patient {
            self.database.create_patiently(context)?
        } else {
            self.database.create(context)?
        };
        let request =
            self.input.parse(&text).and_then(|(request, plan)| self.check_sources(&plan).map(|()| request));
        let bar = Bar::start("storing sources");
        let sources = Sources {
            given_dir: self.source_dir.as_deref(),
            file_dir: path.parent().unwrap_or(Path::new(".")),
            options: UploadOptions { excludes, progress: bar.progress.clone(), ..Default::default() },
        };
        let policy = Policy { priority: self.priority, attempts: self.attempts, rebuild: self.rebuild };
        let submitted = submit(host, &database, Submission { request, sources, policy, is_patient });
        drop(bar);
        show_in_mounts(context)?;
        let id = submitted?;
        output::line(&id).map(|()| (database, id))
    }

    fn check_sources(&self, plan: &Manifest) -> Result<()> {
        let has_sources = plan.jobs.iter().any(|job| job.source.is_some());
        if !plan.recorded.is_empty() {
            output::note("building the sources that the manifest recorded");
        } else if has_sources && self.source_dir.is_none() && is_in_a_group(self.input.path()) {
            return Err(Error::bad_input(
                "an earlier release made this manifest, and recorded no sources in it",
            )
            .hint("say where they are with --source-dir"));
        }
        Ok(())
    }
}
