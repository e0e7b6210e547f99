//! The mount options that a directory store on NFS needs.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::base::mounts::{self, Mount};
use crate::base::text::show_path;
use crate::{Error, Result};

/// An NFS mount, with its options as the kernel prints them. It leaves out those that have their defaults.
pub(super) struct NfsMount {
    point: PathBuf,
    options: Vec<String>,
}

impl NfsMount {
    /// The one that `dir` is in, if that is on NFS.
    pub(super) fn holding(dir: &Path) -> Option<Self> {
        Self::with_device(mounts::all(), dir.metadata().ok()?.dev())
    }

    /// By device and not by path, which a link, a bind mount or a covered mount would mislead.
    fn with_device(table: Vec<Mount>, device: u64) -> Option<Self> {
        let mount = table.into_iter().find(|mount| mount.device == device)?;
        let is_nfs = matches!(&*mount.kind, "nfs" | "nfs4");
        is_nfs.then_some(Self { point: mount.point, options: mount.options })
    }

    pub(super) fn locks(&self) -> Result<String> {
        // `local_lock=posix` leaves `flock`, which is what a swap takes, to the server.
        let local = ["nolock", "local_lock=all", "local_lock=flock"];
        match local.into_iter().find(|option| self.has(option)) {
            None => Ok("locks go to the NFS server".into()),
            Some(option) => Err(self.fault(
                &format!("keeps locks on this host ({option}), so two hosts can undo each other's writes"),
                "without nolock and local_lock",
            )),
        }
    }

    pub(super) fn lookup_cache(&self) -> Result<String> {
        // The kernel shortens `positive`.
        if self.has("lookupcache=pos") || self.has("lookupcache=none") {
            return Ok("NFS does not cache that a name is absent".into());
        }
        Err(self.fault(
            "caches that a name is absent, so another host's new record can stay hidden",
            "with lookupcache=positive",
        ))
    }

    pub(super) fn directory_cache(&self) -> Result<String> {
        // `noac` and `actimeo=0` show as these too.
        if self.has("acdirmin=0") && self.has("acdirmax=0") {
            return Ok("NFS does not cache the attributes of directories".into());
        }
        Err(self.fault(
            "caches the attributes of directories, so a listing can miss another host's record",
            "with acdirmin=0,acdirmax=0",
        ))
    }

    fn has(&self, option: &str) -> bool {
        self.options.iter().any(|present| present == option)
    }

    /// The fix is never `mount -o remount`: NFS does not change these options on a live mount.
    fn fault(&self, problem: &str, options: &str) -> Error {
        Error::other(format!("the NFS mount {} {problem}", show_path(&self.point)))
            .hint(format!("unmount it, and mount it again {options}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &str = "\
25 1 254:0 / / rw - ext4 /dev/vda rw
60 25 0:40 / /net/the\\040store rw - autofs systemd-1 rw,fd=52,direct
61 60 0:52 / /net/the\\040store rw shared:7 - nfs4 server:/srv rw,vers=4.2,OPTIONS,addr=10.0.0.1
62 25 0:53 / /net/other rw - nfs server:/other rw,vers=3,nolock,local_lock=all";

    fn mount_of(major: u32, minor: u32, options: &str) -> Option<NfsMount> {
        let table = mounts::parse(TABLE.replace("OPTIONS", options).as_bytes());
        NfsMount::with_device(table, rustix::fs::makedev(major, minor))
    }

    fn passes(options: &str) -> [bool; 3] {
        let mount = mount_of(0, 52, options).unwrap();
        [mount.locks().is_ok(), mount.lookup_cache().is_ok(), mount.directory_cache().is_ok()]
    }

    #[test]
    fn each_option_decides_its_own_check() {
        for (options, expected) in [
            ("acdirmin=0,acdirmax=0,hard,lookupcache=pos,local_lock=none", [true, true, true]),
            ("acregmin=0,acregmax=0,acdirmin=0,acdirmax=0,noac,lookupcache=none", [true, true, true]),
            ("hard,local_lock=none", [true, false, false]),
            ("acdirmin=0,lookupcache=pos", [true, true, false]),
            ("acdirmin=0,acdirmax=05,lookupcache=pos", [true, true, false]),
            ("acregmin=0,acregmax=0,lookupcache=pos", [true, true, false]),
            ("acdirmin=0,acdirmax=0,local_lock=posix", [true, false, true]),
            ("acdirmin=0,acdirmax=0,lookupcache=pos,local_lock=flock", [false, true, true]),
            ("acdirmin=0,acdirmax=0,lookupcache=pos,local_lock=all", [false, true, true]),
            ("acdirmin=0,acdirmax=0,nolock,lookupcache=pos", [false, true, true]),
        ] {
            assert_eq!(passes(options), expected, "{options}");
        }
    }

    #[test]
    fn only_the_mount_of_the_store_is_judged() {
        assert!(mount_of(254, 0, "hard").is_none());
        assert!(mount_of(0, 99, "hard").is_none());
        assert!(mount_of(0, 53, "hard").unwrap().locks().is_err());
    }

    #[test]
    fn a_fault_names_the_mount_and_its_fix() {
        let mount = mount_of(0, 52, "nolock").unwrap();
        for (result, fix) in [
            (mount.locks(), "without nolock"),
            (mount.lookup_cache(), "with lookupcache=positive"),
            (mount.directory_cache(), "with acdirmin=0,acdirmax=0"),
        ] {
            let error = result.unwrap_err();
            assert!(error.to_string().contains("/net/the store"), "{error}");
            assert!(error.next_step().unwrap().contains(fix), "{error}");
        }
    }
}
