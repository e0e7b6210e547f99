//! The boot tree: choosing, fetching, switching, and serving it to real clients.

mod choosing;
mod config;
mod fetching;
mod history;
mod mirror;
mod servers;
mod signatures;
mod web;

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::Host;

const SYNC: &str = "boot sync --config boot.yaml";
const LAB: &str = "amd64/generic/lab";

/// A file of the project.
fn project_file(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// These fields of each row of a JSON listing, joined by spaces.
fn columns(rows: &Value, fields: &[&str]) -> Vec<String> {
    let row = |row: &Value| {
        fields.iter().map(|field| row[field].as_str().unwrap_or("-")).collect::<Vec<_>>().join(" ")
    };
    rows.as_array().unwrap().iter().map(row).collect()
}

fn snapshots(host: &Host) -> Vec<String> {
    columns(&host.json("boot list --snapshots"), &["id"])
}

/// An item of [`LAB`], through a mount on `mnt`.
fn lab_item(host: &Host, item: &str) -> String {
    host.read(format!("mnt/boot/control/{LAB}/{item}"))
}
