use std::fs;

use super::in_checkout;
use crate::support::{Host, assert_contains};

fn pages() -> Vec<(std::path::PathBuf, String)> {
    let paths = fs::read_dir(in_checkout("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([in_checkout("README.md")]);
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Runs a script so that whatever it mounts or starts ends with it.
fn run_contained(host: &Host, script: &str) -> String {
    host.contained_script(&format!("set -o pipefail\n{script}")).ok()
}

#[test]
fn the_shell_examples_of_every_page_run() {
    let mut ran = 0;
    for (path, text) in pages() {
        let script: String = text
            .split("\n```sh\n")
            .skip(1)
            .map(|block| format!("{}\n", block.split("\n```").next().unwrap()))
            .collect();
        if !script.is_empty() {
            println!("{}", path.display());
            run_contained(&Host::local(), &format!("mkdir empty; cd empty\n{script}"));
            ran += 1;
        }
    }
    assert!(ran >= 8, "only {ran} pages have examples");
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    for (path, text) in pages() {
        for target in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|target| !target.contains("://"))
        {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let linked = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(linked.exists(), "{} links to {target}", path.display());
            let has_heading = || {
                fs::read_to_string(&linked)
                    .unwrap()
                    .lines()
                    .any(|line| line.to_lowercase().replace(' ', "-").ends_with(&format!("#-{anchor}")))
            };
            assert!(anchor.is_empty() || has_heading(), "{} links to {target}", path.display());
        }
    }
}

#[test]
fn the_command_reference_is_current_and_every_help_has_an_example() {
    let host = Host::local();
    let reference = host.ok("manual");
    assert!(
        reference == fs::read_to_string(in_checkout("docs/commands.md")).unwrap().trim_end(),
        "run `make docs`"
    );
    let commands: Vec<_> = reference.lines().filter_map(|line| line.strip_prefix("## facetfs")).collect();
    assert!(commands.len() > 60);
    commands.iter().for_each(|command| assert_contains(&host.ok(&format!("{command} --help")), "Example"));
}

#[test]
fn the_demo_shows_the_whole_product() {
    let output = run_contained(&Host::local(), in_checkout("scripts/demo").to_str().unwrap());
    for shown in [".conflicts", "Hello from a build cycle", "demo-qemu.img", "boot.ipxe"] {
        assert_contains(&output, shown);
    }
}
