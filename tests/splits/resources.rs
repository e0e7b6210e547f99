//! Descriptors, records and requests do not grow with what a mount has seen.

use std::io::Write;
use std::time::{Duration, Instant};

use super::*;
use crate::core::SPLITS;
use crate::support::binary;

fn mount_with_descriptors(host: &Host, limit: u32) -> Mount {
    let command = host.program("prlimit").arg(format!("--nofile={limit}")).arg(binary());
    let mount = Mount::start(host, "mnt", command.args(["mount", "--foreground", "mnt"]));
    start_split(host);
    mount
}

#[test]
fn more_open_files_than_the_daemon_has_descriptors_work_or_are_refused_as_too_many() {
    let host = new_host();
    let _mount = mount_with_descriptors(&host, 128);
    let mut open = Vec::new();
    for number in 0..300 {
        let name = number.to_string();
        let written = File::create(host.path("s").join(&name))
            .and_then(|mut file| file.write_all(name.as_bytes()).map(|()| open.push(file)));
        if let Err(error) = written {
            assert!(
                matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)),
                "file {number}: {error}"
            );
            let _ = std::fs::remove_file(host.path("s").join(&name));
            break;
        }
        host.write(format!("src/{name}"), format!("{name} again"));
    }
    assert!(open.len() > 20, "only {} files could be open", open.len());
    for mut file in open {
        file.write_all(b" again").unwrap();
    }
    assert_commits_as(&host, "src");
}

#[test]
fn files_that_were_partly_read_or_edited_hold_no_descriptors_once_closed() {
    let host = new_host();
    host.sh("mkdir src; cd src; for n in {1..200}; do echo head $n > $n; done; truncate -s 300K *; echo tail | tee -a *");
    base_on_src(&host);
    let _mount = mount_with_descriptors(&host, 128);
    for number in 1..=200 {
        let path = host.path(format!("{LATEST}/{number}"));
        let head = host.program("dd").arg(format!("if={}", path.display())).args([
            "iflag=direct",
            "bs=4096",
            "count=1",
        ]);
        assert_eq!(head.ok().lines().next(), Some(&*format!("head {number}")));
    }
    host.sh("for n in {1..200}; do echo more >> s/$n; echo more >> src/$n; done
        for n in {1..20}; do exec {open}> s/new$n; echo data >&$open; echo data > src/new$n; done");
    assert_commits_as(&host, "src");
}

#[test]
fn cleaned_diamonds_leave_no_records_of_their_splits_on_the_host() {
    let host = new_host();
    let mount = host.mount("mnt", "");
    let records = || !host.script("grep -ral split.yaml state/*/records").run().stdout.is_empty();
    host.sh("for n in {1..12}; do
            d=mnt/repos/r/diamonds/d$n; mkdir -p $d/splits/{a,b}; facetfs seal $d/splits/a; ls -R $d
            facetfs diamond cancel --repo r --diamond d$n --force
        done");
    assert!(records(), "the mount keeps no records for outages");
    host.ok("diamond clean --repo r");
    assert_eq!(host.sh("ls mnt/repos/r/diamonds"), "");
    mount.unmount();
    let _mount = host.mount("mnt", "");
    host.sh("ls -R mnt/repos");
    wait_until("the records are gone", || !records());
}

#[test]
fn a_command_costs_a_mount_no_request_for_each_idle_split() {
    let host = new_host();
    let mount = mount_with_split(&host, "");
    host.sh(&format!("mkdir {SPLITS}/idle{{1..40}}"));
    let (started, before) = (Instant::now(), counter(&mount, "store_requests"));
    host.sh("facetfs repo create --repo other; facetfs diamond initialize --repo r --diamond unrelated");
    let requests = counter(&mount, "store_requests") - before;
    assert_at_most(requests, 20 + started.elapsed().as_secs(), "requests");
}

#[test]
#[ignore = "long: make test-all"]
fn idle_splits_cost_one_request_a_second_in_all() {
    let host = new_host();
    let mount = host.mount("mnt", "");
    host.sh("mkdir -p mnt/repos/r/diamonds/d{1..20}/splits/{a,b,c}");
    let (started, before) = (Instant::now(), counter(&mount, "store_requests"));
    std::thread::sleep(Duration::from_secs(21));
    let requests = counter(&mount, "store_requests") - before;
    assert_at_most(requests, 2 + started.elapsed().as_secs(), "requests at rest");
}
