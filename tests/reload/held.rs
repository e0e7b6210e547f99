//! What the kernel holds is the same after a reload.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::Advice;

use super::{LATEST, mounted_split, new_host, reload, upload};
use crate::core::{D, DIAMOND, SPLITS, make_rich_tree, start_split};
use crate::support::{Mapping, assert_contains, errno_of, random_bytes, wait_until};

/// Not from the page cache.
fn bytes_of(file: &File) -> Vec<u8> {
    rustix::fs::fadvise(file, 0, None, Advice::DontNeed).unwrap();
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

fn open_to_edit(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

#[test]
fn a_running_split_keeps_every_kind_of_entry_and_its_inode_numbers() {
    let (host, mount) = mounted_split();
    make_rich_tree(&host, "src");
    host.sh("cp -a src/. s/");
    let describe = "find mnt/ -print0 | sort -z | xargs -0 stat --cached=never -c '%n %i %f %h %s %y %z'";
    let before = host.sh(describe);
    reload(&host, &mount);
    reload(&host, &mount);
    assert_eq!(host.sh(describe), before);
    host.sh(&format!("mkdir {SPLITS}/other; facetfs seal {SPLITS}/other; facetfs seal s"));
    host.assert_same_tree("src", &format!("{SPLITS}/s"));
    mount.unmount();
    let _mount = host.mount("mnt", "");
    host.assert_same_tree("src", &format!("{SPLITS}/s"));
}

#[test]
fn open_files_stay_writable_with_or_without_a_name_and_a_crash_afterwards_loses_nothing() {
    let host = new_host();
    let mut edited = random_bytes(1, 300_000);
    host.write("src/edited", &edited);
    host.write("src/unlinked", &edited);
    upload(&host, "src");
    host.ok(&format!("diamond initialize {D} --base latest"));
    let mount = host.mount("mnt", "");
    start_split(&host);
    let files =
        ["edited", "unlinked", "new", "new-unlinked"].map(|name| open_to_edit(&host.path("s").join(name)));
    host.sh("rm s/unlinked s/new-unlinked");
    let mut new = vec![0; 1200];
    for (offset, byte) in [(1000, 1), (1050, 2), (1100, 3)] {
        files.iter().for_each(|file| file.write_all_at(&[byte; 100], offset as u64).unwrap());
        edited[offset..][..100].fill(byte);
        new[offset..][..100].fill(byte);
        reload(&host, &mount);
    }
    assert!(files.each_ref().map(bytes_of) == [&edited, &edited, &new, &new].map(Vec::clone));
    assert_contains(&host.fails(4, "seal s"), "still open for writing");
    drop(files);
    wait_until("the unlinked files are gone", || {
        host.sh("find state -path '*/staging/*' -type f").lines().count() <= 2
    });
    let _mount = mount.crash_and(|| host.mount("mnt", ""));
    host.ok("commit s -m test");
    assert_eq!(host.list(LATEST), ["edited", "new"]);
    assert!(["edited", "new"].map(|name| fs::read(host.path(LATEST).join(name)).unwrap()) == [edited, new]);
}

#[test]
fn dirty_pages_reach_the_new_daemon() {
    let (host, mount) = mounted_split();
    host.sh("truncate -s 8192 s/file");
    let mut mapping = Mapping::of(&host.path("s/file")).unwrap();
    mapping.write(0, b"before").unwrap();
    reload(&host, &mount);
    mapping.write(4096, b"after").unwrap();
    let mut expected = vec![0; 8192];
    expected[..6].copy_from_slice(b"before");
    expected[4096..4101].copy_from_slice(b"after");
    // The daemon must know that the file may be mapped, to ask for the pages first.
    let digest = host.sh("getfattr --only-values -n user.facetfs.blake3 s/file");
    assert_eq!(digest, blake3::hash(&expected).to_string());
    drop(mapping);
    host.ok("commit s -m test");
    assert_eq!(fs::read(host.path(LATEST).join("file")).unwrap(), expected);
}

#[test]
fn sealed_and_discarded_splits_that_are_still_held_stay_as_they_were() {
    let (host, mount) = mounted_split();
    host.sh(&format!("mkdir s/dir {SPLITS}/void; echo -n sealed > s/dir/file"));
    let (dir, mut scratch) = (File::open(host.path("s/dir")).unwrap(), open_to_edit(&host.path("s/scratch")));
    let mut orphan = open_to_edit(&host.path(format!("{SPLITS}/void/orphan")));
    scratch.write_all(b"one").and_then(|()| orphan.write_all(b"one")).unwrap();
    host.sh(&format!(
        "rm s/scratch {SPLITS}/void/orphan; facetfs seal s; facetfs diamond split discard {D} --split void"
    ));
    reload(&host, &mount);
    for file in [&mut scratch, &mut orphan] {
        file.write_all(b" two").unwrap();
        assert_eq!(bytes_of(file), b"one two");
    }
    let file = rustix::fs::openat(&dir, "file", rustix::fs::OFlags::CLOEXEC, 0.into()).unwrap();
    assert_eq!(bytes_of(&file.into()), b"sealed");
    assert_eq!(errno_of(fs::write(host.path("s/dir/late"), "")), Some(libc::EROFS));
    assert_eq!(mount.stats()["unsealed_splits"], serde_json::json!([]));
    host.ok(&format!("commit {DIAMOND} -m test"));
    assert_eq!(host.read(format!("{LATEST}/dir/file")), "sealed");
}

#[test]
fn inodes_that_their_paths_no_longer_lead_to_keep_their_bytes() {
    for flags in ["", "--read-only"] {
        let host = new_host();
        host.sh(&format!("mkdir -p one/dir two/dir; echo -n 1 > one/dir/file; echo -n 2 > two/dir/file; facetfs diamond initialize {D}"));
        let first = upload(&host, "one");
        let mount = host.mount("mnt", flags);
        let below_label = host.mount("sub", &format!("{flags} --subdir repos/r/latest"));
        let summary = format!("{DIAMOND}/diamond.yaml");
        let (old_text, text) = (host.read(&summary), File::open(host.path(&summary)).unwrap());
        let dir = File::open(host.path(format!("{LATEST}/dir"))).unwrap();
        host.ok("bundle upload --repo r -m test --path two");
        host.ok(&format!("diamond cancel {D}"));
        host.ok(&format!("bundle delete --repo r --bundle {first}"));
        reload(&host, &mount);
        reload(&host, &below_label);
        let file = rustix::fs::openat(&dir, "file", rustix::fs::OFlags::CLOEXEC, 0.into()).unwrap();
        assert_eq!(io::read_to_string(File::from(file)).unwrap(), "1");
        assert_eq!(bytes_of(&text), old_text.as_bytes());
        assert_ne!(host.read(&summary), old_text);
        assert_eq!([host.read(format!("{LATEST}/dir/file")), host.read("sub/dir/file")], ["2", "1"]);
    }
}

#[test]
fn a_file_that_is_open_through_passthrough_can_be_read_and_opened_again() {
    let host = new_host();
    let bytes = random_bytes(1, 3 << 20);
    host.write("src/large", &bytes);
    upload(&host, "src");
    let (mount, path) = (host.mount("mnt", ""), host.path(LATEST).join("large"));
    host.cmd("prefetch").arg(&path).ok();
    let before = File::open(&path).unwrap();
    let expected = u64::from(mount.stats()["passthrough"] == true);
    assert_eq!(mount.stats()["passthrough_opens"], expected);
    reload(&host, &mount);
    let after = File::open(&path).unwrap();
    assert!(bytes_of(&before) == bytes && bytes_of(&after) == bytes);
    drop((before, after));
    wait_until("a new open has a backing file of its own", || {
        assert!(fs::read(&path).unwrap() == bytes);
        mount.stats()["passthrough_opens"] == expected
    });
}

#[test]
#[ignore = "needs fsx: make test-all"]
fn ten_reloads_under_fsx_and_a_looping_tar_cause_no_error() {
    let (host, mount) = mounted_split();
    host.sh("mkdir -p src/{a,b,c}; for n in {1..60}; do seq $((n * 200)) | tee src/{a,b,c}/$n > /dev/null; done; seq 400000 > src/large");
    upload(&host, "src");
    let weights = "close_open = 1\nread = 10\nwrite = 10\nmapread = 10\nmapwrite = 10\ninvalidate = 1\ntruncate = 5\n\
        fsync = 0.05\nposix_fallocate = 1\npunch_hole = 1\nsendfile = 1\ncopy_file_range = 1";
    host.write("fsx.toml", format!("nomsyncafterwrite = true\n[weights]\n{weights}\n"));
    let in_a_loop =
        |work: &str| host.script(&format!("until [ -e stop ]; do {work}; echo round; done")).spawn();
    let mut loops = [
        in_a_loop(
            "fsx -f fsx.toml -N 1000 -S $RANDOM -P . s/fsx > fsx.log 2>&1 || { tail -40 fsx.log; exit 1; }",
        ),
        in_a_loop(&format!(
            "rm -rf s/tree; mkdir s/tree; tar -C {LATEST}/ -c . | tar -C s/tree -x; diff -r src s/tree"
        )),
    ];
    wait_until("both are at work", || host.path("s/fsx").exists() && host.path("s/tree").exists());
    for _ in 0..10 {
        let before = mount.stats()["fuse_requests"]["write"].as_u64().unwrap_or(0);
        wait_until("this daemon has taken writes", || {
            mount.stats()["fuse_requests"]["write"].as_u64() > Some(before + 100)
                || loops.iter_mut().any(|one| one.has_ended())
        });
        reload(&host, &mount);
    }
    host.write("stop", "");
    for mut one in loops {
        assert_contains(&one.ok(), "round");
        assert_eq!(one.stderr(), "");
    }
    assert!(!mount.log().contains("error"), "{}", mount.log());
    host.sh("cp s/fsx fsx.expected; facetfs commit s -m test");
    let _reader = host.another("reader").mount("reader", "--read-only");
    host.sh("diff -r src reader/repos/r/latest/tree; cmp fsx.expected reader/repos/r/latest/fsx");
}
