use rustix::process::Signal;

use super::{D, host_with_diamond, states};
use crate::on_both_backends;
use crate::support::{Backend, Cmd, Host, assert_contains, random_bytes};

fn add_command(host: &Host, dir: &str) -> Cmd {
    host.cmd(&format!("diamond add {D} --path {dir}"))
}

/// Adds a split of these files, and returns its id.
fn add(host: &Host, dir: &str, files: &[(&str, &str)]) -> String {
    files.iter().for_each(|(path, text)| drop(host.write(format!("{dir}/{path}"), text)));
    add_command(host, dir).ok()
}

fn commit(host: &Host, options: &str) -> Cmd {
    host.cmd(&format!("diamond commit {D} -m test {options}"))
}

/// Each file of the latest bundle, as `path:text`.
fn latest_files(host: &Host) -> Vec<String> {
    let script = "rm -rf out; facetfs bundle download --repo r --bundle latest --destination out; cd out; grep -r '' | sort";
    host.sh(script).lines().map(str::to_owned).collect()
}

fn split_states(host: &Host) -> Vec<String> {
    states(host, &format!("diamond split list {D}"))
}

fn diamond_state(host: &Host) -> Vec<String> {
    states(host, "diamond list --repo r")
}

fn the_latest_upload_wins_and_each_flag_decides_the_losers_fate(backend: Backend) {
    for (flag, kept_in) in
        [("", Some(".conflicts")), ("--with-checkpoints", Some(".checkpoints")), ("--ignore-conflicts", None)]
    {
        let host = host_with_diamond(backend);
        let first =
            add(&host, "a", &[("sub/both", "old"), ("same", "same"), ("kind/inner", "dir"), ("a", "a")]);
        let second = add(&host, "b", &[("sub/both", "new"), ("same", "same"), ("kind", "file")]);
        let refusal = commit(&host, "--no-conflicts").fails(4);
        assert_contains(&refusal, &format!("sub/both: splits {second}, {first}"));
        assert!(!refusal.contains("same"), "{refusal}");
        commit(&host, "--no-conflicts --ignore-conflicts").fails(2);
        commit(&host, flag).ok();
        let mut expected = ["a:a", "kind/inner:dir", "same:same", "sub/both:new"].map(String::from).to_vec();
        expected.extend(
            kept_in
                .iter()
                .flat_map(|dir| [format!("{dir}/{first}/sub/both:old"), format!("{dir}/{second}/kind:file")]),
        );
        expected.sort();
        assert_eq!(latest_files(&host), expected);
    }
}

fn sixteen_racing_commits_give_one_bundle(backend: Backend) {
    let host = host_with_diamond(backend);
    add(&host, "a", &[("f", "1")]);
    let mut racers: Vec<_> = (0..16).map(|_| commit(&host, "--label stable").spawn()).collect();
    let mut codes: Vec<_> = racers.iter_mut().map(|racer| racer.wait().code.unwrap()).collect();
    codes.sort_unstable();
    assert_eq!(codes, [vec![0], vec![4; 15]].concat());
    assert_eq!(host.json("bundle list --repo r").as_array().unwrap().len(), 1);
}

fn eight_adds_and_a_mount_share_one_state_directory(backend: Backend) {
    let host = host_with_diamond(backend);
    let _mount = host.mount("mnt", "");
    for writer in 0..8 {
        host.write(format!("in{writer}/{writer}/data"), random_bytes(writer, 1 << 20));
        host.write(format!("all/{writer}/data"), random_bytes(writer, 1 << 20));
    }
    let start = |writer| {
        add_command(&host, &format!("in{writer}"))
            .env("FACETFS_CONTRIBUTOR_NAME", format!("writer {}", writer % 2))
            .spawn()
    };
    for mut add in (0..8).map(start).collect::<Vec<_>>() {
        add.ok();
        assert_eq!(add.stderr(), "");
    }
    assert_contains(&commit(&host, "--expect-splits 9").fails(4), "8 of the 9");
    commit(&host, "--expect-splits 8").ok();
    host.sh("diff -r all mnt/repos/r/latest");
    assert_eq!(
        host.json("bundle show --repo r --bundle latest")["contributors"].as_array().unwrap().len(),
        2
    );
}

fn a_commit_killed_at_any_step_is_finished_by_a_rerun(backend: Backend) {
    for point in ["locked", "listed", "merged", "decided", "bundle-stored", "labelled", "latest-moved"] {
        let host = host_with_diamond(backend);
        add(&host, "a", &[("f", "1")]);
        assert_eq!(
            commit(&host, "--label stable").failing_at(&format!("commit.{point}"), "kill").run().code,
            None
        );
        assert_eq!(diamond_state(&host), ["committing"]);
        assert_contains(&commit(&host, "").fails(4), "being committed");
        let id = commit(&host, "--label stable --lock-timeout 0s").ok();
        assert_eq!(host.json("bundle list --repo r").as_array().unwrap().len(), 1, "at {point}");
        assert_eq!(
            (host.ok("label get --repo r --label stable"), latest_files(&host)),
            (id.clone(), vec!["f:1".into()])
        );
        assert_contains(&commit(&host, "--lock-timeout 0s").fails(4), &id);
    }
}

fn a_commit_that_was_taken_over_cannot_publish(backend: Backend) {
    let host = host_with_diamond(backend);
    add(&host, "a", &[("f", "1")]);
    let mut stalled = commit(&host, "").pausing_at(&["commit.merged"]).spawn();
    stalled.reach("commit.merged");
    std::thread::sleep(std::time::Duration::from_secs(6));
    assert_contains(&commit(&host, "--lock-timeout 5s").fails(4), "being committed");
    let id = commit(&host, "--lock-timeout 0s").ok();
    stalled.resume("commit.merged").fails(4);
    assert_eq!(host.json("bundle list --repo r")[0]["id"], id);
    assert!(host.json("bundle list --repo r")[1].is_null());
}

fn an_add_exits_zero_only_if_it_is_in_the_bundle(backend: Backend) {
    for (commit_outcome, add_code, files) in [(0, 4, vec!["early:1"]), (4, 0, vec!["early:1", "late:2"])] {
        let host = host_with_diamond(backend);
        add(&host, "a", &[("early", "1")]);
        host.write("b/late", "2");
        let mut late = add_command(&host, "b").pausing_at(&["split.started", "split.done"]).spawn();
        late.reach("split.started");
        let options = if commit_outcome == 0 { "" } else { "--expect-splits 3" };
        let point = if commit_outcome == 0 { "commit.listed" } else { "commit.locked" };
        let mut first = commit(&host, options).pausing_at(&[point]).spawn();
        first.reach(point);
        late.resume("split.started").reach("split.done").resume("split.done");
        let outcome = first.resume(point).wait();
        assert_eq!((outcome.code, late.wait().code), (Some(commit_outcome), Some(add_code)));
        if commit_outcome == 0 {
            assert_contains(&outcome.stderr, &format!("split {} is running, and is left out", late.stdout()));
        } else {
            commit(&host, "").ok();
        }
        assert_eq!(latest_files(&host), files);
    }
}

fn a_rerun_fences_the_earlier_attempt_and_stores_nothing_twice(backend: Backend) {
    let host = host_with_diamond(backend);
    host.write("a/big", random_bytes(1, 4 << 20));
    host.write("a/forgotten", "x");
    let mut first =
        add_command(&host, "a").args(["--split-tag", "x86"]).pausing_at(&["writer.packs-stored"]).spawn();
    let id = first.reach("writer.packs-stored").stdout();
    let killed = add_command(&host, "a").args(["--split", &id]).failing_at("writer.learned", "kill").run();
    assert_eq!((killed.code, split_states(&host)), (None, vec!["running".into()]));
    first.resume("writer.packs-stored");
    assert_contains(&first.fails(4), "taken over");

    host.sh("rm a/forgotten");
    let before = host.store_bytes();
    assert_eq!(add_command(&host.another("b"), "a").args(["--split-id", &id]).ok(), id);
    assert!(host.store_bytes() < before + (64 << 10));
    add_command(&host, "a").args(["--split", &id]).fails(4);
    add_command(&host, "a").args(["--split", "unknown"]).fails(3);
    let files = host.json(&format!("diamond split list files {D} --split {id}"));
    assert_eq!((files.as_array().unwrap().len(), &files[0]["path"]), (1, &"big".into()));
    assert!(files[0]["upload_time_ns"].as_i64().unwrap() > 0);
    let split = &host.json(&format!("diamond split list {D}"))[0];
    assert_eq!((&split["tag"], &split["size"]), (&"x86".into(), &(4 << 20).into()));
}

fn packs_that_a_killed_add_never_indexed_are_reused(backend: Backend) {
    let host = host_with_diamond(backend);
    host.write("a/big", random_bytes(1, 4 << 20));
    let id = add_command(&host, "a").failing_at("writer.packs-stored", "kill").run().stdout;
    let before = host.store_bytes();
    assert!(before > 4 << 20);
    add_command(&host.another("b"), "a").args(["--split", &id]).ok();
    assert!(host.store_bytes() < before + (64 << 10));
    commit(&host, "").ok();
    host.another("c").ok("bundle download --repo r --bundle latest --destination out");
    host.assert_same_tree("a", "out");
}

fn cancel_waits_for_running_splits_and_clean_spends_the_id(backend: Backend) {
    let host = host_with_diamond(backend);
    host.write("a/f", "1");
    let mut running = add_command(&host, "a").pausing_at(&["split.started"]).spawn();
    running.reach("split.started");
    assert_contains(&host.fails(4, &format!("diamond cancel {D} --timeout 0s")), "still running");
    assert_eq!(diamond_state(&host), ["canceling"]);
    add_command(&host, "a").fails(4);
    commit(&host, "").fails(4);
    let mut cancel = host.cmd(&format!("diamond cancel {D}")).spawn();
    running.resume("split.started").fails(4);
    cancel.ok();
    assert_eq!((diamond_state(&host), split_states(&host)), (vec!["canceled".into()], vec!["failed".into()]));
    assert_eq!(host.ok("diamond clean --older-than 1h"), "");
    assert_eq!(host.ok("diamond clean"), "d");
    assert!(diamond_state(&host).is_empty());
    host.fails(4, &format!("diamond initialize {D}"));
    add_command(&host, "a").fails(4);
}

fn a_discarded_split_is_left_out_unless_a_commit_has_taken_it(backend: Backend) {
    let host = host_with_diamond(backend);
    assert_contains(&commit(&host, "").fails(4), "no split that is done");
    let (kept, mistake) = (add(&host, "a", &[("good", "1")]), add(&host, "b", &[("bad", "2")]));
    host.ok(&format!("diamond split discard {D} --split {mistake}"));
    let mut committing = commit(&host, "").pausing_at(&["commit.listed"]).spawn();
    committing.reach("commit.listed");
    let mut late = host
        .cmd(&format!("diamond split discard {D} --split {kept}"))
        .pausing_at(&["split.discarded"])
        .spawn();
    late.reach("split.discarded").resume("split.discarded");
    committing.resume("commit.listed").ok();
    late.fails(4);
    assert_eq!((latest_files(&host), split_states(&host)), (vec!["good:1".into()], vec!["done".into()]));
}

on_both_backends!(
    the_latest_upload_wins_and_each_flag_decides_the_losers_fate,
    sixteen_racing_commits_give_one_bundle,
    eight_adds_and_a_mount_share_one_state_directory,
    a_commit_killed_at_any_step_is_finished_by_a_rerun,
    a_commit_that_was_taken_over_cannot_publish,
    an_add_exits_zero_only_if_it_is_in_the_bundle,
    a_rerun_fences_the_earlier_attempt_and_stores_nothing_twice,
    packs_that_a_killed_add_never_indexed_are_reused,
    cancel_waits_for_running_splits_and_clean_spends_the_id,
    a_discarded_split_is_left_out_unless_a_commit_has_taken_it,
);

#[test]
fn an_interrupted_add_marks_its_split_failed() {
    let host = host_with_diamond(Backend::Local);
    host.write("a/f", "1");
    let mut add = add_command(&host, "a").pausing_at(&["writer.learned"]).spawn();
    add.reach("writer.learned").signal(Signal::INT);
    assert_contains(&add.resume("writer.learned").fails(1), "interrupted");
    assert_eq!(split_states(&host), ["failed"]);
}

#[test]
fn a_late_finisher_does_not_move_a_label_back() {
    let host = host_with_diamond(Backend::Local);
    add(&host, "a", &[("f", "1")]);
    commit(&host, "--label stable").failing_at("commit.decided", "error").fails(1);
    let newer = host.ok("bundle upload --repo r --path a -m newer --label stable");
    assert_contains(&commit(&host, "").run().stderr, "label stable was moved meanwhile");
    assert_eq!(host.ok("label get --repo r --label stable"), newer);
    assert_eq!(
        (host.json("bundle show --repo r --bundle latest")["id"].clone(), diamond_state(&host)),
        (newer.into(), vec!["done".into()])
    );
}

#[test]
fn a_writer_needs_no_right_to_delete_and_a_reader_none_to_write() {
    let host = host_with_diamond(Backend::Local);
    host.write("a/f", "1");
    add_command(&host, "a").env("FACETFS_STORE_FAULT", "no-delete").ok();
    commit(&host, "--label stable").env("FACETFS_STORE_FAULT", "no-delete").ok();
    host.cmd("diamond clean").env("FACETFS_STORE_FAULT", "no-delete").fails(1);
    let reader = host.another("reader");
    let _mount = crate::support::Mount::start(
        &reader,
        "mnt",
        reader.cmd("mount --foreground mnt").env("FACETFS_STORE_FAULT", "read-only"),
    );
    assert_eq!(host.read("mnt/repos/r/labels/stable/f"), "1");
    assert_contains(&host.script("mkdir mnt/repos/new").fails(1), "Permission denied");
}

#[test]
fn a_list_of_files_reads_the_same_however_it_was_saved() {
    let host = host_with_diamond(Backend::Local);
    ["a/é", "a/dir/x", "a/sub/y", "a/sub/not", "a/not"].iter().for_each(|path| drop(host.write(path, "1")));
    let windows = "\u{feff}é\r\n\r\n./dir/\r\nsub/y \r\n";
    for list in [
        b"\xc3\xa9\ndir\nsub/y".to_vec(),
        windows.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        host.write("list", list);
        let id = add_command(&host, "a").args(["--files", "list"]).ok();
        let files = host.json(&format!("diamond split list files {D} --split {id}"));
        assert_eq!(
            files.as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap()).collect::<Vec<_>>(),
            ["dir/x", "sub/y", "é"]
        );
    }
    for (list, code, cause) in [
        ("é\n../list\n", 2, "line 2: \"../list\" leads outside"),
        ("gone\n", 3, "line 1"),
        ("\n", 2, "lists no path"),
    ] {
        host.write("list", list);
        assert_contains(&add_command(&host, "a").args(["--files", "list"]).fails(code), cause);
    }
}

#[test]
fn link_counts_are_right_after_a_merge_breaks_a_group() {
    let host = host_with_diamond(Backend::Local);
    host.sh("mkdir -p a/sub b; echo 1 > a/x; ln a/x a/y; ln a/x a/sub/z; echo 2 > b/x; ln b/x b/w");
    add_command(&host, "a").ok();
    add_command(&host, "b").ok();
    commit(&host, "--ignore-conflicts").ok();
    let _mount = host.mount("mnt", "");
    host.sh("cd mnt/repos/r/latest; [ x -ef w ]; [ y -ef sub/z ]; [ ! x -ef y ]");
    assert_eq!(host.sh("cd mnt/repos/r/latest; stat -c %h x w y sub/z"), "2\n2\n2\n2");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_commit_on_a_slow_store_is_not_starved_by_its_own_renewals() {
    let host = host_with_diamond(Backend::S3);
    host.write("src/file", "");
    host.ok(&format!("diamond add {D} --path src"));
    host.sh("curl -sSf --noproxy '*' $AWS_ENDPOINT/_delay/0.1/$(echo $FACETFS_STORE | cut -d/ -f3)");
    host.ok(&format!("diamond commit {D} -m slow --lock-timeout 0s"));
}
