//! Mount points: checking one before a mount, and finding the mount that a path is in.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::control::{Client, Process};
use super::protocol::Request;
use super::stats::Stats;
use crate::base::error::IoContext;
use crate::base::files::entries_of;
use crate::base::id::derive_bytes;
use crate::base::mounts::{MountEntry, mounts_and_images};
use crate::base::text::{show_path, to_text};
use crate::storage::host::Host;
use crate::{Error, ErrorKind, Result};

/// How long a mount namespace that is on its way out may keep its copy of a mount.
const LINGER_TIME: Duration = Duration::from_secs(10);
const EXIT_POLL: Duration = Duration::from_millis(200);

pub(crate) fn mounted_at(point: &Path) -> Option<MountEntry> {
    mounts_and_images().into_iter().rfind(|mount| mount.point == point)
}

/// Where the journal, the staging files and the log of a mount point are.
pub(super) fn state_dir(host: &Host, point: &Path) -> PathBuf {
    host.state_dir().join("mounts").join(hex::encode(derive_bytes::<8>(&[point.as_os_str().as_bytes()])))
}

/// Also for a mount whose daemon is dead, which cannot be looked into.
fn canonical(path: &Path) -> std::io::Result<PathBuf> {
    let path: PathBuf = std::path::absolute(path)?.components().collect();
    path.canonicalize().or_else(|cause| match (path.parent(), path.file_name(), cause.raw_os_error()) {
        (Some(parent), Some(name), Some(libc::ENOTCONN)) => Ok(parent.canonicalize()?.join(name)),
        _ => Err(cause),
    })
}

fn is_dead(mount: &MountEntry) -> bool {
    match &mount.image {
        None => matches!(rustix::fs::statfs(&mount.point), Err(Errno::NOTCONN | Errno::CONNABORTED)),
        // The kernel answers for an image itself. Its daemon holds the lock of the state that it was mounted from.
        Some(image) => {
            let lock = image.ancestors().nth(2).and_then(|state| File::open(state.join("lock")).ok());
            lock.is_some_and(|lock| lock.try_lock_shared().is_ok())
        }
    }
}

/// Clears a dead mount from `path`, checks that it can be mounted on, and returns its canonical form.
pub(super) fn prepare(path: &Path) -> Result<PathBuf> {
    let point = canonical(path)
        .at_input("mount on", path)
        .map_err(|error| error.hint("name a directory that exists"))?;
    while let Some(mount) = mounted_at(&point) {
        if !is_dead(&mount) {
            return Err(Error::conflict(format!("{} is already mounted", show_path(&point)))
                .hint(format!("use it, or run `facetfs unmount {}`", show_path(path))));
        }
        facetfs_mount::detach(&point).at("clear the dead mount on", &point)?;
    }
    if !point.metadata().at("mount on", &point)?.is_dir() {
        return Err(Error::bad_input(format!(
            "cannot mount on {}: it is not a directory",
            show_path(&point)
        ))
        .hint("name an empty directory"));
    }
    Ok(point)
}

/// The mount whose mount point is `path`. `verb` is what it is wanted for.
pub(super) fn find(verb: &str, path: &Path) -> Result<MountEntry> {
    let point = canonical(path).at_input(verb, path)?;
    mounted_at(&point).ok_or_else(|| {
        Error::not_found(format!("{} is not a facetfs mount point", show_path(&point)))
            .hint("`findmnt -t fuse.facetfs` lists them")
    })
}

/// Unmounts, and returns once the daemon has made everything durable and has gone.
pub(crate) fn unmount(path: &Path) -> Result<()> {
    let mount = find("unmount", path)?;
    let point = mount.point.clone();
    if is_dead(&mount) {
        return facetfs_mount::detach(&point).at("unmount", &point);
    }
    let is_its_own_point = |stats: Stats| stats.path == to_text(point.as_os_str().as_bytes());
    let is_bind_mount = stats_of(&mount).is_some_and(|stats| !is_its_own_point(stats));
    let daemon = Client::connect(&mount).and_then(Client::process);
    // Asked now, because the daemon's last sync has nobody to report to.
    let synced = Client::connect(&mount).map_or(Ok(()), |client| client.call(&Request::Sync));
    facetfs_mount::unmount(&point).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::ResourceBusy => {
            Error::conflict(format!("cannot unmount {}: it is in use", show_path(&point)))
                .hint(format!("leave it, or end the programs that `fuser -m {}` lists", show_path(path)))
        }
        _ => Error::io("unmount", &point, cause),
    })?;
    let is_bound_elsewhere = mounts_and_images().iter().any(|other| other.device == mount.device);
    if let Some(daemon) = daemon.filter(|_| !(is_bind_mount && is_bound_elsewhere)) {
        await_exit(&daemon, &mount)?;
    }
    // A daemon of the first release does not know the request.
    synced.or_else(|error| match error.kind() {
        ErrorKind::BadInput => Ok(()),
        _ => {
            Err(error
                .context(format_args!("{} is unmounted, but its splits are not durable", show_path(&point))))
        }
    })
}

pub(super) fn stats_of(mount: &MountEntry) -> Option<Stats> {
    Client::connect(mount)?.call(&Request::Stats).ok()
}

/// Fails if another copy of the mount keeps the daemon serving, and so keeps the mount point's splits.
fn await_exit(daemon: &Process, mount: &MountEntry) -> Result<()> {
    let (started, point) = (Instant::now(), show_path(&mount.point));
    while !daemon.ends_within(EXIT_POLL) {
        let bound = mounts_and_images().into_iter().find(|other| other.device == mount.device);
        let is_held =
            || started.elapsed() > LINGER_TIME && stats_of(mount).is_some_and(|stats| !stats.ending);
        let (place, next_step) = match bound {
            Some(bound) => (show_path(&bound.point), "unmount that too"),
            None if is_held() => {
                ("another mount namespace".into(), "end the container that has a copy of it")
            }
            None => continue,
        };
        return Err(Error::conflict(format!(
            "{point} is unmounted, but its daemon is still serving {place}"
        ))
        .hint(format!("{next_step}; until then, {point} cannot be mounted again")));
    }
    Ok(())
}

/// The mount that `path` is in, and the path from the top of that mount.
pub(crate) fn locate(path: &Path) -> Result<(MountEntry, Vec<u8>)> {
    let explain = |error: Error| match error.errno() {
        Some(libc::ENOTCONN) => error
            .hint("the mount's daemon has died: run `facetfs mount` on the same path to get its splits back"),
        _ => error,
    };
    let real = path.canonicalize().at_input("find", path).map_err(explain)?;
    let device = real.metadata().at_input("find", path).map_err(explain)?.dev();
    let within = |mount: MountEntry| {
        let inside =
            mount.root.join(real.strip_prefix(&mount.point).ok().filter(|_| mount.device == device)?);
        Some((mount, inside.strip_prefix("/").ok()?.as_os_str().as_bytes().to_vec()))
    };
    mounts_and_images().into_iter().rev().find_map(within).ok_or_else(|| {
        Error::bad_input(format!("{} is not in a facetfs mount", show_path(path)))
            .hint("give a path under a directory that `facetfs mount` serves")
    })
}

/// The mount points that need a new `mount`: their daemon has died, or has left splits unsealed.
pub(crate) fn stopped(host: &Host) -> Vec<PathBuf> {
    let stopped = |state: PathBuf| {
        let point = PathBuf::from(OsString::from_vec(std::fs::read(state.join("point")).ok()?));
        let has_splits = || entries_of(&state.join("staging")).next().is_some();
        mounted_at(&point).map_or_else(has_splits, |mount| is_dead(&mount)).then_some(point)
    };
    let mut points: Vec<_> =
        entries_of(&host.state_dir().join("mounts")).filter_map(|entry| stopped(entry.path())).collect();
    points.sort();
    points
}
