//! What came before a seal does not spoil it, and the seal spoils nothing that is still in use.

use std::fs;
use std::io::Read;

use super::edit::{Edit, assert_same_bytes};
use super::*;
use crate::core::DIAMOND;
use crate::support::{assert_contains, errno_of};

const LARGEST_FILE: u64 = (16 << 40) - 4096;

#[test]
fn calls_refused_as_too_large_change_nothing() {
    let host = new_host();
    host.write("src/small", "text");
    host.write("src/untouched", "text");
    write_random(&host, "src/big", 1, 2 * MIB);
    base_on_src(&host);
    let _mount = mount_with_split(&host, "");
    host.sh("echo new | tee {src,s}/new");
    for name in ["small", "big", "new"] {
        for edit in [
            Edit::Truncate { size: LARGEST_FILE + 1 },
            Edit::Write { offset: LARGEST_FILE, len: 1 },
            Edit::Allocate { offset: LARGEST_FILE, len: 4096 },
        ] {
            assert_eq!(
                errno_of(edit.apply(&host.path("s").join(name))),
                Some(libc::EFBIG),
                "{edit:?} in {name}"
            );
        }
    }
    // With no descriptor, so that no open or close sets things right.
    for name in ["untouched", "big"] {
        let by_path = format!("import os; os.truncate('s/{name}', 1 << 62)");
        assert_contains(&host.program("python3").args(["-c", &by_path]).fails(1), "File too large");
    }
    assert_commits_as(&host, "src");
}

#[test]
fn a_file_that_was_huge_for_a_moment_seals_as_what_is_left() {
    let host = new_host();
    write_random(&host, "src/file", 1, MIB);
    base_on_src(&host);
    let _mount = mount_with_split(&host, "");
    Edit::Truncate { size: LARGEST_FILE }.apply(&host.path("s/file")).unwrap();
    Edit::Write { offset: 1 << 40, len: 10 }.apply(&host.path("s/file")).unwrap();
    Edit::Truncate { size: MIB + 10 }.apply_to_both(&host, "file");
    assert_commits_as(&host, "src");
}

#[test]
fn files_that_lost_their_names_while_open_outlive_the_seal() {
    let host = new_host();
    write_random(&host, "src/base", 1, 2 * MIB);
    write_random(&host, "src/edited", 2, 2 * MIB);
    base_on_src(&host);
    let mount = mount_with_split(&host, "");
    host.sh("seq 100000 | tee {src,s}/uploaded > /dev/null");
    wait_for_uploads(&mount);
    host.sh("echo staged | tee {src,s}/{staged,replaced}; echo more | tee -a {src,s}/edited");
    let names = ["base", "edited", "uploaded", "staged", "replaced"];
    let open = names.map(|name| File::open(host.path("s").join(name)).unwrap());
    host.sh("cd s; rm base edited uploaded staged; echo other > new; mv new replaced");
    host.ok("commit s -m test");
    assert_eq!(host.list(LATEST), ["replaced"]);
    for (name, mut file) in names.into_iter().zip(open) {
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap_or_else(|cause| panic!("{name}: {cause}"));
        assert_same_bytes(&host.path("src").join(name), &bytes, name);
    }
    wait_until("their staging is freed", || disk_taken_by(&host, "staging") == 0);
    assert_eq!(fs::read(host.path("s/replaced")).unwrap(), b"other\n");
}

#[test]
fn status_shows_a_seal_or_a_commit_that_failed_on_the_store() {
    for (sealed, command) in [(true, &*format!("commit {DIAMOND} -m test")), (false, "seal s")] {
        let host = new_host();
        let mount = mount_with_split(&host, "");
        if sealed {
            host.ok("seal s");
        }
        assert!(mount.stats()["last_error"].is_null());
        start_outage(&host);
        host.fails(6, command);
        end_outage(&host);
        let stats = mount.stats();
        assert_contains(stats["last_error"]["message"].as_str().unwrap_or("no error"), &host.store);
        assert_ne!(stats["errors"], 0, "{command}");
    }
}
