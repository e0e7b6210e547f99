//! `artifact put`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Args;

use crate::base::input::read_yaml_text;
use crate::base::text::show_path;
use crate::cli::output;
use crate::cli::progress::Bar;
use crate::facets::artifact::{
    self, ArtifactRef, Dependency, ElementName, Key, NewArtifact, Outcome, Placed, ProjectName,
};
use crate::storage::host::Host;
use crate::storage::tree::FileName;
use crate::{Error, Result};

#[derive(Args)]
pub(in crate::cli) struct Put {
    /// The project
    #[arg(long)]
    project: ProjectName,
    /// What was built
    #[arg(long)]
    element: ElementName,
    /// The key that stands for this content, for good
    #[arg(long, value_name = "KEY")]
    strong_key: Key,
    /// A key that follows the newest artifact that has it
    #[arg(long, value_name = "KEY")]
    weak_key: Option<Key>,
    /// What the build made; a failed build may have nothing
    #[arg(long, value_name = "DIR", required_unless_present = "failed")]
    files: Option<PathBuf>,
    /// The directory that the build ran in
    #[arg(long, value_name = "DIR")]
    buildtree: Option<PathBuf>,
    /// A log, which is kept under its file name
    #[arg(long, value_name = "FILE")]
    log: Vec<PathBuf>,
    /// YAML data for the builds that depend on this one
    #[arg(long, value_name = "FILE")]
    public: Option<PathBuf>,
    /// A build dependency
    #[arg(long, value_name = "ELEMENT=KEY", value_parser = parse_dependency)]
    dep: Vec<(String, Key)>,
    /// A build dependency that was built from a workspace
    #[arg(long, value_name = "ELEMENT=KEY", value_parser = parse_dependency)]
    workspaced_dep: Vec<(String, Key)>,
    /// It was built from a workspace, and not from committed sources
    #[arg(long)]
    workspaced: bool,
    /// The build failed
    #[arg(long)]
    failed: bool,
    /// Any text about the result
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    details: Option<String>,
}

/// An element may be a path here, as BuildStream writes it.
fn parse_dependency(text: &str) -> Result<(String, Key)> {
    let (element, key) = text.rsplit_once('=').ok_or_else(|| Error::bad_input("write it as ELEMENT=KEY"))?;
    element.split(['/', ':']).try_for_each(|name| name.parse::<ElementName>().map(drop))?;
    Ok((element.into(), key.parse()?))
}

impl Put {
    fn dependencies(&self, host: &Host) -> Result<Vec<Dependency>> {
        let given =
            self.dep.iter().map(|dep| (dep, false)).chain(self.workspaced_dep.iter().map(|dep| (dep, true)));
        let mut dependencies = Vec::<Dependency>::new();
        for ((element, key), workspaced) in given {
            if dependencies.iter().any(|earlier| earlier.element == *element) {
                return Err(
                    Error::bad_input(format!("the dependency {element} is given twice")).hint("give it once")
                );
            }
            let name = element.parse().ok().map(|element| ArtifactRef {
                project: self.project.clone(),
                element,
                key: key.clone(),
            });
            let stored = name.map_or(Ok(None), |name| artifact::find(&host.store, &name))?;
            dependencies.push(Dependency {
                project: self.project.to_string(),
                element: element.clone(),
                key: key.to_string(),
                workspaced: workspaced || stored.is_some_and(|stored| stored.is_workspaced()),
            });
        }
        Ok(dependencies)
    }

    pub(super) fn run(self, host: &Host) -> Result<()> {
        let named = |path: &PathBuf| {
            let name = FileName::new(path.file_name().unwrap_or(path.as_os_str()).as_bytes());
            Ok((name.map_err(|error| error.context(format_args!("log {}", show_path(path))))?, path.clone()))
        };
        let new = NewArtifact {
            dependencies: self.dependencies(host)?,
            logs: self.log.iter().map(named).collect::<Result<_>>()?,
            public: self.public.as_deref().map(read_yaml_text).transpose()?,
            weak_key: self.weak_key,
            workspaced: self.workspaced,
            files: self.files,
            buildtree: self.buildtree,
            ..NewArtifact::new(
                ArtifactRef { project: self.project, element: self.element, key: self.strong_key },
                Outcome::new(!self.failed, self.details.unwrap_or_default()),
            )
        };
        let bar = new.files.as_deref().map_or_else(|| Bar::start("uploading"), Bar::for_upload);
        let Placed { artifact, changed } = artifact::put(host, &new, &bar.progress)?;
        drop(bar);
        if !changed {
            output::note(format_args!("{} has this content already, and is unchanged", new.name));
        }
        if new.weak_key.is_some() && artifact.weak_key() != new.weak_key.as_ref() {
            output::warn(format_args!(
                "the given weak key is not set: it stays {}",
                artifact.weak_key().map_or("without one".into(), ToString::to_string)
            ));
        }
        output::line(artifact.name())
    }
}
