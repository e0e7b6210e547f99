//! Inside a split, a program should not be able to tell facetfs from ext4.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags, SeekFrom};

use super::start_split;
use crate::support::{Host, Mount, assert_contains, wait_until};

fn mounted_split(arguments: &str) -> (Mount, Host) {
    let host = Host::local();
    let mount = host.mount("mnt", arguments);
    start_split(&host);
    (mount, host)
}

#[test]
fn holes_and_blocks_are_truthful_staged_uploaded_and_committed() {
    let (mount, host) = mounted_split("");
    let file = File::create(host.path("s/sparse")).unwrap();
    file.write_all_at(&[1; 8192], 1 << 20).and_then(|()| file.set_len(1 << 30)).unwrap();
    drop(file);
    let check = |path: &str| {
        let file = File::open(host.path(path)).unwrap();
        let seek = |to| rustix::fs::seek(&file, to).ok();
        let found = [
            seek(SeekFrom::Hole(0)),
            seek(SeekFrom::Data(0)),
            seek(SeekFrom::Hole(1 << 20)),
            seek(SeekFrom::Data(2 << 20)),
        ];
        assert_eq!(found, [Some(0), Some(1 << 20), Some((1 << 20) + 8192), None], "{path}");
        assert_eq!(file.metadata().unwrap().blocks(), 16, "{path}");
    };
    check("s/sparse");
    wait_until("it is uploaded", || mount.stats()["waiting_files"] == 0);
    check("s/sparse");
    let allocated = File::create(host.path("s/allocated")).unwrap();
    rustix::fs::fallocate(&allocated, FallocateFlags::KEEP_SIZE, 0, 1 << 20).unwrap();
    assert_eq!((allocated.metadata().unwrap().len(), allocated.metadata().unwrap().blocks()), (0, 2048));
    drop(allocated);
    host.ok("commit s -m test");
    check("mnt/repos/r/latest/sparse");
    assert!(host.store_bytes() < 64 << 10);
}

#[test]
fn a_temporary_file_can_be_linked_and_an_unlinked_one_does_not_block_a_seal() {
    let (_mount, host) = mounted_split("");
    let temporary = || {
        File::from(
            rustix::fs::open(host.path("s"), OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RWXU)
                .unwrap(),
        )
    };
    let (linked, anonymous) = (temporary(), temporary());
    linked.write_all_at(b"kept", 0).unwrap();
    let by_descriptor = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&linked));
    rustix::fs::linkat(CWD, by_descriptor, CWD, host.path("s/named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(linked);
    anonymous.write_all_at(b"scratch", 0).unwrap();
    host.ok("commit s -m test");
    anonymous.write_all_at(b"S", 0).unwrap();
    assert_eq!(std::io::read_to_string(&anonymous).unwrap(), "Scratch");
    assert_eq!(
        (host.list("mnt/repos/r/latest"), host.read("mnt/repos/r/latest/named")),
        (vec!["named".into()], "kept".into())
    );
}

#[test]
fn a_listing_sees_each_lasting_entry_once_while_others_go() {
    let (_mount, host) = mounted_split("");
    host.sh("touch s/{keep,drop}{1..1500}");
    let mut dir = rustix::fs::Dir::new(File::open(host.path("s")).unwrap()).unwrap();
    for pass in 0..2 {
        let mut seen = Vec::new();
        for (count, entry) in dir.by_ref().enumerate() {
            seen.push(entry.unwrap().file_name().to_str().unwrap().to_owned());
            if pass == 0 && count < 1500 {
                fs::remove_file(host.path(format!("s/drop{}", count + 1))).unwrap();
            }
        }
        assert_eq!(seen.iter().collect::<BTreeSet<_>>().len(), seen.len());
        assert_eq!(seen.iter().filter(|name| name.starts_with("keep")).count(), 1500);
        assert!(pass == 0 || seen.len() == 1502);
        dir.rewind();
    }
}

#[test]
fn mappings_locks_sockets_and_programs_work_and_reading_changes_no_time() {
    let (_mount, host) = mounted_split("");
    host.sh(r#"cd s; python3 - <<'END'
import mmap, os, socket
descriptor = os.open("mapped", os.O_RDWR | os.O_CREAT)
os.ftruncate(descriptor, 8192)
mapping = mmap.mmap(descriptor, 8192)
os.close(descriptor)
mapping[4096:4101] = b"dirty"
listener = socket.socket(socket.AF_UNIX)
listener.bind("socket")
listener.listen()
socket.socket(socket.AF_UNIX).connect("socket")
END
        cp /bin/echo .; ./echo runs > ran; if flock ran flock -n ran true; then exit 1; fi
        before=$(stat -c '%x %y %z' ran .); cat ran; ls; [ "$before" = "$(stat -c '%x %y %z' ran .)" ]
        facetfs commit . -m test"#);
    assert_eq!(
        host.sh("cd mnt/repos/r/latest; tr -d '\\0' < mapped; ./echo; cat ran; stat -c %F socket"),
        "dirty\nruns\nsocket"
    );
    assert_contains(&host.sh("findmnt -no OPTIONS mnt"), "nosuid,nodev");
}

#[test]
fn acls_are_inherited_and_follow_the_mode_as_on_the_hosts_file_system() {
    let (_mount, host) = mounted_split("");
    let script = "umask 077; mkdir d; setfacl -d -m u:7:rwx,o::r d; touch d/f; mkdir d/e; mkfifo d/p; ln -s f d/l; chmod 640 d/f
        touch plain; setfacl -m g:9:rw plain; chmod g-w plain; touch simple; setfacl -m u::rwx,o::r simple; setfacl -k d/e
        chmod g+s d; mkdir d/inherits; getfacl -n d d/{f,e,p,inherits} plain simple; ls -ln plain simple | cut -c1-11";
    assert_eq!(host.sh(&format!("cd s; {script}")), host.sh(&format!("mkdir plain; cd plain; {script}")));
}

#[test]
#[ignore = "needs sqlite3 and cargo: make test-all"]
fn everyday_tools_work_in_a_split() {
    let (_mount, host) = mounted_split("");
    let toolchain = ["CARGO_HOME", "RUSTUP_HOME"].map(|name| (name, std::env::var(name).unwrap()));
    let script = r#"cp -a "$SOURCES" origin; git -C origin init -q; git -C origin add .
        git -C origin -c user.name=Test -c user.email=test@example.com commit -qm sources
        cd s; git clone -q --no-local "$OLDPWD/origin" clone
        git -C clone gc -q; git -C clone fsck --strict; [ -z "$(git -C clone status --porcelain)" ]
        mkdir untarred; tar -C "$OLDPWD" --format=posix -cf "$OLDPWD/t.tar" origin; tar -C untarred -xf "$OLDPWD/t.tar"; tar -C untarred -df "$OLDPWD/t.tar"
        rsync -a "$OLDPWD/origin/" synced; [ -z "$(rsync -ai "$OLDPWD/origin/" synced)" ]
        cargo new -q --vcs none hello; (cd hello; cargo build -q --offline; target/debug/hello)
        sqlite3 db 'pragma journal_mode=wal; create table t(n)'
        for writer in 1 2 3; do (echo .timeout 60000; seq -f 'insert into t values(%g);' 40) | sqlite3 db & done; wait
        facetfs commit . -m tools > /dev/null; cd "$OLDPWD"; cp -a mnt/repos/r/latest/. out
        git -C out/clone fsck --strict; sqlite3 out/db 'pragma integrity_check; select count(*) from t'"#;
    let command =
        toolchain.iter().fold(host.script(script), |command, (name, value)| command.env(name, value));
    assert_eq!(
        command.env("SOURCES", concat!(env!("CARGO_MANIFEST_DIR"), "/src")).ok(),
        "Hello, world!\nwal\nok\n120"
    );
}

#[test]
#[ignore = "needs root and pjdfstest: make test-all"]
fn every_pjdfstest_case_that_passes_on_the_host_passes_in_a_split() {
    let (_mount, host) = mounted_split("--allow-other");
    let features = "posix_fallocate = {}\nrename_ctime = {}\nutime_now = {}\nutimensat = {}";
    let users = r#"[["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]"#;
    host.write(
        "pjdfstest.toml",
        format!("[features]\n{features}\n[settings]\nnaptime = 0.02\n[dummy_auth]\nentries = {users}\n"),
    );
    host.sh("mkdir plain");
    let [on_host, in_split] = ["plain", "s/"].map(|dir| {
        // Both at one short path, because some cases fail by the length of theirs.
        let script = format!("mount --bind {dir} /mnt; NO_COLOR=1 pjdfstest -c pjdfstest.toml -p /mnt");
        let report = host.contained_script(&script).run().stdout;
        println!("{dir}: {}", report.lines().last().unwrap_or_default());
        report
            .lines()
            .filter_map(|line| line.strip_suffix(" ok"))
            .map(|case| case.trim().to_owned())
            .collect::<BTreeSet<_>>()
    });
    assert!(on_host.len() > 300, "only {} cases passed on the host", on_host.len());
    // pjdfstest skips this one on any FUSE file system, whose limit glibc cannot tell it. See the next test.
    assert_eq!(
        on_host.difference(&in_split).filter(|case| *case != "link::link_count_max").collect::<Vec<_>>(),
        Vec::<&String>::new()
    );
}

#[test]
#[ignore = "long: make test-all"]
fn a_file_takes_as_many_links_as_on_ext4() {
    let (_mount, host) = mounted_split("");
    let first = host.write("s/0", "");
    let refused = (1..70_000).find_map(|count| {
        Some((count, fs::hard_link(&first, host.path(format!("s/{count}"))).err()?.raw_os_error()))
    });
    assert_eq!(refused, Some((65_000, Some(libc::EMLINK))));
}

#[test]
#[ignore = "needs fsx: make test-all"]
fn fsx_finds_nothing_in_a_hundred_thousand_operations() {
    let (_mount, host) = mounted_split("");
    let weights = "close_open = 1\nread = 10\nwrite = 10\nmapread = 10\nmapwrite = 10\ninvalidate = 1\ntruncate = 5\nfsync = 0.05\n\
        posix_fallocate = 1\npunch_hole = 1\nsendfile = 1\ncopy_file_range = 1";
    host.write("fsx.toml", format!("nomsyncafterwrite = true\n[weights]\n{weights}\n"));
    assert_contains(&host.sh("fsx -f fsx.toml -N 100000 -S 1 -P . s/file 2>&1"), "A-OK");
}
