//! A manifest: jobs that form an acyclic graph, with every edge explicit.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fmt::{Display, Write};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::conditions::{Env, Timeout, check_env, check_host_paths};
use super::name::{JobName, PackageName, Project, Target, flatten};
use super::order;
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

pub(super) const MAX_JOBS: usize = 100_000;
pub(super) const MAX_EDGES: usize = 1_000_000;
/// Linux allows 128 KiB for one argument.
const MAX_COMMAND_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manifest {
    pub(crate) project: Project,
    #[serde(default = "Target::of_this_host")]
    pub(crate) target: Target,
    pub(crate) jobs: Vec<Planned>,
    /// What each `source` held when a group was made of this manifest.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) recorded: BTreeMap<PathBuf, Recorded>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Recorded {
    /// Where it was on the submitter's host.
    pub(super) directory: String,
    pub(super) snapshot: Snapshot,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Planned {
    pub(crate) name: JobName,
    pub(crate) package: PackageName,
    /// What sets this job apart where no source does. It is part of the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) instance: Option<JobName>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) source: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) command: Option<String>,
    /// The entries of `FACETFS_DEPS`.
    #[serde(default)]
    pub(crate) deps: Vec<Dep>,
    /// Jobs that it only waits for.
    #[serde(default)]
    pub(crate) after: Vec<JobName>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) env: Env,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) timeout: Option<Timeout>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) sandbox: bool,
    /// `None` stands for the host's installed programs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) host_paths: Option<Vec<PathBuf>>,
}

impl Planned {
    /// Whether neither a source nor a release says what it builds.
    pub(super) fn has_unknown_source(&self) -> bool {
        self.source.is_none() && self.instance.as_ref().is_some_and(JobName::has_placeholder_release)
    }

    fn check(&self) -> Result<()> {
        if self.command.as_ref().is_some_and(|text| text.len() > MAX_COMMAND_BYTES || text.contains('\0')) {
            return Err(Error::bad_input("its command has a NUL byte, or passes the limit of 64 KiB"));
        } else if self.host_paths.is_some() && !self.sandbox {
            return Err(Error::bad_input("it has host_paths, but no sandbox").hint("add `sandbox: true`"));
        }
        check_env(&self.env)?;
        check_host_paths(self.host_paths.as_deref().unwrap_or_default())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Dep {
    pub(crate) package: PackageName,
    /// `None` stands for the package's last good artifact, if it has one.
    #[serde(default)]
    pub(crate) job: Option<JobName>,
}

/// Which of a group's eligible jobs goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Priority {
    #[default]
    Creation,
    CriticalPath,
}

/// A checked manifest's edges, by position in its list of jobs.
pub(super) struct Edges {
    pub(super) needs: Vec<Vec<usize>>,
    order: Vec<usize>,
}

pub(super) fn too_many(what: &str, limit: usize) -> Error {
    Error::bad_input(format!("there are more {what} than the limit of {limit}"))
        .hint("build the packages in several groups")
}

pub(super) fn show_cycle<T: Display>(cycle: &[usize], name: impl Fn(usize) -> T) -> String {
    cycle.iter().map(|&node| name(node).to_string()).collect::<Vec<_>>().join(" -> ")
}

impl Manifest {
    pub(crate) fn check(&self) -> Result<()> {
        self.edges().map(drop)
    }

    pub(super) fn edges(&self) -> Result<Edges> {
        let refuse = |why: String| Err(Error::bad_input(why));
        if self.jobs.is_empty() {
            return refuse("there is nothing to build".into());
        } else if self.jobs.len() > MAX_JOBS {
            return Err(too_many("jobs", MAX_JOBS));
        } else if self.jobs.iter().map(|job| job.deps.len() + job.after.len()).sum::<usize>() > MAX_EDGES {
            return Err(too_many("edges", MAX_EDGES));
        }
        let (mut positions, mut elements) = (HashMap::new(), HashMap::new());
        for (at, job) in self.jobs.iter().enumerate() {
            if positions.insert(&job.name, at).is_some() {
                return refuse(format!("there are two jobs named {}", job.name));
            }
            for package in job.deps.iter().map(|dep| &dep.package).chain([&job.package]) {
                if let Some(other) =
                    elements.insert(flatten(package), package).filter(|other| *other != package)
                {
                    return refuse(format!("packages {other} and {package} would share one artifact name"));
                }
            }
        }
        let needs = self.jobs.iter().map(|job| {
            self.needs_of(job, &positions).map_err(|error| error.context(format_args!("job {}", job.name)))
        });
        let needs: Vec<_> = needs.collect::<Result<_>>()?;
        let order = order::sorted(&needs).map_err(|cycle| {
            let cycle = show_cycle(&cycle, |at| &self.jobs[at].name);
            Error::bad_input(format!("jobs wait for each other in a cycle: {cycle}"))
                .hint("a manifest must be acyclic; --graph unrolls cycles")
        })?;
        Ok(Edges { needs, order })
    }

    fn needs_of(&self, job: &Planned, positions: &HashMap<&JobName, usize>) -> Result<Vec<usize>> {
        job.check()?;
        let find = |name: &JobName| {
            positions
                .get(name)
                .copied()
                .ok_or_else(|| Error::bad_input(format!("it needs the unknown job {name}")))
        };
        let mut needs = job.after.iter().map(find).collect::<Result<BTreeSet<_>>>()?;
        let mut packages = HashSet::new();
        for Dep { package, job } in &job.deps {
            if !packages.insert(package) {
                return Err(Error::bad_input(format!("it depends on {package} twice")));
            }
            let Some(name) = job else { continue };
            if self.jobs[find(name)?].package != *package {
                return Err(Error::bad_input(format!("its dependency {name} does not build {package}")));
            }
            needs.insert(find(name)?);
        }
        Ok(needs.into_iter().collect())
    }

    /// Numbers the cycles of packages from 1, and maps each member to its cycle.
    pub(super) fn cycles(&self) -> HashMap<&PackageName, usize> {
        let names: Vec<_> =
            self.jobs.iter().map(|job| &job.package).collect::<BTreeSet<_>>().into_iter().collect();
        let numbers: BTreeMap<_, _> = names.iter().copied().zip(0..).collect();
        let mut needs: Vec<Vec<usize>> = vec![Vec::new(); names.len()];
        for job in &self.jobs {
            needs[numbers[&job.package]].extend(job.deps.iter().filter_map(|dep| numbers.get(&dep.package)));
        }
        let cyclic =
            order::components(&needs).into_iter().filter(|members| order::is_cyclic(&needs, members));
        let members =
            cyclic.zip(1..).flat_map(|(members, cycle)| members.into_iter().map(move |at| (at, cycle)));
        members.map(|(at, cycle)| (names[at], cycle)).collect()
    }

    /// Graphviz source. Names need no escaping, because they hold no quote or backslash.
    pub(crate) fn to_dot(&self) -> String {
        let mut dot = format!("digraph \"{}\" {{\n  rankdir=LR;\n", self.project);
        for Planned { name, deps, after, .. } in &self.jobs {
            let _ = writeln!(dot, "  \"{name}\";");
            for dep in deps {
                let _ = match &dep.job {
                    Some(job) => writeln!(dot, "  \"{job}\" -> \"{name}\";"),
                    None => writeln!(dot, "  \"{} (last good)\" -> \"{name}\" [style=dotted];", dep.package),
                };
            }
            for job in after {
                let _ = writeln!(dot, "  \"{job}\" -> \"{name}\" [style=dashed];");
            }
        }
        dot + "}\n"
    }
}

impl Edges {
    /// Each job's position when dependencies come first.
    pub(super) fn steps(&self) -> Vec<usize> {
        positions_in(&self.order)
    }

    /// Each job's place in the queue.
    pub(super) fn places(&self, priority: Priority) -> Vec<usize> {
        let mut queue: Vec<_> = (0..self.needs.len()).collect();
        if priority == Priority::CriticalPath {
            let unlocked = order::unlocked(&self.needs, &self.order);
            queue.sort_by_key(|&job| std::cmp::Reverse(unlocked[job]));
        }
        positions_in(&queue)
    }
}

fn positions_in(jobs: &[usize]) -> Vec<usize> {
    let mut positions = vec![0; jobs.len()];
    jobs.iter().enumerate().for_each(|(position, &job)| positions[job] = position);
    positions
}
