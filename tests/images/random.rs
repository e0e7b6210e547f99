//! Random trees, as images, mount in the kernel equal to their bundles.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::kernel::assert_mounts_as_its_bundle;
use super::new_host;
use crate::support::random_bytes;

const SEEDS: u64 = 12;

struct Grower {
    random: Rng,
    entries_left: usize,
    /// Everything that a hard link can be made to.
    leaves: Vec<PathBuf>,
}

impl Grower {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// Mostly small, and often next to one of `edges`.
    fn length(&mut self, edges: &[usize]) -> usize {
        let edge = self.pick(edges);
        if self.random.bool() { edge - self.random.usize(..3) } else { self.random.usize(1..40) }
    }

    /// From few bytes, on both sides of `.`, so that names share their beginnings.
    fn name(&mut self, edges: &[usize]) -> OsString {
        OsString::from_vec((0..self.length(edges)).map(|_| self.pick(b"\x01 -..0ab\x7f\x80\xff")).collect())
    }

    fn fill(&mut self, dir: &Path, depth: usize) {
        for _ in 0..self.pick(&[0, 1, 5, 20, 60]) + if depth == 0 { 20 } else { 0 } {
            let path = dir.join(self.name(&[3, 255]));
            if self.entries_left > 0 && path.symlink_metadata().is_err() {
                self.entries_left -= 1;
                self.make(&path, depth);
            }
        }
        self.decorate(dir);
    }

    fn make(&mut self, path: &Path, depth: usize) {
        match self.random.u8(..12) {
            0 | 1 if depth < 5 => {
                fs::create_dir(path).unwrap();
                return self.fill(path, depth + 1);
            }
            2 | 3 if !self.leaves.is_empty() => {
                return fs::hard_link(&self.leaves[self.random.usize(..self.leaves.len())], path).unwrap();
            }
            4 | 5 => symlink(self.name(&[65, 2000, 4033, 4095]), path).unwrap(),
            6 => {
                let kind = self.pick(&[
                    FileType::Fifo,
                    FileType::Socket,
                    FileType::CharacterDevice,
                    FileType::BlockDevice,
                ]);
                let device = rustix::fs::makedev(self.random.u32(1..1 << 12), self.random.u32(..1 << 20));
                rustix::fs::mknodat(CWD, path, kind, Mode::empty(), device).unwrap();
            }
            _ => {
                let bytes = random_bytes(self.random.u64(..), self.length(&[2, 4097, 8193, 300_000]));
                File::create(path).unwrap().write_all_at(&bytes, self.pick(&[0, 0, 0, 0, 100_000])).unwrap();
            }
        }
        self.decorate(path);
        self.leaves.push(path.to_owned());
    }

    fn decorate(&mut self, path: &Path) {
        let [uid, gid] = [(); 2].map(|()| Some(self.pick(&[0, 1000, 65536, u32::MAX - 1])));
        lchown(path, uid, gid).unwrap();
        let kind = path.symlink_metadata().unwrap().file_type();
        if !kind.is_symlink() {
            fs::set_permissions(path, Permissions::from_mode(self.random.u32(..0o10000))).unwrap();
        }
        let set =
            |name: &str, value: &[u8]| rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()).unwrap();
        for _ in 0..self.pick(&[0, 0, 1, 3]) {
            let spaces =
                &["trusted", "security", "user"][..if kind.is_file() || kind.is_dir() { 3 } else { 2 }];
            let name = format!("{}.{}", self.pick(spaces), "n".repeat(self.length(&[4, 240])));
            set(&name, &random_bytes(self.random.u64(..), self.length(&[2, 4000, 9000])));
        }
        if !kind.is_symlink() && self.random.u8(..6) == 0 {
            let is_default = kind.is_dir() && self.random.bool();
            set(if is_default { "system.posix_acl_default" } else { "system.posix_acl_access" }, &self.acl());
        }
        let time = Timespec {
            tv_sec: self.random.i64(-1 << 31..1 << 34),
            tv_nsec: self.random.i64(..).rem_euclid(1_000_000_000),
        };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }

    /// The owner, one more user, the group, the mask and the others.
    fn acl(&mut self) -> Vec<u8> {
        let mut acl = 2_u32.to_le_bytes().to_vec();
        for (tag, id) in
            [(1, u32::MAX), (2, self.random.u32(1..99)), (4, u32::MAX), (16, u32::MAX), (32, u32::MAX)]
        {
            acl.extend([tag, 0, self.random.u8(..8), 0]);
            acl.extend(id.to_le_bytes());
        }
        acl
    }
}

#[test]
#[ignore = "needs root and erofs-utils: make test-all"]
fn random_trees_mount_equal_to_their_bundles() {
    let host = new_host();
    let _mount = host.mount("mnt", "");
    for seed in 0..SEEDS {
        // In a split, which holds more xattrs than ext4 does.
        let split = format!("mnt/repos/r/diamonds/{seed}/splits/s");
        fs::create_dir_all(host.path(&split)).unwrap();
        Grower { random: Rng::with_seed(seed), entries_left: 250, leaves: Vec::new() }
            .fill(&host.path(&split), 0);
        let id = host.ok(&format!("commit {split} -m test"));
        assert_mounts_as_its_bundle(&host, &id, &format!("seed {seed}"));
    }
}
