//! Crashes, outages, full disks and damage.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use super::{D, DIAMOND, SPLITS, host_with_diamond, host_with_repo, make_rich_tree, start_split, states};
use crate::support::{
    Backend, Disk, Host, Mount, assert_contains, errno_of, free_port, random_bytes, wait_until,
};

/// Asserts that the repo has one bundle, labelled, which holds exactly `src`.
fn assert_one_whole_bundle(host: &Host, case: &str) {
    assert_eq!(host.json("bundle list --repo r").as_array().unwrap().len(), 1, "{case}");
    assert_eq!(states(host, "diamond list --repo r"), ["done"], "{case}");
    host.another("reader").ok("bundle download --repo r --bundle stable --destination out");
    host.sh("diff -r src out");
}

/// Runs `case` with each fault in request 1, 2 and so on, until it says that there was no such request.
fn for_every_request(case: impl Fn(&Host, &str, &dyn Fn(crate::support::Cmd) -> crate::support::Cmd) + Sync) {
    let run = |kind: &str| {
        for number in 1.. {
            let (host, fault) = (host_with_diamond(Backend::Local), format!("{kind}:{number}"));
            host.write("src/big", random_bytes(1, 300 << 10));
            host.write("src/dir/small", "text");
            case(&host, &fault, &|command| {
                command.env("FACETFS_STORE_FAULT", &fault).env("FACETFS_STORE_TRACE", host.path("trace"))
            });
            assert_one_whole_bundle(&host, &fault);
            if host.read("trace").lines().count() < number {
                assert!(number > 10, "only {number} requests were seen");
                break;
            }
        }
    };
    std::thread::scope(|scope| {
        ["fail", "lose", "down"].into_iter().for_each(|kind| drop(scope.spawn(move || run(kind))))
    });
}

#[test]
#[ignore = "long: make test-all"]
fn add_survives_a_fault_in_any_request() {
    for_every_request(|host, fault, faulty| {
        let first = faulty(host.cmd(&format!("diamond add {D} --path src"))).run();
        if first.code != Some(0) {
            assert_eq!(first.code, Some(6), "{fault}: {}", first.stderr);
            let again =
                if first.stdout.is_empty() { String::new() } else { format!("--split {}", first.stdout) };
            let rerun = host.cmd(&format!("diamond add {D} --path src {again}")).run();
            assert!(
                rerun.code == Some(0) || rerun.stderr.contains("already done"),
                "{fault}: {}",
                rerun.stderr
            );
        }
        host.ok(&format!("diamond commit {D} -m test --label stable"));
    });
}

#[test]
#[ignore = "long: make test-all"]
fn commit_survives_a_fault_in_any_request() {
    for_every_request(|host, fault, faulty| {
        host.write("list", "big");
        host.ok(&format!("diamond add {D} --path src --files list"));
        host.write("list", "dir");
        host.ok(&format!("diamond add {D} --path src --files list"));
        let commit = || host.cmd(&format!("diamond commit {D} -m test --label stable --lock-timeout 0s"));
        if faulty(commit()).run().code != Some(0) {
            let rerun = commit().run();
            assert!(
                rerun.code == Some(0) || rerun.stderr.contains("already committed"),
                "{fault}: {}",
                rerun.stderr
            );
        }
    });
}

#[test]
#[ignore = "long: make test-all"]
fn seal_survives_a_fault_in_any_request() {
    for_every_request(|host, fault, faulty| {
        let mount = host.mount("mnt", "");
        start_split(host);
        host.sh("cp -r src/. s/");
        mount.unmount();
        let mut mount = Mount::start(host, "mnt", faulty(host.cmd("mount --foreground mnt")));
        if host.cmd("seal s").run().code != Some(0) {
            if fault.starts_with("down") {
                mount = mount.crash_and(|| host.mount("mnt", ""));
            }
            host.ok("seal s");
        }
        mount.unmount();
        host.ok(&format!("diamond commit {D} -m test --label stable"));
    });
}

#[test]
fn a_killed_or_terminated_daemon_comes_back_with_its_splits() {
    let host = Host::local();
    make_rich_tree(&host, "src");
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.sh("cp -a src/. s/");
    let mount = mount.crash_and(|| host.mount("mnt", ""));
    host.assert_same_tree("src", "s");
    wait_until("all is uploaded", || mount.stats()["waiting_files"] == 0);
    let _busy = File::open(host.path("s/numbers")).unwrap();
    mount.daemon().signal(Signal::TERM);
    mount.daemon().ok();
    assert!(host.list("mnt").is_empty());
    drop(mount);
    let _mount = host.mount("mnt", "");
    host.ok("commit s -m test");
    host.assert_same_tree("src", "mnt/repos/r/latest");
}

#[test]
fn a_daemon_killed_at_any_step_of_a_seal_finishes_it_later() {
    for point in [
        "writer.packs-stored",
        "writer.pinned",
        "mount.uploaded",
        "mount.journaled",
        "seal.frozen",
        "split.done",
        "seal.accepted",
    ] {
        let host = Host::local();
        host.write("src/f", random_bytes(1, 1 << 20));
        let mount = Mount::start(&host, "mnt", host.cmd("mount --foreground mnt").failing_at(point, "kill"));
        start_split(&host);
        host.sh("cp src/f s/");
        assert_ne!(host.cmd("seal s").run().code, Some(0), "{point}");
        let _mount = mount.crash_and(|| host.mount("mnt", ""));
        host.ok("commit s -m test --label stable");
        assert_one_whole_bundle(&host, point);
    }
}

#[test]
#[ignore = "long: make test-all"]
fn two_hundred_kills_lose_nothing_that_was_acknowledged() {
    let host = Host::local();
    let content = |number: u64| random_bytes(number, [10, 3000, 70_000, 400_000][number as usize % 4]);
    let (mut mount, mut random) = (host.mount("mnt", ""), fastrand::Rng::with_seed(7));
    let (mut acknowledged, mut next) = (Vec::new(), 0);
    let (mut sealed, mut started) = (0, 0);
    for round in 0..200 {
        let split = format!("{SPLITS}/s{}", round / 10);
        if round % 10 == 0 {
            host.sh(&format!("mkdir -p {split}"));
            started += 1;
        }
        // The last round of each split kills its seal, and every other one its writer and uploader.
        let delay = std::time::Duration::from_millis(if round % 10 == 4 {
            random.u64(1000..1300)
        } else {
            random.u64(0..60)
        });
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(delay);
                mount.daemon().kill();
            });
            if round % 10 == 9 {
                return drop(host.cmd(&format!("seal {split}")).run());
            }
            for _ in 0..12 {
                next += 1;
                let (temporary, path) =
                    (host.path(format!("{split}/temporary")), host.path(format!("{split}/{next}")));
                if fs::write(&temporary, content(next)).and_then(|()| fs::rename(&temporary, path)).is_ok() {
                    acknowledged.push(next);
                }
            }
        });
        mount = mount.crash_and(|| host.mount("mnt", ""));
        if round % 10 == 9 {
            host.ok(&format!("seal {split}"));
            sealed += 1;
        }
    }
    host.ok(&format!("commit {DIAMOND} -m test --expect-splits 20"));
    host.another("reader").ok("bundle download --repo r --bundle latest --destination out");
    assert!(sealed == started && acknowledged.len() > 200);
    for number in acknowledged {
        assert!(
            fs::read(host.path(format!("out/{number}"))).unwrap() == content(number),
            "file {number} is wrong"
        );
    }
}

#[test]
#[ignore = "needs root and a loop device: make test-all"]
fn what_was_synced_survives_a_power_loss() {
    let host = Host::local();
    let disk = Disk::ext4(&host);
    let mount = host.mount("mnt", "");
    start_split(&host);
    let mut open = File::create(host.path("s/synced")).unwrap();
    open.write_all(&random_bytes(1, 1 << 20)).and_then(|()| open.sync_all()).unwrap();
    disk.lose_power();
    let _mount = mount.crash_and(|| {
        disk.restart();
        host.mount("mnt", "")
    });
    assert!(fs::read(host.path("s/synced")).unwrap() == random_bytes(1, 1 << 20));
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_full_staging_disk_gives_back_pressure_and_then_enospc() {
    let host = Host::local();
    let _disk = Disk::tmpfs(&host, 64);
    let _mount = host.mount("mnt", "");
    start_split(&host);
    (0..20).for_each(|number| drop(host.write(format!("s/{number}"), random_bytes(number, 8 << 20))));
    assert_eq!(errno_of(fs::write(host.path("s/huge"), random_bytes(99, 80 << 20))), Some(libc::ENOSPC));
    host.sh("rm s/huge; echo fits > s/small; facetfs commit s -m test");
    (0..20).for_each(|number| {
        assert!(
            fs::read(host.path(format!("mnt/repos/r/latest/{number}"))).unwrap()
                == random_bytes(number, 8 << 20)
        )
    });
}

#[test]
fn in_an_outage_cached_reads_go_on_cold_ones_fail_and_writes_stage() {
    let host = host_with_repo(Backend::Local);
    host.write("src/warm", random_bytes(1, 2 << 20));
    host.write("src/cold", random_bytes(2, 2 << 20));
    let id = host.ok("bundle upload --repo r --path src -m test");
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.sh("cmp src/warm mnt/repos/r/latest/warm; mv store away; echo staged > s/f");
    mount.unmount();
    let mount = host.mount("mnt", "");
    host.sh("cmp src/warm mnt/repos/r/latest/warm; echo more >> s/f");
    assert_eq!(errno_of(fs::read(host.path(format!("mnt/repos/r/bundles/{id}/cold")))), Some(libc::EIO));
    assert_eq!(errno_of(fs::metadata(host.path("mnt/repos/r/bundles/unseen"))), Some(libc::EIO));
    assert_contains(mount.stats()["last_error"]["message"].as_str().unwrap(), "facetfs.yaml");
    host.fails(6, "seal s");
    host.fails(6, "repo list");
    host.sh(
        "echo last >> s/f; mv away store; cmp src/cold mnt/repos/r/latest/cold; facetfs commit s -m test",
    );
    assert_eq!(host.read("mnt/repos/r/latest/f"), "staged\nmore\nlast\n");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn an_unreachable_bucket_is_exit_six_and_shows_no_secret() {
    let host = Host::new(Backend::S3);
    let endpoint = format!("http://127.0.0.1:{}", free_port());
    let error = host.cmd("repo list").env("AWS_ENDPOINT", endpoint).env("FACETFS_LOG", "trace").fails(6);
    assert!(
        error.contains("refused") && !error.contains("test-secret") && !error.contains("test-access"),
        "{error}"
    );
    assert_contains(&host.fails(6, "repo list --store s3://no-such-bucket/x"), "create the bucket");
    assert_contains(&host.fails(3, &format!("repo list --store {}-typo", host.store)), "facetfs init");
    assert!(!host.fails(2, "repo list --store s3://key:hunter2@bucket/x").contains("hunter2"));
}

#[test]
#[ignore = "needs moto: make test-all"]
fn init_refuses_a_bucket_that_ignores_conditions_and_listings_span_pages() {
    let host = host_with_repo(Backend::S3);
    // The test server drops the conditional headers of keys under this prefix.
    assert_contains(
        &host.fails(1, &format!("init --store {}/unconditional", host.store)),
        "does not honour conditional writes",
    );
    let bucket = host.store.strip_prefix("s3://").unwrap();
    host.sh(&format!(
        "echo x > junk; curl -sSf --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 --user \"$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY\" \
        -T junk \"$AWS_ENDPOINT/{bucket}/repos/[1000-2010]\""
    ));
    assert_eq!(host.json("repo list")[0]["id"], "r");
}

#[test]
fn a_damaged_pack_gives_eio_and_a_log_line_and_never_wrong_bytes() {
    let host = host_with_repo(Backend::Local);
    host.write("src/big", random_bytes(1, 4 << 20));
    host.ok("bundle upload --repo r --path src -m test");
    let pack = host.sh("cd store; p=$(find packs -type f -size +1M); printf XXXX | dd of=$p bs=1 seek=2000000 conv=notrunc status=none; echo $p");
    let mount = host.mount("mnt", "");
    assert_eq!(errno_of(fs::read(host.path("mnt/repos/r/latest/big"))), Some(libc::EIO));
    assert_contains(&mount.log(), &format!("pack {pack} is damaged"));
    host.sh("cmp -n 500000 src/big mnt/repos/r/latest/big; cmp -i 3500000 src/big mnt/repos/r/latest/big");
    assert_contains(&host.fails(5, "bundle download --repo r --bundle latest --destination out"), "out/big");
    assert!(!host.path("out/big").exists());
}

#[test]
fn damaged_cache_entries_are_fetched_again() {
    let host = host_with_repo(Backend::Local);
    host.write("src/big", random_bytes(1, 4 << 20));
    host.write("src/small", "text");
    host.ok("bundle upload --repo r --path src -m test");
    let read_all = || {
        host.sh("diff -r src mnt/repos/r/latest");
        wait_until("it is cached", || !host.sh("find state/*/cache -path '*/objects/*'").is_empty());
    };
    let overwrite = "for f in state/*/cache/{objects,frames}/*; do printf XXXX | dd of=$f bs=1 seek=14 conv=notrunc status=none; done";
    let mut mount = host.mount("mnt", "");
    for damage in [
        "truncate -s 5 state/*/cache/{objects,frames}/*",
        "rm -r state/*/cache",
        &format!("{overwrite}; facetfs verify --cache"),
    ] {
        read_all();
        mount.unmount();
        host.sh(damage);
        mount = host.mount("mnt", "");
    }
    read_all();
    let _mount = mount.crash_and(|| {
        host.sh(overwrite);
        host.mount("mnt", "")
    });
    read_all();
}

#[test]
fn the_cache_keeps_to_its_size_whatever_is_read_or_written() {
    let host = host_with_repo(Backend::Local);
    host.write("src/huge", random_bytes(99, 30 << 20));
    (0..40).for_each(|number| {
        drop(
            host.write(format!("src/{number}"), random_bytes(number, [50_000, 1 << 20][number as usize % 2])),
        )
    });
    host.ok("bundle upload --repo r --path src -m test");
    let _mount = host.mount("mnt", "--cache-size 8MiB");
    start_split(&host);
    for work in ["diff -r src mnt/repos/r/latest", "cp -r src/. s/; facetfs seal s; diff -r src s"] {
        host.sh(work);
        let used: u64 = host
            .sh("find state/*/cache -type f -printf '%b\n' || :")
            .lines()
            .map(|blocks| 512 * blocks.parse::<u64>().unwrap())
            .sum();
        assert!((1..=8 << 20).contains(&used), "{work}: {used}");
    }
}

#[test]
fn a_discard_during_a_seal_leaves_the_other_splits_in_the_journal() {
    let host = host_with_diamond(Backend::Local);
    let mount = Mount::start(
        &host,
        "mnt",
        host.cmd("mount --foreground mnt").pausing_at(&["seal.uploading", "mount.uploaded"]),
    );
    host.sh(&format!("mkdir {SPLITS}/{{gone,kept}}; echo kept > {SPLITS}/kept/file"));
    mount.daemon().reach("mount.uploaded");
    host.write(format!("{SPLITS}/gone/file"), "still staged");
    let held = std::fs::File::open(host.path(format!("{SPLITS}/gone"))).unwrap();
    let mut seal = host.cmd(&format!("seal {SPLITS}/gone")).spawn();
    mount.daemon().reach("seal.uploading");
    host.ok(&format!("diamond split discard {D} --split gone"));
    wait_until("the mount drops it", || {
        host.list(SPLITS) == ["kept"] && host.sh("ls state/*/mounts/*/staging | wc -l") == "1"
    });
    mount.daemon().resume("seal.uploading");
    assert_ne!(seal.wait().code, Some(0));
    assert_eq!(rustix::fs::mkdirat(&held, "late", rustix::fs::Mode::RWXU), Err(rustix::io::Errno::ROFS));
    let _mount = mount.crash_and(|| host.mount("mnt", ""));
    assert_eq!(host.read(format!("{SPLITS}/kept/file")), "kept\n");
}
