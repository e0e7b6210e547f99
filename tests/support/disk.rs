//! A file system of its own under the state directory, which a test can fill or cut off. It needs root.

use std::fs::{self, File};
use std::io::Write;

use super::Host;

pub struct Disk(Host);

impl Disk {
    pub fn tmpfs(host: &Host, mebibytes: u64) -> Self {
        host.sh(&format!("mkdir -p state; mount -t tmpfs -o size={mebibytes}M tmpfs state"));
        Self(host.clone())
    }

    pub fn ext4(host: &Host) -> Self {
        host.sh(
            "mkdir -p state; truncate -s 400M disk.img; mkfs.ext4 -q disk.img; mount -o loop disk.img state",
        );
        Self(host.clone())
    }

    /// Takes all the free space, as another program on the host might.
    pub fn fill(&self) {
        let mut ballast =
            File::options().create(true).append(true).open(self.0.path("state/ballast")).unwrap();
        while ballast.write_all(&[1; 64 << 10]).is_ok() {}
    }

    /// Gives back what [`Self::fill`] took.
    pub fn free(&self) {
        fs::write(self.0.path("state/ballast"), "").unwrap();
    }

    /// `FS_IOC_SHUTDOWN` without flushing ext4's log: from here on, nothing reaches the disk.
    pub fn lose_power(&self) {
        let ioctl =
            "import fcntl, os, struct; fcntl.ioctl(os.open('state', 0), 0x8004587d, struct.pack('I', 2))";
        self.0.program("python3").args(["-c", ioctl]).ok();
    }

    pub fn restart(&self) {
        self.0.sh("umount state; mount -o loop disk.img state");
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.0.script("umount -l state").run();
    }
}
