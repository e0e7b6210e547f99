//! Other people's programs in a split, and what the store holds after them.

use super::*;

/// Each of stress-ng's stressors of files, with its number of operations and its options. One
/// operation of a few of them is very long, so they have a time limit too.
///
/// Left out are those that need an ioctl (chattr, fiemap, file-ioctl, inode-flags, verity), and those that
/// never touch the directory they are given (bind-mount, binderfs, dup, eventfd, getdent, handle, io,
/// procfs, rawdev).
const STRESSORS: &[(&str, u32, &str)] = &[
    ("access", 200, ""),
    ("aio", 500, ""),
    ("aiol", 500, ""),
    ("chdir", 4, "--chdir-dirs 200"),
    ("chmod", 50, ""),
    ("chown", 200, ""),
    ("copy-file", 50, "--copy-file-bytes 128M"),
    ("dentry", 1000, "--dentries 200"),
    ("dir", 1000, "--dir-dirs 200"),
    ("dirdeep", 200, "--dirdeep-inodes 1000"),
    ("dirmany", 1000, ""),
    ("dnotify", 10, ""),
    ("fallocate", 4, "--fallocate-bytes 8M"),
    ("fanotify", 200, ""),
    ("fcntl", 200, ""),
    ("filename", 500, ""),
    ("flock", 1000, ""),
    ("fpunch", 1, ""),
    ("fsize", 10, ""),
    ("fstat", 50, "--fstat-dir ."),
    ("hdd", 500, "--hdd-bytes 8M --hdd-opts wr-rnd,rd-rnd"),
    ("inotify", 4, ""),
    ("io-uring", 500, ""),
    ("iomix", 1000, "--iomix-bytes 8M"),
    ("ioprio", 50, ""),
    ("lease", 200, ""),
    ("link", 2, ""),
    ("locka", 1000, ""),
    ("lockf", 1000, ""),
    ("lockofd", 1000, ""),
    ("mknod", 200, ""),
    ("mmap", 4, "--mmap-file --mmap-bytes 2M"),
    ("msync", 100, "--msync-bytes 2M"),
    ("open", 500, "--open-max 200"),
    ("readahead", 500, "--readahead-bytes 8M"),
    ("rename", 1000, ""),
    ("revio", 500, "--revio-bytes 8M"),
    ("seek", 500, "--seek-size 8M --seek-punch"),
    ("symlink", 1, ""),
    ("sync-file", 10, "--sync-file-bytes 8M"),
    ("touch", 1000, ""),
    ("utime", 500, ""),
    ("xattr", 4, ""),
];

#[test]
#[ignore = "needs root and stress-ng: make test-all"]
fn every_stressor_that_passes_on_the_host_passes_in_a_split() {
    let host = new_host();
    write_random(&host, "src/kept", 1, MIB);
    base_on_src(&host);
    let mount = mount_with_split(&host, "--allow-other");
    host.sh("mkdir -m 777 plain s/work");
    let stress = |dir: &str, (name, operations, options): (&str, u32, &str)| {
        let script = format!(
            "cd {dir}; stress-ng --{name} 2 --{name}-ops {operations} {options} --verify --timeout 8 --temp-path . 2>&1"
        );
        // As root, iomix drops the caches of the whole host.
        host.script_by(if name == "iomix" { 4001 } else { 0 }, &script).run()
    };
    let mut failures = Vec::new();
    for &stressor in STRESSORS {
        let in_split = stress("s/work", stressor);
        if in_split.code != Some(0) && stress("plain", stressor).code == Some(0) {
            failures.push(format!("{}:\n{}", stressor.0, in_split.stdout));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert_eq!(mount.stats()["last_error"], serde_json::Value::Null);
    // Told to keep their files, these leave something to commit. The xattr stressor would leave more
    // attributes than the copy on ext4 can hold.
    for &(name, operations, options) in STRESSORS {
        if ["dirmany", "fallocate", "hdd", "mknod", "revio", "seek"].contains(&name) {
            let kept = stress("s/work", (name, operations, &format!("{options} --keep-files")));
            assert_eq!(kept.code, Some(0), "{}", kept.stdout);
        }
    }
    host.sh("cp -a s/. before; facetfs commit s -m test");
    assert!(!host.list("before/work").is_empty());
    let _reader = mount_new_reader(&host);
    host.assert_same_tree("before", "reader/repos/r/latest");
}

fn assert_fio_verifies(engine: &str) {
    let host = new_host();
    write_random(&host, "src/base", 1, 32 * MIB);
    base_on_src(&host);
    let mount = mount_with_split(&host, "");
    // A quarter of each file is written, so the base's file stays a mix of stored and new bytes. The seed
    // and a pattern made of offsets give the same bytes in both directories.
    for dir in ["s", "src"] {
        let report = host.sh(&format!(
            "fio --directory={dir}/ --ioengine={engine} --iodepth=16 --rw=randwrite --bsrange=4k-128k \
            --size=32M --io_size=8M --randseed=1 --verify=pattern --verify_pattern=%o --verify_state_save=0 \
            --name=base --filename=base --name=allocated --filename=allocated \
            --name=sparse --filename=sparse --fallocate=truncate"
        ));
        assert_eq!(report.matches("err= 0").count(), 3, "{report}");
    }
    let _mount = mount.crash_and(|| host.mount("mnt", ""));
    host.sh("diff -r src s/");
    assert_commits_as(&host, "src");
}

#[test]
#[ignore = "needs fio: make test-all"]
fn what_fio_writes_with_libaio_reaches_the_bundle() {
    assert_fio_verifies("libaio --direct=1");
}

#[test]
#[ignore = "needs fio: make test-all"]
fn what_fio_writes_with_io_uring_reaches_the_bundle() {
    assert_fio_verifies("io_uring");
}

#[test]
#[ignore = "needs fio: make test-all"]
fn what_fio_writes_with_mmap_reaches_the_bundle() {
    assert_fio_verifies("mmap");
}

#[test]
#[ignore = "needs root, debootstrap and the host's Debian mirror: make test-all"]
fn a_debian_root_made_in_a_split_equals_one_made_on_the_disk() {
    let host = new_host();
    host.debootstrap("--make-tarball=$PWD/packages.tgz", "download").ok();
    let _mount = mount_with_split(&host, "--dev --suid");
    let roots =
        ["plain", "s/root"].map(|target| host.debootstrap("--unpack-tarball=$PWD/packages.tgz", target));
    for mut root in roots {
        root.ok();
    }
    assert_eq!(
        host.sh("chroot s/root dpkg --audit; chroot s/root sh -c 'echo runs > /dev/null; echo runs'"),
        "runs"
    );
    host.ok("commit s -m test");
    let _reader = mount_new_reader(&host);
    // ldconfig's cache holds inode numbers and times.
    let differences = host.sh(
        "rsync -rlpgoDHAXnci --delete --exclude=/var/log/*.log --exclude=/var/cache/ldconfig/aux-cache plain/ reader/repos/r/latest/root/",
    );
    assert_eq!(differences, "");
}
