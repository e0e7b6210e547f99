//! The file handles of a read-only mount, which is what an NFS server gives its clients.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{counter, new_host, upload};
use crate::support::{Host, Mount, errno_of, wait_until};

/// A `struct file_handle`: a length, a type, and for FUSE the halves of the number and the generation.
#[derive(Clone, Copy)]
struct Handle([u32; 5]);

impl Handle {
    fn of(host: &Host, path: &str) -> Self {
        let path = CString::new(host.path(path).as_os_str().as_bytes()).unwrap();
        let (mut words, mut mount_id) = ([12, 0, 0, 0, 0], 0);
        // SAFETY: the kernel writes no more after the header than its first word allows.
        let status = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut words,
                &raw mut mount_id,
                0,
            )
        };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        Self(words)
    }

    fn open(self, mount: &Mount) -> io::Result<File> {
        let top = File::open(&mount.point)?;
        // SAFETY: the handle is as long as it says.
        let fd = unsafe {
            libc::syscall(libc::SYS_open_by_handle_at, top.as_raw_fd(), &raw const self.0, libc::O_CLOEXEC)
        };
        // SAFETY: the descriptor is new.
        if fd < 0 { Err(io::Error::last_os_error()) } else { Ok(unsafe { File::from_raw_fd(fd as i32) }) }
    }

    fn read(self, mount: &Mount) -> io::Result<String> {
        io::read_to_string(self.open(mount)?)
    }

    /// The kernel finds it by asking for `..` until it comes to a directory that it knows.
    fn path(self, mount: &Mount) -> PathBuf {
        let dir = self.open(mount).unwrap();
        fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())).unwrap()
    }
}

/// A remount with the same options drops this mount's unused inodes, and leaves other tests' alone.
fn forget_inodes(host: &Host, mount: &Mount) {
    wait_until("the kernel has forgotten all but the root", || {
        host.sh("mount -i -o remount,ro mnt");
        counter(mount, "inodes") == 1
    });
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_handle_outlives_the_kernels_inode_and_the_daemon() {
    let host = new_host();
    host.sh(
        "mkdir -p src/a/b/c; echo -n deep > src/a/b/c/file; echo -n linked > src/a/one; ln src/a/one src/two",
    );
    let tree = format!("mnt/repos/r/bundles/{}", upload(&host, "src"));
    let mount = host.mount("mnt", "--read-only");
    let [file, link, dir] =
        ["a/b/c/file", "two", "a/b/c"].map(|path| Handle::of(&host, &format!("{tree}/{path}")));
    let image_path = "mnt/repos/r/images/latest.erofs";
    let image_bytes = fs::read(host.path(image_path)).unwrap();
    let image = Handle::of(&host, &host.sh(&format!("realpath {image_path}")));
    let check = |mount: &Mount| {
        let mut bytes = Vec::new();
        image.open(mount).unwrap().read_to_end(&mut bytes).unwrap();
        assert!(bytes == image_bytes);
        assert_eq!(file.read(mount).unwrap(), "deep");
        assert_eq!(link.read(mount).unwrap(), "linked");
        assert_eq!(dir.path(mount), host.path(format!("{tree}/a/b/c")));
    };
    forget_inodes(&host, &mount);
    check(&mount);
    host.ok("reload mnt");
    forget_inodes(&host, &mount);
    check(&mount);
    mount.unmount();
    let mount = host.mount("mnt", "--read-only");
    check(&mount);
    check(&mount.crash_and(|| host.mount("mnt", "--read-only")));
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_handle_is_stale_once_its_path_shows_another_file() {
    let host = new_host();
    host.ok("diamond initialize --repo r --diamond d");
    let (mount, path) = (host.mount("mnt", "--read-only"), "mnt/repos/r/diamonds/d/diamond.yaml");
    let before = Handle::of(&host, path);
    host.ok("diamond cancel --repo r --diamond d");
    let after = Handle::of(&host, path);
    forget_inodes(&host, &mount);
    assert_eq!(errno_of(before.read(&mount)), Some(libc::ESTALE));
    assert_eq!(after.read(&mount).unwrap(), host.read(path));
    for word in [3, 4] {
        let mut other = after;
        other.0[word] ^= 1;
        assert_eq!(errno_of(other.read(&mount)), Some(libc::ESTALE));
    }
}
