//! The boot tree: choosing, fetching, switching, and serving it to real clients.

mod building;
mod choosing;
mod config;
mod dropping;
mod encodings;
mod fetching;
mod history;
mod loaders;
mod machines;
mod mirror;
mod putting;
mod roots;
mod servers;
mod signatures;
mod tls;
mod web;

use serde_json::Value;

use crate::support::{Cmd, Host, in_checkout};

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

/// The path of the object that has these bytes.
fn object(bytes: &str) -> String {
    format!("objects/{}", blake3::hash(bytes.as_bytes()))
}

/// Publishes items that hold their own names.
fn publish_named(host: &Host, triplet: &str, names: &str) -> Cmd {
    let item = |name: &str| format!("{name}={}", host.write(format!("items/{name}"), name).display());
    host.cmd(&format!("boot publish {triplet} --item")).args(names.split(' ').map(item))
}

/// An item of [`LAB`], through a mount on `mnt`.
fn lab_item(host: &Host, item: &str) -> String {
    host.read(format!("mnt/boot/control/{LAB}/{item}"))
}
