//! Has the kernel mount a tree's image, straight from the file that this daemon serves.
//!
//! The image lies in a read-only mount of its own, since the kernel refuses one in a mount with passthrough.
//! That mount is detached at once. Then only the image holds it, so the daemon ends when the image is unmounted.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use facetfs_mount::{MountOptions, Session};
use rustix::fs::Advice;
use rustix::io::Errno;
use rustix::mount::MountFlags;

use super::chores::{device_at, widen_readahead};
use crate::base::error::IoContext;
use crate::base::files::create_private_dir;
use crate::base::mounts::ATTACHED_IMAGE;
use crate::fs::view::{CUT_IMAGE, Mounted, StoredTree};
use crate::storage::image::{CUT_FILE, CUT_OFFSET};
use crate::{Error, ErrorKind, Result};

/// The directory that has the tree's image, or the reason to serve the tree through FUSE instead.
pub(super) fn prepare(tree: &StoredTree) -> Result<Result<Mounted>> {
    if !rustix::process::geteuid().is_root() {
        return Ok(Err(Error::other("only root may mount an image")));
    }
    match tree.images() {
        Err(error) if error.kind() != ErrorKind::BadInput => Err(error),
        images => Ok(images),
    }
}

/// `state` is that of `point`, and is locked. After a failure nothing is mounted, and `on_end` is never called.
pub(super) fn mount(
    images: Mounted,
    point: &Path,
    state: &Path,
    on_end: impl FnOnce(io::Result<()>) + Send + 'static,
) -> Result<Session> {
    let dir = state.join("image");
    // A daemon that was killed may have left mounts there.
    while facetfs_mount::detach(&dir).is_ok() {}
    create_private_dir(&dir)?;
    let is_mounted = Arc::new(AtomicBool::new(false));
    let was_mounted = is_mounted.clone();
    let on_end = move |result| {
        if was_mounted.load(SeqCst) {
            on_end(result);
        }
    };
    // The kernel reads the image in the name of whoever reads a file in it.
    let options =
        MountOptions { source: "facetfs".into(), read_only: true, allow_other: true, no_exec: false };
    let session = Session::mount(Arc::new(images), &dir, &options, on_end).at("mount on", &dir)?;
    device_at(&dir).into_iter().for_each(widen_readahead);
    let mounted = check_cut_reads_fail(&dir).and_then(|()| mount_file(&dir.join(ATTACHED_IMAGE), point));
    is_mounted.store(mounted.is_ok(), SeqCst);
    let _ = facetfs_mount::detach(&dir);
    mounted.map(|()| session)
}

fn mount_file(image: &Path, point: &Path) -> Result<()> {
    let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
    rustix::mount::mount(image, point, "erofs", flags, None).map_err(|errno| match errno {
        Errno::NODEV => Error::other("this kernel has no EROFS"),
        Errno::NOTBLK => Error::other("mounting a file needs Linux 6.12 with CONFIG_EROFS_FS_BACKED_BY_FILE"),
        Errno::PERM => Error::other("mounting an image needs CAP_SYS_ADMIN, outside any user namespace"),
        _ => Error::io("mount an image on", point, errno),
    })
}

/// A read of the image is cut short where a chunk is damaged or cannot be fetched. Linux filled the rest with
/// zeros until 7.0 (`erofs_fileio_ki_complete`). The fix is in some older kernels too, so a version tells nothing.
fn check_cut_reads_fail(dir: &Path) -> Result<()> {
    mount_file(&dir.join(CUT_IMAGE), dir)?;
    let path = dir.join(CUT_FILE);
    let cut_read = File::open(&path).and_then(|file| {
        rustix::fs::fadvise(&file, 0, None, Advice::Random)?;
        // A kernel that fails the whole part too has said nothing about the cut.
        file.read_exact_at(&mut [0], 0)?;
        Ok(file.read_at(&mut [0], CUT_OFFSET))
    });
    facetfs_mount::detach(dir).at("unmount", dir)?;
    match cut_read.at("read", &path)? {
        Err(_) => Ok(()),
        Ok(_) => Err(Error::other(
            "this kernel gives zeros for what it fails to read of an image, which Linux 7.0 no longer does",
        )),
    }
}
