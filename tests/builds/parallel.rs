//! A `meta.json` is cut into a base and fragments, and put together again by parallel processes.

use std::path::PathBuf;

use serde_json::json;

use super::*;
use crate::on_both_backends;

const MERGE_STEPS: [&str; 4] =
    ["build-merge.combined", "writer.confirmed", "writer.published", "build-merge.swapped"];
const EXTEND_STEPS: [&str; 4] =
    ["build-extend.uploaded", "writer.pinned", "writer.published", "build-extend.stored"];

/// Every other fragment is a whole document.
fn cut(original: &Value) -> (Value, Vec<(String, Value)>) {
    let mut base = original.clone();
    base["images"] = json!({"ostree": original["images"]["ostree"]});
    base.as_object_mut().unwrap().shift_remove("amis");
    let images = original["images"].as_object().unwrap().iter().filter(|(name, _)| *name != "ostree");
    let images = images.map(|(name, image)| (name.clone(), json!({"images": {name: image}})));
    let additions = images.chain([("amis".to_owned(), json!({"amis": original["amis"]}))]);
    let fragments = additions.enumerate().map(|(at, (name, addition))| {
        let mut document = with(if at % 2 == 0 { identity_of(&base) } else { base.clone() }, addition);
        if at % 2 == 1 {
            document["images"]["ostree"] = base["images"]["ostree"].clone();
        }
        (name, document)
    });
    let fragments = fragments.collect();
    (base, fragments)
}

/// Gives the result, less the key that delayed mode adds.
fn reassemble(host: &Host, original: &Value, flags: &str, kills: bool) -> Value {
    let ((base, fragments), delayed) = (cut(original), flags.contains(DELAYED));
    create(host, &base, flags).ok();
    let commands =
        || fragments.iter().map(|(name, document)| extend(&host.another(name), name, document, ""));
    if kills {
        let mut steps = EXTEND_STEPS.to_vec();
        steps.extend(["build-merge.combined", "build-merge.swapped"].iter().filter(|_| !delayed));
        let doomed = commands().zip(steps.iter().cycle()).map(|(command, at)| command.failing_at(at, "kill"));
        for mut process in doomed.map(Cmd::spawn).collect::<Vec<_>>() {
            assert_eq!(process.wait().code, None, "{}", process.stderr());
        }
        for step in MERGE_STEPS.iter().filter(|_| delayed) {
            kill_at(merge(host, ""), step);
        }
    }
    let mut processes: Vec<_> = commands().map(Cmd::spawn).collect();
    processes.extend((0..2).filter(|_| delayed).map(|_| merge(host, "").spawn()));
    for process in &mut processes {
        process.ok();
    }
    if delayed {
        merge(host, "").ok();
    }
    assert_eq!(waiting(host), json!([]));
    let mut result = meta(host);
    let marker = result.as_object_mut().unwrap().shift_remove("coreos-assembler.delayed-meta-merge");
    assert_eq!(marker, delayed.then_some(json!(true)));
    result
}

fn no_image_is_lost_to_races_or_kills(backend: Backend) {
    for mode in ["", DELAYED] {
        let host = Host::new(backend);
        let names = ["ostree", "aws", "gcp", "iso", "metal", "qemu", "vmware"];
        let images: Value = names.into_iter().map(|name| (name, image(&host, name, name))).collect();
        let original = whole(json!({"images": images, "amis": [{"name": "east", "hvm": "ami-1"}]}));
        assert_eq!(reassemble(&host, &original, mode, true), original);
        let _mount = host.another("mount").mount("mnt", "");
        for name in names {
            assert_eq!(host.read(format!("{MOUNTED}/{name}")), name);
        }
    }
}

fn a_fedora_coreos_build_comes_together_again(backend: Backend) {
    let Some(data) = std::env::var_os("FACETFS_PUBLIC_DATA").map(PathBuf::from) else {
        return eprintln!("skipped: FACETFS_PUBLIC_DATA is not set");
    };
    let [original, schema] = ["cosa/fcos.json", "cosa/v1.json"]
        .map(|name| serde_json::from_slice::<Value>(&std::fs::read(data.join(name)).unwrap()).unwrap());
    for (mode, kills) in [("", false), ("", true), (DELAYED, false), (DELAYED, true)] {
        let host = Host::new(backend);
        let flags = format!("{mode} --schema {}", saved(&host, &schema));
        assert_eq!(reassemble(&host, &original, &flags, kills), original);
        jsonschema::options().offline().build(&schema).unwrap().validate(&meta(&host)).unwrap();
    }
}

on_both_backends!(no_image_is_lost_to_races_or_kills, a_fedora_coreos_build_comes_together_again);
