//! The arguments that say what to build.

use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, value_parser};

use crate::Result;
use crate::base::text::show_path;
use crate::facets::job::manifest::Manifest;
use crate::facets::job::submit::Request;
use crate::facets::job::{Graph, PackageName, Project, Target};

#[derive(Args)]
#[command(group = ArgGroup::new("file").required(true))]
pub(in crate::cli) struct Input {
    /// A YAML file of packages
    #[arg(long, value_name = "FILE", group = "file")]
    graph: Option<PathBuf>,
    /// A ready manifest: ours, or Habitat's tab-separated form
    #[arg(long, value_name = "FILE", group = "file")]
    manifest: Option<PathBuf>,
    /// Build only this package and what depends on it [default: all]
    #[arg(long, value_name = "PACKAGE", conflicts_with = "manifest")]
    trigger: Vec<PackageName>,
    /// How many times to build each package of a cycle
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "manifest")]
    #[arg(value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Run this for each job, in place of any command in the file
    #[arg(long)]
    command: Option<String>,
    /// In place of the file's project
    #[arg(long)]
    project: Option<Project>,
    /// In place of the file's target
    #[arg(long)]
    target: Option<Target>,
}

impl Input {
    pub(super) fn path(&self) -> &Path {
        self.graph.as_deref().or(self.manifest.as_deref()).expect("clap requires one")
    }

    /// What `text` asks for, and its plan if every dependency has an artifact.
    pub(super) fn parse(&self, text: &str) -> Result<(Request, Manifest)> {
        let read = || {
            let request = if self.graph.is_some() { self.graph_in(text)? } else { self.manifest_in(text)? };
            request.plan(|_| Ok(false)).map(|manifest| (request, manifest))
        };
        read().map_err(|error| error.context(show_path(self.path())))
    }

    fn graph_in(&self, text: &str) -> Result<Request> {
        let mut graph = Graph::parse(text)?;
        graph.project = self.project.clone().unwrap_or(graph.project);
        graph.target = self.target.clone().unwrap_or(graph.target);
        if let Some(command) = &self.command {
            graph.set_command(command);
        }
        Ok(Request::Graph { graph, triggers: self.trigger.clone(), rounds: self.rounds })
    }

    fn manifest_in(&self, text: &str) -> Result<Request> {
        let mut manifest = Manifest::parse(text)?;
        manifest.project = self.project.clone().unwrap_or(manifest.project);
        manifest.target = self.target.clone().unwrap_or(manifest.target);
        if self.command.is_some() {
            manifest.jobs.iter_mut().for_each(|job| job.command.clone_from(&self.command));
        }
        Ok(Request::Manifest(manifest))
    }
}
