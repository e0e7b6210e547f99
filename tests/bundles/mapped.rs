//! A write through a mapping may move none of a file's times.

use super::*;

/// For each directory, prints what an upload stores after each of three writes. The first is before the
/// first upload, the second to a page that it left dirty, and the third through a new mapping.
const SCRIPT: &str = r#"
import mmap, subprocess, sys, time

def stored(dir):
    subprocess.check_output(f"facetfs bundle upload --repo r -m test --path {dir}".split())
    return subprocess.check_output("facetfs bundle cat --repo r --bundle latest db".split(), text=True)

def mapped(dir):
    with open(f"{dir}/db", "r+b") as file:
        return mmap.mmap(file.fileno(), 0)

maps = {dir: mapped(dir) for dir in sys.argv[1:]}
for pages in maps.values():
    pages[0] = ord("1")
time.sleep(3.1)
for dir, pages in maps.items():
    seen = stored(dir)
    pages[0] += 1
    seen += stored(dir)
    mapped(dir)[0] += 1
    print(dir, seen + stored(dir))
"#;

#[test]
fn an_upload_sees_a_mapped_write_on_a_disk_and_on_tmpfs() {
    let host = new_host();
    host.write("edit.py", SCRIPT);
    let script = "mkdir disk tmpfs; mount -t tmpfs tmpfs tmpfs; printf 0 > disk/db; cp disk/db tmpfs
        python3 edit.py disk tmpfs";
    assert_eq!(host.contained_script(script).ok(), "disk 123\ntmpfs 123");
}

#[test]
#[ignore = "needs root and loop devices: make test-all"]
fn an_upload_sees_a_mapped_write_on_overlayfs() {
    let host = new_host();
    host.write("edit.py", SCRIPT);
    let script = "mkdir lower ext4 tmpfs on-ext4 on-tmpfs; mkfs.ext4 -q image 16M > /dev/null
        mount image ext4; mount -t tmpfs tmpfs tmpfs
        for below in ext4 tmpfs; do
            mkdir $below/{upper,work}; printf 0 > $below/upper/db
            mount -t overlay overlay -o lowerdir=lower,upperdir=$below/upper,workdir=$below/work on-$below
        done
        python3 edit.py on-ext4 on-tmpfs";
    assert_eq!(host.contained_script(script).ok(), "on-ext4 123\non-tmpfs 123");
}
