//! The planner: from packages that may depend on each other in cycles to a manifest.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::{Deserializer, Error as _, MapAccess, Visitor};

use super::conditions::{Env, Timeout};
use super::manifest::{Dep, MAX_EDGES, MAX_JOBS, Manifest, Planned, show_cycle, too_many};
use super::name::{JobName, PackageName, Project, Target};
use super::order;
use crate::base::input::parse_yaml;
use crate::{Error, Result};

type Packages = BTreeMap<PackageName, Package>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Graph {
    pub(crate) project: Project,
    #[serde(default = "Target::of_this_host", deserialize_with = "target_or_this_host")]
    pub(crate) target: Target,
    /// This and the next three hold for every package, which may add to them or replace them.
    #[serde(default)]
    env: Env,
    timeout: Option<Timeout>,
    #[serde(default)]
    sandbox: bool,
    #[serde(alias = "host-paths")]
    host_paths: Option<Vec<PathBuf>>,
    #[serde(deserialize_with = "unique_packages")]
    packages: Packages,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Package {
    source: Option<PathBuf>,
    #[serde(alias = "build-deps")]
    build_deps: Vec<PackageName>,
    #[serde(alias = "runtime-deps")]
    runtime_deps: Vec<PackageName>,
    command: Option<String>,
    env: Env,
    timeout: Option<Timeout>,
    sandbox: Option<bool>,
    #[serde(alias = "host-paths")]
    host_paths: Option<Vec<PathBuf>>,
}

fn target_or_this_host<'de, D: Deserializer<'de>>(from: D) -> Result<Target, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_else(Target::of_this_host))
}

/// A plain map would keep the last of two packages of one name, and say nothing.
fn unique_packages<'de, D: Deserializer<'de>>(from: D) -> Result<Packages, D::Error> {
    struct Unique;

    impl<'de> Visitor<'de> for Unique {
        type Value = Packages;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a map from names to packages")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Packages, A::Error> {
            let mut packages = Packages::new();
            while let Some((name, package)) = map.next_entry::<PackageName, Option<Package>>()? {
                if packages.insert(name.clone(), package.unwrap_or_default()).is_some() {
                    return Err(A::Error::custom(format!("package {name} is defined twice")));
                } else if packages.len() > MAX_JOBS {
                    return Err(A::Error::custom(too_many("packages", MAX_JOBS)));
                }
            }
            Ok(packages)
        }
    }

    from.deserialize_map(Unique)
}

/// `from`, and all that can be reached from there.
fn reach(edges: &[Vec<usize>], from: &[usize]) -> BTreeSet<usize> {
    let (mut reached, mut pending) = (BTreeSet::new(), from.to_vec());
    while let Some(node) = pending.pop() {
        if reached.insert(node) {
            pending.extend(&edges[node]);
        }
    }
    reached
}

/// Adds to `planned` each missing package that it reads, and those between the two.
fn add_missing(
    planned: &mut BTreeSet<usize>,
    (needs, runtime): (&[Vec<usize>], &[Vec<usize>]),
    mut is_missing: impl FnMut(usize) -> Result<bool>,
) -> Result<()> {
    let mut pending: Vec<_> = planned.iter().copied().collect();
    let (wanted, users) = (reach(needs, &pending), order::reversed(needs));
    // A package is read with all its runtime dependencies, so each is looked at once.
    let mut read = BTreeSet::new();
    while let Some(package) = pending.pop() {
        let mut unread = needs[package].clone();
        while let Some(need) = unread.pop() {
            if !read.insert(need) {
                continue;
            }
            unread.extend(&runtime[need]);
            let mut stale = Vec::from_iter((!planned.contains(&need) && is_missing(need)?).then_some(need));
            while let Some(package) = stale.pop() {
                if wanted.contains(&package) && planned.insert(package) {
                    pending.push(package);
                    stale.extend(&users[package]);
                }
            }
        }
    }
    Ok(())
}

/// `gcc.2`, with more dots if a package has that very name, as `python3.1` may.
fn instance_name(names: &[&PackageName], at: usize, round: u32) -> String {
    let mut spellings = (1..).map(|dots| format!("{}{}{round}", names[at], ".".repeat(dots)));
    let is_free = |spelling: &String| names.binary_search_by(|name| str::cmp(name, spelling)).is_err();
    spellings.find(is_free).expect("there are more spellings than packages")
}

impl Graph {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        parse_yaml(text).map_err(|error| {
            if text.contains('\t') && !text.contains("packages:") {
                error.hint("give a tab-separated manifest with --manifest")
            } else {
                error
            }
        })
    }

    pub(crate) fn set_command(&mut self, command: &str) {
        self.packages.values_mut().for_each(|package| package.command = Some(command.to_owned()));
    }

    #[cfg(test)]
    pub(super) fn plan(&self, triggers: &[PackageName], rounds: u32) -> Result<Manifest> {
        self.plan_with(triggers, rounds, |_| Ok(false))
    }

    /// Plans all that depends on `triggers`, or everything if there are none, and what that needs of the
    /// packages that are missing and have a command.
    pub(super) fn plan_with(
        &self,
        triggers: &[PackageName],
        rounds: u32,
        mut is_missing: impl FnMut(&PackageName) -> Result<bool>,
    ) -> Result<Manifest> {
        let (names, packages): (Vec<_>, Vec<_>) = self.packages.iter().unzip();
        let runtime = self.edges(&names, |package| package.runtime_deps.iter().collect())?;
        let needs =
            self.edges(&names, |package| package.build_deps.iter().chain(&package.runtime_deps).collect())?;
        let runtime_order = order::sorted(&runtime).map_err(|cycle| {
            Error::bad_input(format!(
                "runtime dependencies form a cycle: {}",
                show_cycle(&cycle, |at| names[at])
            ))
            .hint("only build_deps may close a cycle")
        })?;
        let turns: BTreeMap<_, _> = runtime_order.into_iter().zip(0..).collect();
        let trigger = |name| {
            names
                .binary_search(&name)
                .map_err(|_| Error::bad_input(format!("the trigger {name} is not a package")))
        };
        let mut changed = triggers.iter().map(trigger).collect::<Result<Vec<_>>>()?;
        if triggers.is_empty() {
            changed.extend(0..names.len());
        }
        let mut affected = reach(&order::reversed(&needs), &changed);
        add_missing(&mut affected, (&needs, &runtime), |at| {
            Ok(packages[at].command.is_some() && is_missing(names[at])?)
        })?;

        let (mut jobs, mut edges) = (Vec::<Planned>::new(), 0);
        // Each package's latest instance so far, and the jobs that use it.
        let mut latest: Vec<Option<(JobName, Vec<usize>)>> = vec![None; names.len()];
        for mut members in
            order::components(&needs).into_iter().filter(|members| affected.contains(&members[0]))
        {
            members.sort_by_key(|member| turns[member]);
            let cyclic = order::is_cyclic(&needs, &members);
            let rounds = 1..=if cyclic { rounds } else { 1 };
            for (round, &at) in rounds.flat_map(|round| members.iter().map(move |member| (round, member))) {
                let name = if cyclic { instance_name(&names, at, round) } else { names[at].to_string() };
                let name: JobName = name.parse()?;
                let consumers = latest[at].iter().flat_map(|(_, consumers)| consumers);
                let mut after: BTreeSet<_> = consumers.map(|&job| jobs[job].name.clone()).collect();
                let mut deps = Vec::new();
                for need in reach(&runtime, &needs[at]) {
                    let job = latest[need].as_mut().map(|(instance, consumers)| {
                        consumers.push(jobs.len());
                        after.remove(instance);
                        instance.clone()
                    });
                    deps.push(Dep { package: names[need].clone(), job });
                }
                edges += deps.len() + after.len();
                if jobs.len() == MAX_JOBS {
                    return Err(too_many("jobs", MAX_JOBS));
                } else if edges > MAX_EDGES {
                    return Err(too_many("edges", MAX_EDGES));
                }
                latest[at] = Some((name.clone(), Vec::new()));
                jobs.push(self.job(name, names[at], deps, after.into_iter().collect()));
            }
        }
        let (project, target) = (self.project.clone(), self.target.clone());
        Ok(Manifest { project, target, jobs, recorded: BTreeMap::new() })
    }

    fn job(&self, name: JobName, package: &PackageName, deps: Vec<Dep>, after: Vec<JobName>) -> Planned {
        let own = &self.packages[package];
        let sandbox = own.sandbox.unwrap_or(self.sandbox);
        let shared_paths = self.host_paths.as_ref().filter(|_| sandbox);
        let host_paths = (shared_paths.is_some() || own.host_paths.is_some()).then(|| {
            let paths = shared_paths.into_iter().chain(&own.host_paths).flatten().cloned();
            paths.collect::<BTreeSet<_>>().into_iter().collect()
        });
        Planned {
            name,
            package: package.clone(),
            instance: None,
            source: own.source.clone(),
            command: own.command.clone(),
            deps,
            after,
            env: self.env.clone().into_iter().chain(own.env.clone()).collect(),
            timeout: own.timeout.or(self.timeout),
            sandbox,
            host_paths,
        }
    }

    fn edges(
        &self,
        names: &[&PackageName],
        deps: fn(&Package) -> Vec<&PackageName>,
    ) -> Result<Vec<Vec<usize>>> {
        let edges = self.packages.iter().map(|(name, package)| {
            let find = |dep| {
                names.binary_search(&dep).map_err(|_| {
                    Error::bad_input(format!("package {name} depends on the unknown package {dep}"))
                        .hint("add it under `packages`, or correct its name")
                })
            };
            deps(package).into_iter().map(find).collect()
        });
        edges.collect()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// Runtime dependencies follow a hidden order, so that they are acyclic and names do not give it away.
    pub(in crate::facets::job) fn random_graph(random: &mut fastrand::Rng, most: usize) -> Graph {
        let mut names: Vec<PackageName> =
            (0..random.usize(1..=most)).map(|n| format!("p{n}").parse().unwrap()).collect();
        random.shuffle(&mut names);
        let mut some = |from: &[PackageName]| {
            (0..random.usize(0..3))
                .collect::<Vec<_>>()
                .iter()
                .filter_map(|_| random.choice(from).cloned())
                .collect()
        };
        let package = |(at, name): (usize, &PackageName)| {
            let (build_deps, runtime_deps) = (some(&names), some(&names[..at]));
            (
                name.clone(),
                Package { build_deps, runtime_deps, command: Some("true".into()), ..Default::default() },
            )
        };
        let packages = names.iter().enumerate().map(package).collect();
        Graph { packages, ..Graph::parse("{project: p, packages: {}}").unwrap() }
    }

    /// What `name` needs through one dependency of any kind, and then through any number of `runtime_only` ones.
    fn closure<'a>(graph: &'a Graph, name: &PackageName, runtime_only: bool) -> BTreeSet<&'a PackageName> {
        let package = &graph.packages[name];
        let mut found: BTreeSet<_> = package.build_deps.iter().chain(&package.runtime_deps).collect();
        for _ in 0..graph.packages.len() {
            for package in found.clone().into_iter().map(|name| &graph.packages[name]) {
                found.extend(
                    package.runtime_deps.iter().chain(package.build_deps.iter().filter(|_| !runtime_only)),
                );
            }
        }
        found
    }

    #[test]
    fn plans_of_random_graphs_keep_every_rule() {
        for seed in 0..300 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let (graph, rounds) = (random_graph(random, 10), random.u32(1..5));
            let triggers: Vec<_> = graph.packages.keys().filter(|_| random.u8(..5) == 0).cloned().collect();
            let manifest = graph.plan(&triggers, rounds).unwrap();
            manifest.check().unwrap();
            assert_eq!(Manifest::parse(&serde_yaml::to_string(&manifest).unwrap()).unwrap(), manifest);
            let backwards: Vec<_> = triggers.iter().rev().cloned().collect();
            assert_eq!(graph.plan(&backwards, rounds).unwrap(), manifest, "seed {seed}");

            let jobs = &manifest.jobs;
            let count =
                |jobs: &[Planned], name: &PackageName| jobs.iter().filter(|job| job.package == *name).count();
            for name in graph.packages.keys() {
                let needed = closure(&graph, name, false);
                let affected =
                    triggers.is_empty() || triggers.iter().any(|it| it == name || needed.contains(it));
                let expected =
                    usize::from(affected) * if needed.contains(name) { rounds as usize } else { 1 };
                assert_eq!(count(jobs, name), expected, "seed {seed}, {name}");
                assert_eq!(manifest.cycles().contains_key(name), affected && needed.contains(name));
            }
            for (at, job) in jobs.iter().enumerate() {
                let latest = |name: &PackageName| {
                    jobs[..at].iter().rfind(|job| job.package == *name).map(|job| job.name.clone())
                };
                let dep = |name| Dep { package: PackageName::clone(name), job: latest(name) };
                let expected: Vec<_> = closure(&graph, &job.package, true).into_iter().map(dep).collect();
                assert_eq!(job.deps, expected, "seed {seed}");
                for need in &graph.packages[&job.package].runtime_deps {
                    let round = count(&jobs[..=at], &job.package);
                    assert!(count(&jobs[..at], need) >= round.min(count(jobs, need)), "seed {seed}");
                }
                let Some(previous) = latest(&job.package) else { continue };
                let uses =
                    |job: &Planned, name: &JobName| job.deps.iter().any(|dep| dep.job.as_ref() == Some(name));
                for consumer in jobs.iter().filter(|other| uses(other, &previous) && other.name != job.name) {
                    assert!(job.after.contains(&consumer.name) || uses(job, &consumer.name), "seed {seed}");
                }
            }
        }
    }
}
