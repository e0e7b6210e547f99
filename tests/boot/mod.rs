//! The boot tree: choosing, fetching, switching, and serving it to real clients.

mod choosing;
mod config;
mod encodings;
mod fetching;
mod history;
mod mirror;
mod servers;
mod signatures;
mod tls;
mod web;

use serde_json::Value;

use crate::support::{Host, in_checkout};

const SYNC: &str = "boot sync --config boot.yaml";
const LAB: &str = "amd64/generic/lab";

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
