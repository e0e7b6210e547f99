mod bst;
mod cache;
mod caches;
mod keys;
mod moving;
mod reading;
mod retention;

use serde_json::Value;

use crate::support::{Cmd, Host};

/// Puts `p/e/KEY`, whose one file `f` holds `text`, with more arguments.
fn put_cmd(host: &Host, key: &str, text: &str, more: &str) -> Cmd {
    let dir = format!("out-{}", fastrand::u64(..));
    host.write(format!("{dir}/f"), text);
    host.cmd(&format!("artifact put --project p --element e --strong-key {key} --files {dir} {more}"))
}

fn put(host: &Host, key: &str, text: &str, more: &str) {
    assert_eq!(put_cmd(host, key, text, more).ok(), format!("p/e/{key}"));
}

/// The arguments for a log and a build tree.
fn with_all_parts(host: &Host) -> &'static str {
    host.write("build.log", "compiled\n");
    host.write("tree/main.o", "object");
    "--log build.log --buildtree tree"
}

fn show(host: &Host, key: &str) -> Value {
    host.json(&format!("artifact show p/e/{key}"))
}

/// The text of the file `f` of an artifact.
fn text_of(host: &Host, key: &str) -> String {
    host.ok(&format!("artifact checkout p/e/{key} --directory checkout --force"));
    host.read("checkout/f")
}

fn ids(host: &Host) -> Vec<String> {
    let rows = host.json("artifact list");
    rows.as_array().unwrap().iter().map(|row| row["id"].as_str().unwrap().to_owned()).collect()
}

fn record_path(key: &str) -> String {
    format!("store/artifacts/p/e/strong/{key}.yaml")
}

fn yaml(host: &Host, path: &str) -> Value {
    serde_yaml::from_str(&host.read(path)).unwrap()
}
