//! `gc` and `du`.

use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::{D, host_with_diamond, host_with_repo, start_split, states};
use crate::on_both_backends;
use crate::support::{Backend, Host, Mount, assert_contains, binary, random_bytes, wait_until};

/// `scripts/setup test-all` builds it.
const PREVIOUS_RELEASE: &str = "facetfs-d5968c4";

/// Uploads a directory with one file of 256 KiB for each seed.
fn upload(host: &Host, dir: &str, seeds: impl IntoIterator<Item = u64>) -> String {
    seeds
        .into_iter()
        .for_each(|seed| drop(host.write(format!("{dir}/{seed}"), random_bytes(seed, 256 << 10))));
    host.ok(&format!("bundle upload --repo r --path {dir} -m {dir}"))
}

fn collect_twice(host: &Host) {
    (0..2).for_each(|_| drop(host.ok("gc --grace 0s")));
}

fn assert_whole(host: &Host, bundle: &str, dir: &str) {
    let reader = host.another(&format!("reader-{bundle}"));
    reader.sh(&format!(
        "rm -rf out; facetfs bundle download --repo r --bundle {bundle} --destination out; diff -r {dir} out"
    ));
}

fn two_runs_shrink_the_store_to_what_is_left(backend: Backend) {
    let host = host_with_repo(backend);
    let ids: Vec<_> =
        (0..10).map(|bundle| upload(&host, &format!("in{bundle}"), bundle * 8..bundle * 8 + 8)).collect();
    // The survivor also takes one file from each of the others, whose packs must then be repacked.
    let survivor = upload(&host, "in9", (0..9).map(|bundle| bundle * 8));
    ids.iter().for_each(|id| drop(host.ok(&format!("bundle delete --repo r --bundle {id}"))));
    let (before, planned) = (host.store_bytes(), host.json("gc --grace 0s --dry-run"));
    assert!(host.store_bytes() == before && planned["repacked_packs"].as_u64() >= Some(9), "{planned}");
    host.ok("gc");
    assert_eq!(host.json("gc")["freed_bytes"], 0, "the grace period is not over");
    assert_eq!(host.json("gc --grace 0s --dry-run")["freed_bytes"], planned["condemned_bytes"]);
    assert_eq!(host.json("gc --grace 0s")["freed_bytes"], planned["condemned_bytes"]);

    let fresh = host.with_new_store("fresh");
    fresh.ok("repo create --repo r");
    upload(&fresh, "in9", []);
    let ratio = host.store_bytes() as f64 / fresh.store_bytes() as f64;
    println!("the collected store is {ratio:.4} of a fresh one");
    assert!(ratio < 1.1);
    assert_whole(&host, &survivor, "in9");
    host.ok("verify --read-data");
}

/// Uploads, mounted splits, deletes, readers, collectors and kills, all at once.
/// A second uploader, collector and reader run `other`, which may be another release.
fn soak(backend: Backend, other: PathBuf) {
    const ROUNDS: u64 = 25;
    let (host, done) = (host_with_repo(backend), AtomicBool::new(false));
    // Few seeds, so that writers keep reusing what has just died.
    (0..6).for_each(|dir| {
        (dir..dir + 3)
            .for_each(|seed| drop(host.write(format!("in{dir}/{seed}"), random_bytes(seed, 200 << 10))))
    });
    let programs = [binary(), other];
    let cmd = |host: &Host, program: usize, arguments: &str| {
        host.program(&programs[program]).args(arguments.split_whitespace())
    };
    let kept = Mutex::new(Vec::<(String, u64)>::new());
    let keep = |id: String, dir: u64| {
        let oldest = {
            let mut kept = kept.lock().unwrap();
            kept.push((id, dir));
            (kept.len() > 2).then(|| kept.remove(0).0)
        };
        oldest.inspect(|id| drop(host.ok(&format!("bundle delete --repo r --bundle {id}"))));
    };
    let run_or_kill = |command: crate::support::Cmd, random: &mut fastrand::Rng| {
        let mut running = command.spawn();
        if random.u8(..4) == 0 {
            std::thread::sleep(Duration::from_millis(random.u64(..200)));
            running.kill();
        }
        let outcome = running.wait();
        assert!(matches!(outcome.code, None | Some(0 | 4)), "{outcome:?}");
        outcome
    };
    let uploader = |program: usize| {
        let writer = host.another(&format!("uploader{program}"));
        let (random, mut published) = (&mut fastrand::Rng::with_seed(10 + program as u64), 0);
        for _ in 0..ROUNDS {
            let dir = random.u64(..6);
            let upload = format!("bundle upload --repo r --path in{dir} -m {dir}");
            let outcome = run_or_kill(cmd(&writer, program, &upload), random);
            if outcome.code == Some(0) {
                keep(outcome.stdout, dir);
                published += 1;
            }
        }
        assert!(published > 0, "no upload of {:?} got past the collectors", programs[program]);
    };
    let mounter = || {
        let (writer, random) = (host.another("mounter"), &mut fastrand::Rng::with_seed(2));
        let mut mount = writer.mount("mnt", "");
        for round in 0..ROUNDS / 2 {
            let (dir, split) = (random.u64(..6), format!("mnt/repos/r/diamonds/d{round}/splits/s"));
            host.sh(&format!("mkdir -p {split}; cp in{dir}/* {split}"));
            if random.bool() {
                mount = mount.crash_and(|| writer.mount("mnt", ""));
            }
            wait_until("the seal gets past the collectors", || {
                host.cmd(&format!("seal {split}")).run().code == Some(0)
            });
            keep(host.ok(&format!("commit {split} -m {dir}")), dir);
        }
    };
    let collector = |program: usize| {
        let collector = host.another(&format!("gc{program}"));
        let random = &mut fastrand::Rng::with_seed(3 + program as u64);
        while !done.load(Relaxed) {
            run_or_kill(cmd(&collector, program, "gc --grace 0s"), random);
        }
    };
    let reader = |program: usize| {
        let (reader, point) = (host.another(&format!("reader{program}")), format!("ro{program}"));
        let mount = format!("mount --foreground {point} --read-only --cache-size 1MiB");
        let _mount = Mount::start(&reader, &point, cmd(&reader, program, &mount));
        while !done.load(Relaxed) {
            let Some((id, dir)) = kept.lock().unwrap().last().cloned() else {
                std::thread::sleep(Duration::from_millis(10));
                continue;
            };
            let outcome = host.script(&format!("diff -r in{dir} {point}/repos/r/bundles/{id}")).run();
            assert!(outcome.code == Some(0) || !kept.lock().unwrap().contains(&(id, dir)), "{outcome:?}");
        }
    };
    std::thread::scope(|scope| {
        let mut writers = vec![scope.spawn(mounter)];
        for program in 0..programs.len() {
            scope.spawn(move || collector(program));
            scope.spawn(move || reader(program));
            writers.push(scope.spawn(move || uploader(program)));
        }
        let writers: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        done.store(true, Relaxed);
        writers.into_iter().for_each(Result::unwrap);
    });
    collect_twice(&host);
    host.ok("verify --read-data");
    // With the same state directory, as on a host that is upgraded and then rolled back.
    cmd(&host, 1, "verify --read-data").ok();
    assert_eq!(cmd(&host, 1, "bundle list --repo r").ok(), host.ok("bundle list --repo r"));
    let bundles = host.json("bundle list --repo r");
    assert!(bundles.as_array().unwrap().len() >= 2);
    for bundle in bundles.as_array().unwrap() {
        assert_whole(
            &host,
            bundle["id"].as_str().unwrap(),
            &format!("in{}", bundle["message"].as_str().unwrap()),
        );
    }
}

on_both_backends!(two_runs_shrink_the_store_to_what_is_left);

#[test]
#[ignore = "long, and needs moto: make test-all"]
fn a_soak_on_each_backend_ends_sound() {
    [Backend::Local, Backend::S3].into_iter().for_each(|backend| soak(backend, binary()));
}

#[test]
#[ignore = "long, and needs moto and an earlier release: make test-all"]
fn a_soak_beside_the_previous_release_ends_sound() {
    [Backend::Local, Backend::S3].into_iter().for_each(|backend| soak(backend, PREVIOUS_RELEASE.into()));
}

#[test]
fn a_run_killed_at_any_step_loses_nothing_and_is_finished_by_the_next() {
    for point in ["claimed", "pins-read", "surveyed", "doomed", "indexes-written", "deleted", "repacked"] {
        let host = host_with_repo(Backend::Local);
        let (dead, live) = (upload(&host, "dead", 0..8), upload(&host, "live", 0..2));
        host.ok(&format!("bundle delete --repo r --bundle {dead}"));
        if point != "repacked" {
            host.ok("gc --grace 0s");
        }
        assert_eq!(host.cmd("gc --grace 0s").failing_at(&format!("gc.{point}"), "kill").run().code, None);
        host.ok("verify --read-data");
        collect_twice(&host);
        assert_whole(&host, &live, "live");
        assert!(host.store_bytes() < 600 << 10, "{point}: {}", host.store_bytes());
    }
}

#[test]
fn splits_are_roots_until_their_diamond_is_cleaned() {
    let host = host_with_diamond(Backend::Local);
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.write("all/mounted", random_bytes(1, 1 << 20));
    host.write("added/added", random_bytes(2, 1 << 20));
    host.sh("cp all/mounted s/; cp added/added all/");
    wait_until("it is uploaded", || mount.stats()["waiting_files"] == 0);
    host.ok(&format!("diamond add {D} --path added"));
    (0..2).for_each(|_| drop(host.ok("gc --grace 0s --pin-timeout 0s")));
    let id = host.ok("commit s -m test");
    collect_twice(&host);
    assert!(states(&host, "diamond list --repo r").is_empty());
    assert_whole(&host, &id, "all");
}

#[test]
fn what_a_crashed_writer_left_is_cleared() {
    let host = host_with_repo(Backend::Local);
    host.write("src/big", random_bytes(1, 1 << 20));
    host.cmd("bundle upload --repo r --path src -m test").failing_at("writer.confirmed", "kill").run();
    host.write(format!("store/tmp/{}", "0f".repeat(12)), "half written");
    host.sh("echo not ours | tee store/tmp/notes.txt store/pins/README");
    (0..2).for_each(|_| drop(host.ok("gc --grace 0s --pin-timeout 0s")));
    assert_eq!(
        host.sh("find store/{packs,indexes,pins,tmp} -type f"),
        "store/pins/README\nstore/tmp/notes.txt"
    );
}

#[test]
fn a_mount_with_a_stale_index_finds_moved_chunks() {
    let host = host_with_repo(Backend::Local);
    let (dead, live) = (upload(&host, "dead", 0..8), upload(&host, "live", 0..2));
    let _mount = host.another("reader").mount("mnt", "");
    host.sh(&format!(
        "cmp live/0 mnt/repos/r/bundles/{live}/0; facetfs bundle delete --repo r --bundle {dead}"
    ));
    collect_twice(&host);
    host.sh(&format!("cmp live/1 mnt/repos/r/bundles/{live}/1"));
}

#[test]
fn nothing_is_deleted_unless_every_root_and_tree_can_be_read() {
    let damages = [
        ("echo junk > store/bundles/r/$LIVE/bundle.yaml", 5),
        ("rm store/indexes/74*", 5),
        ("mkdir store/newer; touch store/newer/root.yaml", 1),
    ];
    for (damage, code) in damages {
        let host = host_with_repo(Backend::Local);
        let (dead, live) = (upload(&host, "dead", 0..2), upload(&host, "live", 2..4));
        host.ok(&format!("bundle delete --repo r --bundle {dead}"));
        host.ok("gc --grace 0s");
        let packs = host.sh("find store/packs -type f | sort");
        host.script(damage).env("LIVE", live).ok();
        assert_contains(&host.fails(code, "gc --grace 0s"), "nothing was deleted");
        assert_eq!(host.sh("find store/packs -type f | sort"), packs);
    }
}

#[test]
fn many_small_index_files_are_merged() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir src; for n in {1..33}; do echo $n > src/$n; facetfs bundle upload --repo r --path src -m $n; done");
    assert_eq!(host.list("store/indexes").len(), 66);
    host.ok("gc --grace 0s");
    // For each class, the merged file and that of the pack into which the small ones were combined.
    assert_eq!(host.list("store/indexes").len(), 4);
    assert_whole(&host, "latest", "src");
}

#[test]
fn du_tells_shared_bytes_from_exclusive_ones() {
    let host = host_with_repo(Backend::Local);
    upload(&host, "a", 0..4);
    upload(&host, "a", []);
    host.sh("rm a/{0,1,2}; facetfs repo create --repo s; facetfs bundle upload --repo s --path a -m shared");
    let quarters = |account: &serde_json::Value| {
        ["logical_bytes", "stored_bytes", "exclusive_bytes"]
            .map(|field| account[field].as_u64().unwrap() >> 18)
    };
    let usage = host.json("du");
    assert_eq!(
        (&usage[0]["id"], quarters(&usage[0]), quarters(&usage[1])),
        (&"repos/r".into(), [8, 4, 3], [1, 1, 0])
    );
}
