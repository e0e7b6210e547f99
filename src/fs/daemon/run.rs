//! Starts a mount, and ends it cleanly.

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use facetfs_mount::{Kind, MountOptions, Privileges, Session};

use super::chores::device_at;
use super::detach::Launcher;
use super::running::Daemon;
use super::stats::Attached;
use super::{image, pins, point, signals};
use crate::base::error::IoContext;
use crate::base::files::{create_private_dir, replace_file, try_lock};
use crate::base::text::show_path;
use crate::fs::view::{Mounted, StoredTree, View};
use crate::fs::workspace::Workspaces;
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::storage::store::StoreUrl;
use crate::storage::tree::TreePath;
use crate::{Error, Result};

/// The last daemon on this mount point may still be syncing after its unmount.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(30);

pub(crate) struct MountRequest {
    pub(crate) point: PathBuf,
    pub(crate) subdir: TreePath,
    /// Whether `subdir` is a stored tree, to be mounted as its image where that can be done.
    pub(crate) attach: bool,
    pub(crate) read_only: bool,
    pub(crate) allow_other: bool,
    pub(crate) no_exec: bool,
    pub(crate) dev: bool,
    pub(crate) suid: bool,
    pub(crate) writers: Option<u32>,
    pub(crate) cache_size: u64,
    pub(crate) pins: Vec<TreePath>,
    pub(crate) metrics: Option<SocketAddr>,
}

impl MountRequest {
    pub(super) fn options(&self, host: &Host) -> MountOptions {
        let Self { read_only, allow_other, no_exec, .. } = *self;
        MountOptions { source: host.store.url().to_string(), read_only, allow_other, no_exec }
    }
}

pub(super) enum End {
    Unmounted(std::io::Result<()>),
    Signal,
}

/// Mounts, tells `launcher` once the tree can be read, and serves until it is unmounted or signalled.
pub(crate) fn run(settings: &Settings, request: &MountRequest, launcher: &mut Launcher) -> Result<()> {
    let point = point::prepare(&request.point)?;
    let (host, outage) = Host::open_or_assume(settings)?;
    outage.inspect(|outage| tracing::warn!("{outage}; serving what is cached until the store is back"));
    check_not_covered(&host, &point)?;
    let lock = lock_mount_point(&point::state_dir(&host, &point), &point)?;
    let (end, ended) = crossbeam_channel::unbounded();
    let daemon = mount(&host, request, (point, lock), *launcher == Launcher::Command, end);
    let served = daemon.and_then(|daemon| daemon.serve(&ended, || launcher.ready(daemon.log.as_deref())));
    host.cas.close();
    served
}

fn mount(
    host: &Host,
    request: &MountRequest,
    (point, lock): (PathBuf, File),
    is_detached: bool,
    end: Sender<End>,
) -> Result<Arc<Daemon>> {
    let listen = |address| {
        TcpListener::bind(address).map_err(|cause| {
            Error::other(format!("cannot serve metrics on {address}: {cause}"))
                .hint("choose another --metrics address")
        })
    };
    let metrics = request.metrics.map(listen).transpose()?;
    let (state, binary) = (point::state_dir(host, &point), std::env::current_exe().map_err(Error::from_io)?);
    host.cas.enable_cache(request.cache_size)?;
    host.cas.warm_up();
    let view = View::open(host.clone(), Some(&*state).filter(|_| !request.read_only), request.writers)?;
    let pins = pins::Pins::start(&view, &state, request.pins.clone())?;
    let on_end = || {
        let end = end.clone();
        move |result| drop(end.send(End::Unmounted(result)))
    };
    let through_fuse = |root| {
        let tree = Arc::new(Mounted::lasting(view.clone(), root, &state));
        let privileges = Privileges { devices: request.dev, set_id: request.suid };
        Session::mount_with(tree, &point, &request.options(host), privileges, on_end()).map_err(|cause| {
            Error::io("mount on", &point, cause)
                .hint("run `facetfs doctor` to check this user's access to FUSE")
        })
    };
    let (subdir, session, attached) = if request.attach {
        let tree = StoredTree::find(&view, &request.subdir)?;
        let images = image::prepare(&tree)?;
        watch_signals(is_detached, end.clone())?;
        let (session, image_off_reason) =
            match images.and_then(|images| image::mount(images, &point, &state, on_end())) {
                Ok(session) => (session, None),
                Err(why) => {
                    tracing::warn!("serving {} through FUSE, and not as an image: {why}", tree.path);
                    (through_fuse(tree.root()?)?, Some(why.to_string()))
                }
            };
        let attached = Attached { path: tree.path.to_string(), image_off_reason };
        (tree.path, session, Some(attached))
    } else {
        let (subdir, root) = view.resolve(&request.subdir)?;
        if !root.attr().is_ok_and(|attr| attr.kind == Kind::Dir) {
            return Err(Error::bad_input(format!("--subdir {subdir} is not a directory")));
        }
        watch_signals(is_detached, end.clone())?;
        (subdir, through_fuse(root)?, None)
    };
    Ok(Arc::new(Daemon {
        view,
        session,
        pins,
        device: device_at(&point),
        point,
        subdir,
        attached,
        log: is_detached.then(|| state.join("log")),
        read_only: request.read_only,
        allow_other: request.allow_other,
        binary,
        reloads: 0,
        lock,
        control: OnceLock::new(),
        metrics,
        tunnel: OnceLock::new(),
        admission: Default::default(),
        reloading: Default::default(),
        ending: Default::default(),
    }))
}

impl Daemon {
    /// Calls `ready` once commands are answered, and returns once the mount has ended and its splits are durable.
    pub(super) fn serve(
        self: &Arc<Self>,
        ended: &Receiver<End>,
        ready: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let chores = self.start().and_then(|chores| ready().map(|()| chores));
        let end = match &chores {
            Ok(_) => {
                tracing::info!("serving store {} on {}", self.view.host.store.url(), show_path(&self.point));
                ended.recv().unwrap_or(End::Signal)
            }
            Err(_) => End::Signal,
        };
        self.ending.store(true, Relaxed);
        if matches!(end, End::Signal) {
            self.leave();
        }
        self.session.save_handles();
        self.view.mirror.tidy();
        self.view.workspaces.as_ref().map_or(Ok(()), Workspaces::close)?;
        tracing::info!("unmounted {}", show_path(&self.point));
        match end {
            End::Unmounted(result) => result.at("serve", &self.point),
            End::Signal => chores.map(drop),
        }
    }
}

pub(super) fn watch_signals(is_detached: bool, end: Sender<End>) -> Result<()> {
    signals::watch(is_detached, move || drop(end.send(End::Signal)))
}

/// The daemon would wait on itself for its own files.
fn check_not_covered(host: &Host, point: &Path) -> Result<()> {
    let store =
        if let StoreUrl::Directory(dir) = host.store.url() { Some(("store", dir.as_path())) } else { None };
    for (what, dir) in store.into_iter().chain([("state directory", host.state_dir())]) {
        if dir.canonicalize().is_ok_and(|dir| dir.starts_with(point) || point.starts_with(dir)) {
            return Err(Error::bad_input(format!(
                "the mount point {} overlaps the {what} {}",
                show_path(point),
                show_path(dir)
            ))
            .hint("mount on an empty directory elsewhere"));
        }
    }
    Ok(())
}

fn lock_mount_point(state: &Path, point: &Path) -> Result<File> {
    create_private_dir(state)?;
    let started = Instant::now();
    loop {
        if let Some(lock) = try_lock(&state.join("lock"))? {
            return replace_file(&state.join("point"), point.as_os_str().as_encoded_bytes()).map(|()| lock);
        }
        if point::mounted_at(point).is_some() || started.elapsed() > PREDECESSOR_WAIT {
            return Err(Error::conflict(format!("another daemon is still serving {}", show_path(point)))
                .hint("unmount it, and end the programs that still use it"));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
