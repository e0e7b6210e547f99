//! Habitat's manifests: a line for each job, with its package, its instance and its dependencies.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::manifest::{Dep, MAX_JOBS, Manifest, Planned, too_many};
use super::name::{JobName, PackageName, Target};
use crate::{Error, Result};

struct Line<'a> {
    number: usize,
    package: PackageName,
    instance: JobName,
    deps: &'a str,
}

fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

pub(super) fn recognizes(text: &str) -> bool {
    lines(text).next().is_some_and(|(_, line)| line.contains('\t') && !line.contains([':', '{']))
}

/// Spreadsheets put quotes around a field that has commas.
fn bare(field: &str) -> &str {
    let field = field.trim();
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
}

fn parse_line(number: usize, line: &str) -> Result<Line<'_>> {
    let (package, instance, deps) = match line.split('\t').map(bare).collect::<Vec<_>>()[..] {
        [package, instance] => (package, instance, ""),
        [package, instance, deps] => (package, instance, deps),
        _ => {
            return Err(Error::bad_input(
                "expected a package, an instance and dependencies, separated by tabs",
            ));
        }
    };
    if package.eq_ignore_ascii_case("package") && instance.eq_ignore_ascii_case("instance") {
        return Err(Error::bad_input("it is a heading, and not a job").hint("remove it, or begin it with #"));
    }
    Ok(Line { number, package: package.parse()?, instance: instance.parse()?, deps })
}

/// An identifier is `origin/name/version/release`. No job makes one that is not in the manifest.
fn parse_dep(text: &str, packages: &HashMap<&JobName, &PackageName>) -> Result<Dep> {
    let name: JobName = text.parse()?;
    if let Some(&package) = packages.get(&name) {
        return Ok(Dep { package: package.clone(), job: Some(name) });
    }
    let parts: Vec<_> = text.split('/').collect();
    if parts.len() < 2 || name.has_placeholder_release() {
        return Err(Error::bad_input(format!("the dependency {name} is unknown"))
            .hint("add its line, or name a package outside the manifest as ORIGIN/NAME/VERSION/RELEASE"));
    }
    Ok(Dep { package: parts[..2].join("/").parse()?, job: None })
}

/// The project is the origin of the first package.
pub(super) fn parse(text: &str) -> Result<Manifest> {
    if lines(text).nth(MAX_JOBS).is_some() {
        return Err(too_many("jobs", MAX_JOBS));
    }
    let at = |number| move |error: Error| error.context(format_args!("line {number}"));
    let lines: Vec<_> = lines(text)
        .map(|(number, line)| parse_line(number, line).map_err(at(number)))
        .collect::<Result<_>>()?;
    let packages = lines.iter().map(|line| (&line.instance, &line.package)).collect();
    let job = |line: &Line<'_>| {
        let deps = line.deps.split(',').map(str::trim).filter(|dep| !dep.is_empty());
        let deps = deps.map(|dep| parse_dep(dep, &packages)).collect::<Result<BTreeSet<_>>>();
        Ok(Planned {
            name: line.instance.clone(),
            package: line.package.clone(),
            instance: Some(line.instance.clone()),
            source: None,
            command: None,
            deps: deps.map_err(at(line.number))?.into_iter().collect(),
            after: Vec::new(),
            env: BTreeMap::new(),
            timeout: None,
            sandbox: false,
            host_paths: None,
        })
    };
    let origin =
        lines.first().and_then(|line| line.package.split_once('/')).map_or("habitat", |split| split.0);
    let jobs = lines.iter().map(job).collect::<Result<_>>()?;
    Ok(Manifest { project: origin.parse()?, target: Target::of_this_host(), jobs, recorded: BTreeMap::new() })
}
