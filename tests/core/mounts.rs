use std::fs::{self, File};
use std::io::Write;

use super::{D, DIAMOND, SPLITS, host_with_diamond, host_with_repo, make_rich_tree, start_split, states};
use crate::on_both_backends;
use crate::support::{Backend, Host, assert_contains, free_port, random_bytes, wait_until};

fn all_that_cp_copies_survives_the_commit(backend: Backend) {
    let host = Host::new(backend);
    make_rich_tree(&host, "src");
    let _mount = host.mount("mnt", "");
    start_split(&host);
    host.sh("cp -a src/. s/");
    host.assert_same_tree("src", "s");
    host.ok("commit s -m test --label stable");
    host.assert_same_tree("src", "mnt/repos/r/labels/stable");
    let _other = host.another("b").mount("other", "--read-only");
    host.assert_same_tree("src", "other/repos/r/latest");
    let root_of_latest = || host.json("bundle show --repo r --bundle latest")["root"].clone();
    let committed = root_of_latest();
    host.ok("bundle upload --repo r --path src -m again");
    assert_eq!(root_of_latest(), committed, "a seal and an upload of one tree must agree");
}

fn three_hosts_make_one_bundle(backend: Backend) {
    let host = Host::new(backend);
    let _mounts = ["a", "b", "c"].map(|name| host.another(name).mount(name, ""));
    host.sh("for h in a b c; do (mkdir -p $h/repos/r/diamonds/d/splits/$h; echo $h > $h/repos/r/diamonds/d/splits/$h/$h) & done; wait");
    assert!(host.list("b/repos/r/diamonds/d/splits/a").is_empty());
    assert_contains(&host.script("touch b/repos/r/diamonds/d/splits/a/x").fails(1), "Read-only");
    assert_contains(&host.fails(4, "seal b/repos/r/diamonds/d/splits/a"), "not this mount's");
    host.ok("seal a/repos/r/diamonds/d/splits/a");
    assert_eq!(host.read("b/repos/r/diamonds/d/splits/a/a"), "a\n");
    host.ok("seal b/repos/r/diamonds/d/splits/b");
    let id = host.ok("commit c/repos/r/diamonds/d/splits/c -m test --expect-splits 3");
    assert_eq!(host.sh(&format!("cat a/repos/r/bundles/{id}/*")), "a\nb\nc");
}

on_both_backends!(all_that_cp_copies_survives_the_commit, three_hosts_make_one_bundle);

#[test]
fn a_detached_daemon_reports_its_failures_first_and_ends_on_unmount() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir mnt; touch file");
    assert_contains(&host.fails(3, "mount mnt --store typo"), "there is no store");
    assert_contains(&host.fails(3, "mount nowhere"), "No such file");
    assert_contains(&host.fails(2, "mount file"), "not a directory");
    assert_contains(&host.fails(2, "mount ."), "overlaps");
    assert_contains(&host.fails(3, "mount mnt --subdir repos/none"), "has no repos/none");
    let script = "facetfs mount mnt --subdir repos; trap 'umount -l mnt || :' EXIT; ls mnt; findmnt -no FSTYPE,SOURCE mnt
        (cd mnt; facetfs unmount . || echo busy $?); facetfs mount mnt || echo twice $?; facetfs unmount mnt/; ls mnt";
    assert_eq!(host.sh(script), format!("r\nfuse.facetfs {}\nbusy 4\ntwice 4", host.store));
}

#[test]
fn bundles_and_sealed_splits_refuse_every_write() {
    let host = Host::local();
    let _mount = host.mount("mnt", "");
    start_split(&host);
    host.sh("cd s; echo 1 > f; mkdir d; facetfs commit . -m test; cat f; /bin/pwd");
    for dir in ["mnt/repos/r/latest", "s"] {
        for write in [
            "touch new",
            "echo >> f",
            "rm f",
            "mv f g",
            "chmod 0 f",
            "mkdir e",
            "rmdir d",
            "ln -s f l",
            "setfattr -n user.a f",
        ] {
            assert_contains(
                &host.script(&format!("cd {dir}; {write}")).run().stderr,
                "Read-only file system",
            );
        }
    }
    assert_contains(&host.script(&format!("mkdir {SPLITS}/late")).fails(1), "Read-only");
    assert_contains(&host.script("mkdir 'mnt/repos/a b'").fails(1), "Invalid argument");
    assert_contains(&host.read(format!("{DIAMOND}/diamond.yaml")), "state: done");
}

#[test]
fn a_commands_effect_shows_at_once_and_another_hosts_soon() {
    let host = host_with_repo(Backend::Local);
    let _mount = host.mount("mnt", "");
    for round in 0..5 {
        host.write("src/f", round.to_string());
        let id = host.ok("bundle upload --repo r --path src -m test --label stable");
        assert_eq!(host.read("mnt/repos/r/labels/stable/f"), round.to_string());
        assert_eq!(host.list("mnt/repos/r/bundles"), [id]);
        host.ok("bundle delete --repo r --bundle latest --force");
        assert!(host.list("mnt/repos/r/bundles").is_empty() && !host.path("mnt/repos/r/latest").is_symlink());
    }
    // In a network namespace of its own a command cannot reach the daemon, as if on another host.
    let id = host.sh("unshare -rn facetfs bundle upload --repo r --path src -m far --label far");
    assert_eq!(host.read(format!("mnt/repos/r/bundles/{id}/f")), "4");
    wait_until("the listing shows it", || {
        host.list("mnt/repos/r/bundles") == [id.clone()] && host.list("mnt/repos/r/labels") == ["far"]
    });
}

#[test]
fn closed_files_upload_before_any_seal_and_an_open_one_is_named() {
    let host = Host::local();
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.write("s/closed", random_bytes(1, 2 << 20));
    let mut open = File::create(host.write("s/sub/open", "")).unwrap();
    wait_until("the closed file is in the store", || {
        host.store_bytes() > 2 << 20 && mount.stats()["waiting_bytes"] == 0
    });
    assert_contains(&host.fails(4, "seal s"), "sub/open is still open for writing");
    open.write_all(b"late").unwrap();
    drop(open);
    host.sh("echo more >> s/closed; facetfs seal s; facetfs seal s");
    host.ok(&format!("commit {DIAMOND} -m test"));
    assert_eq!(host.read("mnt/repos/r/latest/sub/open"), "late");
    assert_eq!(
        fs::read(host.path("mnt/repos/r/latest/closed")).unwrap(),
        [random_bytes(1, 2 << 20), b"more\n".into()].concat()
    );
    assert_eq!(host.sh("find state/*/mounts/*/staging store/pins -type f"), "");
}

#[test]
fn a_mounted_files_time_is_its_last_write_or_rename_and_not_its_seal() {
    let host = Host::local();
    let _mount = host.mount("mnt", "");
    host.sh(&format!(
        "mkdir -p {SPLITS}/{{a,b}}; cd {SPLITS}; mkdir a/tmp b/dir; echo a | tee a/written a/early a/tmp/f
        echo b | tee b/written b/renamed b/dir/f; mv a/early a/renamed; mv a/tmp a/dir
        facetfs seal b; facetfs commit a -m test"
    ));
    assert_eq!(host.sh("cd mnt/repos/r/latest; cat written renamed dir/f"), "b\na\na");
}

#[test]
fn a_split_that_missed_the_commit_keeps_its_files_until_it_is_discarded() {
    let host = host_with_diamond(Backend::Local);
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.write("s/precious", "1");
    host.write("other/f", "2");
    host.ok(&format!("diamond add {D} --path other"));
    host.ok(&format!("diamond commit {D} -m test"));
    assert_contains(&host.fails(4, "seal s"), "stay readable");
    assert_eq!(states(&host, &format!("diamond split list {D}")), ["done", "failed"]);
    host.ok("diamond clean");
    mount.unmount();
    let _mount = host.mount("mnt", "");
    assert_eq!(host.read("s/precious"), "1");
    host.ok(&format!("diamond split discard {D} --split s"));
    assert!(!host.path("s").exists());
    assert_eq!(host.sh("find state/*/mounts/*/staging -type f"), "");
}

#[test]
fn a_large_cached_file_reads_the_same_with_and_without_passthrough() {
    let host = host_with_repo(Backend::Local);
    let bytes = random_bytes(1, 20 << 20);
    host.write("src/big", &bytes);
    host.ok("bundle upload --repo r --path src -m test");
    let (mount, path) = (host.mount("mnt", ""), host.path("mnt/repos/r/latest/big"));
    let held = File::open(&path).unwrap();
    assert!(fs::read(&path).unwrap() == bytes);
    wait_until("it is whole in the cache", || !host.sh("find state/*/cache -path '*/objects/*'").is_empty());
    assert!(fs::read(&path).unwrap() == bytes);
    assert_eq!(
        mount.stats()["passthrough_opens"],
        0,
        "an inode that is open without passthrough must stay so"
    );
    drop(held);
    let expected = mount.stats()["passthrough"] == true;
    wait_until("passthrough is used", || {
        let _overlapping = File::open(&path).unwrap();
        assert!(fs::read(&path).unwrap() == bytes);
        (mount.stats()["passthrough_opens"] != 0) == expected
    });
}

#[test]
fn forgotten_inodes_are_freed_and_come_back_with_their_numbers() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir -p src/{a,b}; touch src/{a,b}/{1..300}");
    host.ok("bundle upload --repo r --path src -m test");
    let mount = host.mount("mnt", "");
    let numbers = || host.sh("find mnt/repos/r/latest/ -printf '%i %P\n' | sort");
    let before = numbers();
    assert_eq!(
        before.lines().map(|line| line.split(' ').next()).collect::<std::collections::HashSet<_>>().len(),
        603
    );
    mount.unmount();
    let mount = host.mount("mnt", "");
    assert_eq!(numbers(), before);
    assert!(mount.stats()["inodes"].as_u64().unwrap() > 600);
    host.ok("bundle delete --repo r --bundle latest");
    wait_until("the kernel forgets the bundle", || {
        host.sh("ls -d mnt/repos/r/bundles/*/ 2>/dev/null || :").is_empty()
            && mount.stats()["inodes"].as_u64().unwrap() < 20
    });
}

#[test]
fn metrics_count_what_the_mount_does() {
    let (host, port) = (Host::local(), free_port());
    let _mount = host.mount("mnt", &format!("--metrics 127.0.0.1:{port}"));
    start_split(&host);
    let metrics = host
        .sh(&format!("exec 3> s/f; echo 1234 >&3; curl -sSf --noproxy '*' http://127.0.0.1:{port}/metrics"));
    for sample in [
        "facetfs_upload_waiting_bytes 5\n",
        "facetfs_fuse_requests_total{request=\"mkdir\"} 3\n",
        "# TYPE facetfs_errors_total counter\n",
    ] {
        assert_contains(&metrics, sample);
    }
}

#[test]
fn a_seal_fails_once_a_rerun_has_taken_its_split() {
    let host = host_with_diamond(Backend::Local);
    let _mount = host.mount("mnt", "");
    start_split(&host);
    host.sh(&format!("echo mine > s/file; mkdir other; facetfs diamond add {D} --split s --path other"));
    assert_contains(&host.fails(4, "seal s"), "taken over");
}

#[test]
fn status_names_a_mount_that_has_stopped_with_work_left() {
    let host = host_with_diamond(Backend::Local);
    let stopped = || host.json("status")["stopped_mounts"].clone();
    let (none, point) = (serde_json::json!([]), serde_json::json!([host.path("mnt")]));
    let mount = host.mount("mnt", "").crash_and(|| {
        assert_eq!(stopped(), point);
        host.mount("mnt", "")
    });
    start_split(&host);
    assert_eq!(stopped(), none);
    // Nor does a slip in the configuration keep anyone from unmounting.
    let config = host.write("home/.config/facetfs/config.yaml", "stor: typo");
    mount.unmount();
    std::fs::remove_file(config).unwrap();
    assert_eq!(stopped(), point);
}
