//! Random operations on a split and on a plain directory must give the same results and errors.
//! The names are few, so that operations collide.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

use crate::core::host_with_repo;
use crate::splits::edit::Edit;
use crate::support::{Backend, random_bytes};

fn random_path(random: &mut Rng) -> PathBuf {
    (0..[1, 1, 2, 2, 3][random.usize(..5)]).map(|_| ["a", "b", "c"][random.usize(..3)]).collect()
}

/// Applies the operation that `seed` stands for, and describes what came of it.
fn apply(root: &Path, seed: u64) -> String {
    let random = &mut Rng::with_seed(seed);
    let (relative, other) = (random_path(random), random_path(random));
    let (path, other) = (root.join(&relative), root.join(other));
    let (offset, len) = ([0, 100, 4096, 300_000][random.usize(..4)], [1, 5000, 200_000][random.usize(..3)]);
    let open = || File::options().read(true).write(true).create(true).truncate(false).open(&path);
    let operation = random.usize(..20);
    let result: io::Result<()> = match operation {
        0 | 1 => fs::create_dir(&path),
        2 => fs::remove_dir(&path),
        3 => fs::remove_file(&path),
        4 => fs::write(&path, random_bytes(seed, len)),
        5 | 6 => open().and_then(|file| file.write_all_at(&random_bytes(seed, len), offset)),
        7 => open().and_then(|file| file.set_len(offset)),
        8 => fs::rename(&path, &other),
        9 => rustix::fs::renameat_with(CWD, &path, CWD, &other, RenameFlags::EXCHANGE).map_err(Into::into),
        10 => rustix::fs::renameat_with(CWD, &path, CWD, &other, RenameFlags::NOREPLACE).map_err(Into::into),
        11 => fs::hard_link(&path, &other),
        12 => std::os::unix::fs::symlink(["a", "b/c", "nowhere"][random.usize(..3)], &path),
        13 => fs::set_permissions(&path, fs::Permissions::from_mode(0o700 | random.u32(..0o100))),
        14 => rustix::fs::setxattr(
            &path,
            "user.a",
            &random_bytes(seed, 5),
            [XattrFlags::CREATE, XattrFlags::REPLACE][random.usize(..2)],
        )
        .map_err(Into::into),
        15 => rustix::fs::removexattr(&path, "user.a").map_err(Into::into),
        16 => open().and_then(|file| {
            Ok(rustix::fs::fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                len as u64,
            )?)
        }),
        17 => fs::copy(&path, &other).map(drop),
        18 => open()
            .and_then(|file| file.set_len(offset + len as u64))
            .and_then(|()| Edit::Mapped { offset, len: len as u64 }.apply(&path)),
        _ => open().and_then(|file| {
            fs::remove_file(&path)?;
            file.write_all_at(b"still here", offset)?;
            file.read_exact_at(&mut [0; 10], offset)
        }),
    };
    format!(
        "operation {operation} on {}: {:?}",
        relative.display(),
        result.map_err(|error| error.raw_os_error())
    )
}

/// All that a program can see of a tree, but for times and inode numbers.
fn describe(root: &Path, relative: &Path, lines: &mut Vec<String>) {
    let path = root.join(relative);
    let metadata = fs::symlink_metadata(&path).unwrap();
    let mut value = [0; 8];
    let xattr = rustix::fs::lgetxattr(&path, "user.a", &mut value).ok().map(|_| value);
    let content = if metadata.is_file() {
        format!("{} {}", metadata.len(), blake3::hash(&fs::read(&path).unwrap()))
    } else {
        format!("{:?}", fs::read_link(&path).ok())
    };
    lines.push(format!(
        "{} {:o} {} {xattr:?} {content}",
        relative.display(),
        metadata.mode(),
        metadata.nlink()
    ));
    if metadata.is_dir() {
        let mut names: Vec<_> =
            fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        names.iter().for_each(|name| describe(root, &relative.join(name), lines));
    }
}

fn assert_alike(plain: &Path, mounted: &Path, when: &str) {
    let [plain, mounted] = [plain, mounted].map(|root| {
        let mut lines = Vec::new();
        describe(root, Path::new(""), &mut lines);
        lines
    });
    assert_eq!(plain, mounted, "{when}");
}

#[test]
fn a_split_acts_like_a_plain_directory_through_remounts_and_commits() {
    for seed in 0..3 {
        let (host, mut random) = (host_with_repo(Backend::Local), Rng::with_seed(seed));
        let (plain, mut mount) = (host.path("plain"), host.mount("mnt", ""));
        fs::create_dir(&plain).unwrap();
        for generation in 0..4 {
            let base = if generation == 0 { "" } else { "--base latest" };
            host.ok(&format!("diamond initialize --repo r --diamond d{generation} {base}"));
            let split = host.path(format!("mnt/repos/r/diamonds/d{generation}/splits/s"));
            fs::create_dir(&split).unwrap();
            for step in 0..400 {
                let (operation, when) =
                    (random.u64(..), format!("seed {seed}, generation {generation}, step {step}"));
                assert_eq!(apply(&plain, operation), apply(&split, operation), "{when}");
                match step {
                    150 => {
                        mount.unmount();
                        mount = host.mount("mnt", "");
                    }
                    300 => mount = mount.crash_and(|| host.mount("mnt", "")),
                    _ if step % 50 != 1 || step == 1 => continue,
                    _ => {}
                }
                assert_alike(&plain, &split, &when);
            }
            host.cmd("commit -m step").arg(&split).ok();
            assert_alike(
                &plain,
                &host.path("mnt/repos/r/latest"),
                &format!("seed {seed}, bundle {generation}"),
            );
        }
    }
}
