//! The tables of `boot list` and `boot explain`.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::Result;
use crate::base::units::{Time, format_size, format_time};
use crate::cli::output::{Format, joined, or_dash};
use crate::facets::boot::{Head, Manifest, Place, SnapshotId, Standing, Summary, Target, Who};
use crate::storage::cas::Digest;

pub(super) fn list_places(format: Format, places: Vec<Summary>) -> Result<()> {
    format.list(["TRIPLET", "STATE", "VERSION", "PRODUCT", "SOURCE", "ITEMS"], places, |place| {
        let [version, product, source] =
            [&place.version, &place.product, &place.source].map(|cell| or_dash(cell.as_ref()));
        [place.id.to_string(), place.state.into(), version, product, source, joined(&place.items)]
    })
}

#[derive(Serialize)]
struct SnapshotRow<'a> {
    id: &'a SnapshotId,
    state: &'static str,
    time: Time,
    reason: &'a str,
    previous: Option<&'a SnapshotId>,
}

pub(super) fn list_snapshots(format: Format, head: &Head) -> Result<()> {
    let rows = head.snapshots.iter().map(|kept| SnapshotRow {
        id: &kept.id,
        state: match (head.current.as_ref() == Some(&kept.id), head.held) {
            (true, true) => "held",
            (true, false) => "current",
            (false, _) => "kept",
        },
        time: kept.time,
        reason: &kept.reason,
        previous: kept.previous.as_ref(),
    });
    format.list(["SNAPSHOT", "STATE", "TIME", "MADE BY"], rows, |row| {
        [row.id.to_string(), row.state.into(), format_time(row.time), row.reason.into()]
    })
}

#[derive(Serialize)]
struct CandidateRow {
    state: &'static str,
    #[serde(flatten)]
    standing: Standing,
}

pub(super) fn explain(format: Format, manifest: &Manifest, place: &Place) -> Result<()> {
    let rows = manifest.explain(place)?.into_iter().map(|(state, standing)| CandidateRow { state, standing });
    format.list(["STATE", "DECIDED BY", "VERSION", "SUBARCHES", "PRODUCT", "SOURCE"], rows, |row| {
        let Standing { source, product, version, subarches, decided_by } = row.standing.clone();
        [row.state.into(), or_dash(decided_by), version, subarches.to_string(), product, source]
    })
}

#[derive(Serialize)]
struct MachineRow<'a> {
    id: &'a Who,
    boot: &'a Target,
    cmdline: &'a str,
    items: BTreeMap<&'a str, Digest>,
}

pub(super) fn list_machines(format: Format, manifest: &Manifest) -> Result<()> {
    let rows = manifest.machines.iter().map(|(id, machine)| MachineRow {
        id,
        boot: &machine.boot,
        cmdline: &machine.cmdline,
        items: machine.items.iter().map(|(name, content)| (&**name, content.digest)).collect(),
    });
    format.list(["MACHINE", "BOOTS", "ITEMS", "CMDLINE"], rows, |row| {
        [row.id.to_string(), row.boot.to_string(), joined(row.items.keys()), row.cmdline.into()]
    })
}

#[derive(Serialize)]
struct FileRow<'a> {
    id: &'a str,
    size: u64,
    digest: Digest,
}

pub(super) fn list_files(format: Format, manifest: &Manifest) -> Result<()> {
    let rows = manifest.put.iter().map(|(id, file)| FileRow { id, size: file.size, digest: file.digest });
    format.list(["PATH", "SIZE"], rows, |row| [row.id.into(), format_size(row.size)])
}
