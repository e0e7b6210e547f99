//! Prints bundles' records.

use serde::Serialize;

use crate::Result;
use crate::base::units::{Time, format_size, format_time};
use crate::cli::output::{Format, joined, or_dash};
use crate::facets::repo::bundle::{Bundle, BundleId};
use crate::facets::repo::label::{Label, LabelName};
use crate::facets::repo::{BundleMeta, RepoName};
use crate::storage::cas::Digest;
use crate::storage::settings::Contributor;
use crate::storage::tree;

#[derive(Serialize)]
struct BundleRow<'a> {
    id: &'a BundleId,
    repo: &'a RepoName,
    message: &'a str,
    time: Time,
    parents: &'a [BundleId],
    contributors: &'a [Contributor],
    root: Digest,
    content_digest: Digest,
    files: u64,
    size: u64,
    labels: Vec<&'a LabelName>,
    diamond: Option<&'a str>,
    splits: Vec<&'a String>,
    meta: &'a BundleMeta,
}

impl<'a> BundleRow<'a> {
    fn new(bundle: &'a Bundle, labels: &'a [Label]) -> Self {
        let Bundle { id, repo, message, time, parents, contributors, origin, snapshot, meta, .. } = bundle;
        let tree::Dir { root, shape, files, bytes, .. } = snapshot.tree.dir;
        let labels =
            labels.iter().filter(|label| label.bundle() == Some(id)).map(|label| &label.name).collect();
        let (diamond, splits) = (
            origin.as_ref().map(|origin| &*origin.diamond),
            origin.iter().flat_map(|origin| origin.splits.keys()).collect(),
        );
        Self {
            id,
            repo,
            message,
            time: *time,
            parents,
            contributors,
            root,
            content_digest: shape,
            files,
            size: bytes,
            labels,
            diamond,
            splits,
            meta,
        }
    }
}

pub(super) fn list(format: Format, bundles: &[Bundle], labels: &[Label]) -> Result<()> {
    let rows = bundles.iter().map(|bundle| BundleRow::new(bundle, labels));
    let format = format.shortening(&["ID"]);
    let cells = |row: &BundleRow<'_>| {
        [
            row.id.to_string(),
            format_time(row.time),
            row.files.to_string(),
            format_size(row.size),
            joined(&row.labels),
            row.message.lines().next().unwrap_or_default().to_owned(),
        ]
    };
    if bundles.iter().all(|bundle| bundle.meta.is_empty()) {
        return format.list(["ID", "TIME", "FILES", "SIZE", "LABELS", "MESSAGE"], rows, cells);
    }
    format.list(["ID", "TIME", "FILES", "SIZE", "LABELS", "MESSAGE", "META"], rows, |row| {
        let [id, time, files, size, labels, subject] = cells(row);
        [id, time, files, size, labels, subject, joined(row.meta.pairs())]
    })
}

pub(super) fn show(format: Format, bundle: &Bundle, labels: &[Label]) -> Result<()> {
    let row = &BundleRow::new(bundle, labels);
    let mut fields = vec![
        ("id", row.id.to_string()),
        ("repo", row.repo.to_string()),
        ("time", format_time(row.time)),
        ("message", row.message.to_owned()),
        ("contributors", joined(row.contributors)),
        ("parents", joined(row.parents)),
        ("labels", joined(&row.labels)),
        ("diamond", or_dash(row.diamond)),
        ("splits", joined(&row.splits)),
        ("files", row.files.to_string()),
        ("size", format_size(row.size)),
        ("root", row.root.to_string()),
        ("content digest", row.content_digest.to_string()),
    ];
    fields.extend(row.meta.pairs().map(|pair| ("meta", pair)));
    format.show(row, &fields)
}
