//! Prints artifacts' records and logs.

use std::path::PathBuf;

use serde::Serialize;

use crate::base::text::{show, show_path, to_text};
use crate::base::units::{Time, format_size, format_time};
use crate::cli::output::{self, Format, joined, or_dash};
use crate::facets::artifact::{
    Artifact, ArtifactRef, Dependency, ElementName, Key, Outcome, Part, ProjectName,
};
use crate::storage::cas::Digest;
use crate::storage::host::Host;
use crate::{Error, Result};

#[derive(Serialize)]
struct Row<'a> {
    id: &'a ArtifactRef,
    project: &'a ProjectName,
    element: &'a ElementName,
    strong_key: &'a Key,
    weak_key: Option<&'a Key>,
    state: &'static str,
    #[serde(flatten)]
    outcome: &'a Outcome,
    workspaced: bool,
    dependencies: &'a [Dependency],
    created: Time,
    last_used: Time,
    files: u64,
    size: u64,
    content_digest: Digest,
    has_buildtree: bool,
    has_logs: bool,
}

impl<'a> Row<'a> {
    fn new(artifact: &'a Artifact) -> Self {
        let (id, files) = (artifact.name(), &artifact.files().tree.dir);
        Self {
            id,
            project: &id.project,
            element: &id.element,
            strong_key: &id.key,
            weak_key: artifact.weak_key(),
            state: if artifact.succeeded() { "succeeded" } else { "failed" },
            outcome: artifact.outcome(),
            workspaced: artifact.is_workspaced(),
            dependencies: artifact.dependencies(),
            created: artifact.created(),
            last_used: artifact.last_used(),
            files: files.files,
            size: artifact.size(),
            content_digest: files.shape,
            has_buildtree: artifact.has(Part::Buildtree),
            has_logs: artifact.has(Part::Logs),
        }
    }

    fn parts(&self) -> String {
        let parts = [(true, Part::Files), (self.has_logs, Part::Logs), (self.has_buildtree, Part::Buildtree)];
        joined(parts.into_iter().filter(|(present, _)| *present).map(|(_, part)| part.name()))
    }
}

pub(super) fn list(format: Format, artifacts: &[Artifact]) -> Result<()> {
    format.shortening(&["ID", "WEAK KEY"]).list(
        ["ID", "STATE", "LAST USED", "SIZE", "PARTS", "WEAK KEY"],
        artifacts.iter().map(Row::new),
        |row| {
            let (used, size) = (format_time(row.last_used), format_size(row.size));
            [row.id.to_string(), row.state.into(), used, size, row.parts(), or_dash(row.weak_key)]
        },
    )
}

pub(super) fn record(format: Format, host: &Host, artifact: &Artifact) -> Result<()> {
    #[derive(Serialize)]
    struct Whole<'a> {
        #[serde(flatten)]
        row: Row<'a>,
        logs: Vec<String>,
        public: String,
    }
    let row = Row::new(artifact);
    let logs: Vec<_> = artifact.logs(&host.cas)?.iter().map(|log| to_text(log.name.as_bytes())).collect();
    let dependency = |Dependency { element, key, workspaced, .. }: &Dependency| {
        format!("{element}={key}{}", if *workspaced { " (workspaced)" } else { "" })
    };
    let mut fields = vec![
        ("id", row.id.to_string()),
        ("strong key", row.strong_key.to_string()),
        ("weak key", or_dash(row.weak_key)),
        ("state", row.state.into()),
        ("description", row.outcome.description.clone()),
        ("workspaced", if row.workspaced { "yes" } else { "no" }.into()),
        ("created", format_time(row.created)),
        ("last used", format_time(row.last_used)),
        ("parts", row.parts()),
        ("files", row.files.to_string()),
        ("size", format_size(row.size)),
        ("content digest", row.content_digest.to_string()),
        ("logs", joined(&logs)),
    ];
    let details = row.outcome.details.lines().map(String::from).collect::<Vec<_>>();
    for (name, lines) in
        [("dependencies", row.dependencies.iter().map(dependency).collect()), ("details", details)]
    {
        fields.push((name, or_dash(lines.first())));
        fields.extend(lines.into_iter().skip(1).map(|line| ("", line)));
    }
    format.show(&Whole { row, logs, public: to_text(&artifact.public_data(&host.cas)?) }, &fields)
}

/// Prints the log named `only`, or all of them, each under a heading if there are several.
pub(super) fn logs(host: &Host, artifact: &Artifact, only: Option<PathBuf>) -> Result<()> {
    let (reader, mut logs) = (artifact.require(Part::Logs)?.reader(&host.cas), artifact.logs(&host.cas)?);
    if let Some(only) = only {
        let names = joined(logs.iter().map(|log| &log.name));
        logs.retain(|log| log.name.as_os_str() == only);
        if logs.is_empty() {
            let missing = format!("artifact {} has no log {}", artifact.name(), show_path(&only));
            return Err(Error::not_found(missing).hint(format!("its logs are {names}")));
        }
    }
    for (index, log) in logs.iter().enumerate() {
        if logs.len() > 1 {
            let gap = if index == 0 { "" } else { "\n" };
            output::write(format!("{gap}==> {} <==\n", show(log.name.as_bytes())).as_bytes())?;
        }
        log.node.body.as_file().map(|content| reader.copy_to(content, &mut output::LogOutput)).transpose()?;
    }
    Ok(())
}
