//! OS builds: their documents, merges under races and kills, streams, and `import`.

mod documents;
mod import;
mod merging;
mod parallel;
mod streams;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::{Backend, Cmd, Host};

const META: &str = include_str!("../../fixtures/builds/meta.json");
/// Names the build of [`META`] in a command, and on the mount `mnt`.
const BUILD: &str = "--stream s --build 7.1";
const MOUNTED: &str = "mnt/builds/s/7.1/x86_64";
const DELAYED: &str = "--delay-meta-merge";

fn with(mut document: Value, more: Value) -> Value {
    document.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    document
}

/// [`META`] with more or other keys.
fn whole(more: Value) -> Value {
    with(serde_json::from_str(META).unwrap(), more)
}

fn identity_of(document: &Value) -> Value {
    ["buildid", "name", "ostree-commit"].into_iter().map(|key| (key, document[key].clone())).collect()
}

fn fragment(additions: Value) -> Value {
    with(identity_of(&whole(json!({}))), additions)
}

fn entry(path: &str, bytes: impl AsRef<[u8]>) -> Value {
    json!({"path": path, "sha256": hex::encode(Sha256::digest(&bytes)), "size": bytes.as_ref().len()})
}

/// Writes an image in the sandbox, and gives its entry.
fn image(host: &Host, path: &str, bytes: impl AsRef<[u8]>) -> Value {
    host.write(path, &bytes);
    entry(path.rsplit('/').next().unwrap(), bytes)
}

/// A fragment with the image `name`, whose file `<name>.img` is written.
fn adding(host: &Host, name: &str, bytes: &str) -> Value {
    fragment(json!({"images": {name: image(host, &format!("{name}.img"), bytes)}}))
}

fn saved(host: &Host, document: &Value) -> String {
    let text = document.to_string();
    let name = format!("{}.json", blake3::hash(text.as_bytes()));
    host.write(&name, text);
    name
}

fn create(host: &Host, document: &Value, flags: &str) -> Cmd {
    host.cmd(&format!("build create --stream s --meta {} {flags}", saved(host, document)))
}

fn extend(host: &Host, artifact: &str, document: &Value, flags: &str) -> Cmd {
    let (id, file) = (document["buildid"].as_str().unwrap(), saved(host, document));
    host.cmd(&format!("build extend --stream s --build {id} --artifact {artifact} --meta {file} {flags}"))
}

fn merge(host: &Host, flags: &str) -> Cmd {
    host.cmd(&format!("build merge --stream s --build latest {flags}"))
}

fn host_with_build(backend: Backend, flags: &str) -> Host {
    let host = Host::new(backend);
    create(&host, &whole(json!({})), flags).ok();
    host
}

fn meta(host: &Host) -> Value {
    host.json("build meta --stream s --build latest")
}

fn waiting(host: &Host) -> Value {
    host.json("build list --stream s")[0]["fragments"].clone()
}

fn ids(host: &Host) -> Vec<String> {
    let builds = host.json("build list --stream s");
    builds.as_array().unwrap().iter().map(|build| build["id"].as_str().unwrap().to_owned()).collect()
}

/// The standard error of a command that must succeed.
#[track_caller]
fn warnings(command: Cmd) -> String {
    let outcome = command.run();
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    outcome.stderr
}

#[track_caller]
fn kill_at(command: Cmd, point: &str) {
    let outcome = command.failing_at(point, "kill").run();
    assert_eq!(outcome.code, None, "it never reached {point}: {}", outcome.stderr);
}
