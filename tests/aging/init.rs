//! `init` makes a store only where `gc` can run on it.

use crate::support::{Host, assert_contains};

#[test]
fn init_refuses_a_directory_with_other_files_and_leaves_it_as_it_was() {
    let host = Host::local();
    for (number, file) in
        ["thesis.tex", "charts/app/values.yaml", "bundles/notes.txt", "packs/ab/song.mp3"].iter().enumerate()
    {
        let dir = format!("used-{number}");
        host.write(format!("{dir}/{file}"), "mine");
        let before = host.sh(&format!("find {dir}"));
        let outcome = host.cmd("init --store").arg(host.path(&dir)).run();
        assert!(outcome.code.is_some_and(|code| code != 0), "{file}: {outcome:?}");
        assert_contains(&outcome.stderr, &dir);
        assert_eq!(host.sh(&format!("find {dir}")), before);
    }
}

#[test]
fn init_takes_an_empty_directory_and_a_new_disk() {
    let host = Host::local();
    host.sh("mkdir -p empty disk/lost+found");
    for dir in ["empty", "disk"] {
        assert_eq!(host.with_new_store(dir).json("gc")["live_bytes"], 0);
    }
}
