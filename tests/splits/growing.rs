//! A large file is uploaded while it is being appended, and is committed as it was when it was closed.

use std::os::unix::fs::FileExt;

use super::edit::Edit;
use super::*;

/// Past the first step at which an open file is uploaded, and not at the edge of a page or a chunk.
const BEGINNING: u64 = 33 * MIB + 123;

/// Makes `src/file` and `s/file`, and returns the latter, still open, once a pack of it is in the store.
fn begin_file(host: &Host, mount: &Mount) -> File {
    let bytes = random_bytes(1, BEGINNING as usize);
    host.write("src/file", &bytes);
    let open = File::create(host.path("s/file")).unwrap();
    open.write_all_at(&bytes, 0).unwrap();
    wait_until("the open file is being uploaded", || counter(mount, "store_written_bytes") > 15 * MIB);
    open
}

#[track_caller]
fn assert_commit_agrees_with_an_upload(host: &Host) {
    host.sh("touch -d @1 {s,src}/{file,.}");
    assert_commits_as(host, "src");
    let root_of_latest = || host.json("bundle show --repo r --bundle latest")["root"].clone();
    let committed = root_of_latest();
    upload(host, "src");
    assert_eq!(committed, root_of_latest());
}

#[test]
fn what_was_uploaded_of_an_open_file_is_not_read_again() {
    let host = new_host();
    let mount = mount_with_split(&host, "");
    let open = begin_file(&host, &mount);
    assert_eq!(counter(&mount, "waiting_files"), 1);
    // Were the staging file read again, this would reach the bundle.
    host.sh("printf altered | dd of=$(find state -path '*/staging/*' -type f) conv=notrunc status=none");
    Edit::Append { len: 32 * MIB }.apply_to_both(&host, "file");
    Edit::Write { offset: 70 * MIB, len: 5000 }.apply_to_both(&host, "file");
    drop(open);
    assert_commit_agrees_with_an_upload(&host);
}

#[test]
fn any_change_to_what_was_uploaded_of_an_open_file_reaches_the_bundle() {
    let regrow = Edit::Append { len: BEGINNING };
    for edits in [
        &[Edit::Write { offset: 1, len: 10 }][..],
        &[Edit::Punch { offset: MIB + 5, len: MIB }],
        &[Edit::Truncate { size: MIB }, regrow],
        &[Edit::Truncate { size: 0 }, regrow],
    ] {
        let host = new_host();
        let mount = mount_with_split(&host, "");
        let open = begin_file(&host, &mount);
        edits.iter().for_each(|edit| edit.apply_to_both(&host, "file"));
        drop(open);
        assert_commit_agrees_with_an_upload(&host);
    }
}

#[test]
fn a_file_that_was_being_uploaded_while_open_survives_a_kill() {
    let host = new_host();
    let mount = mount_with_split(&host, "");
    let open = begin_file(&host, &mount);
    let _mount = mount.crash_and(|| {
        drop(open);
        host.mount("mnt", "")
    });
    Edit::Append { len: 5000 }.apply_to_both(&host, "file");
    assert_commit_agrees_with_an_upload(&host);
}
