//! Common work takes few of the kernel's requests, and gets the right bytes all the same.

use super::*;

const FILES: u64 = 400;

fn requests(mount: &Mount, kind: &str) -> u64 {
    mount.stats()["fuse_requests"][kind].as_u64().unwrap_or(0)
}

fn all_requests(mount: &Mount) -> u64 {
    mount.stats()["fuse_requests"].as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum()
}

/// A bundle of small files, among which are some that cannot be pushed.
fn host_with_small_files() -> Host {
    let host = new_host();
    for number in 0..FILES {
        write_random(&host, &format!("src/{number:03}"), number, 1 + number * 97);
    }
    write_random(&host, "src/100-large", FILES, MIB / 4);
    host.sh("cd src; touch 150-empty; mkdir 200-dir; ln -s 001 250-symlink; ln 002 300-link");
    upload(&host, "src");
    host
}

fn mount_with_warm_cache(host: &Host) -> Mount {
    let mount = host.mount("mnt", "--read-only");
    host.sh(&format!("diff -r src {LATEST}/"));
    mount.unmount();
    host.mount("mnt", "--read-only")
}

#[test]
fn small_files_are_pushed_ahead_of_a_program_that_reads_them_in_order() {
    let host = host_with_small_files();
    let mount = mount_with_warm_cache(&host);
    host.sh(&format!("mkdir copy; tar -C {LATEST}/ -c . | tar -C copy -x; diff -r src copy"));
    assert_at_most(requests(&mount, "read"), FILES / 8, "reads");
}

#[test]
fn nothing_is_pushed_for_reads_out_of_order_or_by_several_programs() {
    let host = host_with_small_files();
    let mount = mount_with_warm_cache(&host);
    host.sh(&format!("cd {LATEST}/; ls -l; cat {{399..200}} >/dev/null"));
    host.sh(&format!("cd {LATEST}/; for f in 0??; do cat $f >/dev/null; done"));
    assert_eq!(requests(&mount, "read"), 300);
}

#[test]
fn pushing_fetches_nothing() {
    let host = host_with_small_files();
    let mount = host.mount("mnt", "--read-only");
    host.sh(&format!("cd {LATEST}/; ls -l; cmp 000 $OLDPWD/src/000"));
    let fetched = counter(&mount, "store_read_bytes");
    host.sh(&format!("cd {LATEST}/; cat 001 002 003 >/dev/null"));
    assert_eq!(counter(&mount, "store_read_bytes"), fetched);
    host.sh(&format!("diff -r src {LATEST}/"));
}

#[test]
fn programs_that_read_one_directory_at_once_all_get_its_bytes() {
    let host = host_with_small_files();
    let _mount = mount_with_warm_cache(&host);
    let sums = host.sh(&format!(
        "sum() {{ (cd $1; cat ??? | md5sum); }}; sum src; for i in {{1..6}}; do sum {LATEST}/ & done; wait"
    ));
    assert_eq!(sums.lines().collect::<Vec<_>>(), [sums.lines().next().unwrap(); 7]);
}

#[test]
fn a_missing_name_is_asked_for_once() {
    let host = host_with_small_files();
    let mount = mount_with_split(&host, "");
    host.sh(&format!(
        "for d in {LATEST} s; do (cd -P $d; for i in {{1..500}}; do test ! -e none; done); done"
    ));
    assert_at_most(requests(&mount, "lookup"), 100, "lookups");
    host.sh("echo now > s/none; test -s s/none");
}

#[test]
fn a_writable_mount_is_asked_only_to_open_and_release_a_small_file() {
    let host = host_with_small_files();
    mount_with_warm_cache(&host).unmount();
    let mount = host.mount("mnt", "");
    host.sh(&format!("for pass in 1 2; do diff -r src {LATEST}/; done"));
    let others = all_requests(&mount) - requests(&mount, "open") - requests(&mount, "release");
    assert_at_most(others, FILES / 4, "other requests");
}

#[test]
fn a_copy_into_a_split_takes_at_most_eight_requests_for_a_small_file() {
    let host = host_with_small_files();
    let mount = mount_with_split(&host, "");
    host.sh("cp -a src/. s/");
    assert_at_most(all_requests(&mount), 8 * FILES + 200, "requests");
    assert_commits_as(&host, "src");
}

#[test]
fn a_walk_through_a_tree_takes_one_read_for_a_small_directory() {
    const DIRS: u64 = 40;
    let host = new_host();
    for number in 0..FILES {
        write_random(&host, &format!("src/{}/{number}", number % DIRS), number, 100);
    }
    upload(&host, "src");
    let mount = mount_with_warm_cache(&host);
    host.sh(&format!("mkdir copy; tar -C {LATEST}/ -c . | tar -C copy -x; diff -r src copy"));
    assert_at_most(requests(&mount, "read"), DIRS + DIRS / 2, "reads");
}
