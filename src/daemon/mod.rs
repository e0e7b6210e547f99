//! The process behind a mount: it starts it, keeps it tidy, answers commands, and ends it cleanly.

pub(crate) mod control;
mod detach;
mod handler;
mod metrics;
mod pins;
pub(crate) mod point;
pub(crate) mod stats;

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use facetfs_mount::{Kind, MountOptions, Session};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub(crate) use detach::{Launcher, launch};

use crate::base::error::IoContext;
use crate::base::files::{create_private_dir, replace_file, try_lock};
use crate::base::parallel::{self, Ticker};
use crate::base::text::show_path;
use crate::config::Config;
use crate::host::Host;
use crate::store::StoreUrl;
use crate::tree::TreePath;
use crate::view::{Mounted, View};
use crate::{Error, Result};

/// The last daemon on this mount point may still be syncing after its unmount.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(30);
const UPLOAD_POLL: Duration = Duration::from_millis(100);
const MAX_UPLOAD_BACKOFF: Duration = Duration::from_secs(15);
const PIN_INTERVAL: Duration = Duration::from_secs(1);
const SETTLE_INTERVAL: Duration = Duration::from_secs(5);
const VOID_CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// The kernel's default of 128 KiB makes a large read eight times as many requests.
const READAHEAD_KIB: &str = "1024";

pub(crate) struct Settings {
    pub(crate) point: PathBuf,
    pub(crate) subdir: TreePath,
    pub(crate) read_only: bool,
    pub(crate) allow_other: bool,
    pub(crate) no_exec: bool,
    pub(crate) writers: Option<u32>,
    pub(crate) cache_size: u64,
    pub(crate) pins: Vec<TreePath>,
    pub(crate) metrics: Option<SocketAddr>,
}

struct Daemon {
    view: Arc<View>,
    session: Session,
    pins: pins::Pins,
    point: PathBuf,
    /// Tells this mount from a later one on the same path.
    device: Option<u64>,
    /// What the mount point shows, with links followed.
    subdir: TreePath,
    log: Option<PathBuf>,
    read_only: bool,
    allow_other: bool,
}

enum End {
    Unmounted(std::io::Result<()>),
    Signal,
}

/// Mounts, tells `launcher` once the tree can be read, and serves until it is unmounted or signalled.
pub(crate) fn run(config: &Config, settings: Settings, launcher: &mut Launcher) -> Result<()> {
    let point = point::prepare(&settings.point)?;
    let (host, outage) = Host::open_or_assume(config)?;
    outage.inspect(|outage| tracing::warn!("{outage}; serving what is cached until the store is back"));
    check_not_covered(&host, &point)?;
    let state = point::state_dir(&host, &point);
    let _lock = lock_mount_point(&state, &point)?;
    let listen = |address| {
        TcpListener::bind(address).map_err(|cause| {
            Error::other(format!("cannot serve metrics on {address}: {cause}"))
                .hint("choose another --metrics address")
        })
    };
    let metrics = settings.metrics.map(listen).transpose()?;
    let cache = host.cas.enable_cache(settings.cache_size)?.clone();
    let served = serve(&host, &settings, point, &state, launcher, |daemon| {
        parallel::spawn("scrub", move || cache.recover());
        metrics.into_iter().for_each(|listener| metrics::serve(listener, daemon.clone()));
    });
    host.cas.close();
    served
}

fn serve(
    host: &Host,
    settings: &Settings,
    point: PathBuf,
    state: &Path,
    launcher: &mut Launcher,
    started: impl FnOnce(&Arc<Daemon>),
) -> Result<()> {
    host.cas.warm_up();
    let view = View::open(host.clone(), Some(state).filter(|_| !settings.read_only), settings.writers)?;
    let pins = pins::Pins::start(&view, state, settings.pins.clone())?;
    let (subdir, root) = view.resolve(&settings.subdir)?;
    if !root.attr().is_ok_and(|attr| attr.kind == Kind::Dir) {
        return Err(Error::bad_input(format!("--subdir {subdir} is not a directory")));
    }
    let (end, ended) = crossbeam_channel::unbounded();
    let (mut signals, signalled) = (
        signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(Error::from_io)?,
        end.clone(),
    );
    parallel::spawn("signals", move || signals.forever().for_each(|_| drop(signalled.send(End::Signal))));

    let Settings { read_only, allow_other, no_exec, .. } = *settings;
    let options = MountOptions { source: host.store.url().to_string(), read_only, allow_other, no_exec };
    let on_end = move |result| drop(end.send(End::Unmounted(result)));
    let session = Session::mount(Arc::new(Mounted { view: view.clone(), root }), &point, &options, on_end)
        .map_err(|cause| {
            Error::io("mount on", &point, cause)
                .hint("run `facetfs doctor` to check this user's access to FUSE")
        })?;
    let log = (*launcher == Launcher::Command).then(|| state.join("log"));
    let daemon = Arc::new(Daemon {
        log,
        view,
        session,
        pins,
        device: device_at(&point),
        point,
        subdir,
        read_only,
        allow_other,
    });
    let chores = daemon.start().and_then(|chores| {
        started(&daemon);
        launcher.ready(daemon.log.as_deref()).map(|()| chores)
    });
    let end = match &chores {
        Ok(_) => {
            tracing::info!("serving store {} on {}", host.store.url(), show_path(&daemon.point));
            ended.recv().unwrap_or(End::Signal)
        }
        Err(_) => End::Signal,
    };
    if matches!(end, End::Signal) && device_at(&daemon.point) == daemon.device {
        let _ = facetfs_mount::unmount(&daemon.point).or_else(|_| facetfs_mount::detach(&daemon.point));
    }
    daemon.view.workspaces.as_ref().map_or(Ok(()), |workspaces| workspaces.sync_all())?;
    tracing::info!("unmounted {}", show_path(&daemon.point));
    match end {
        End::Unmounted(result) => result.at("serve", &daemon.point),
        End::Signal => chores.map(drop),
    }
}

fn device_at(point: &Path) -> Option<u64> {
    point::mounted_at(point).map(|mount| mount.device)
}

impl Daemon {
    /// Opens the control channel and starts the background work, which lasts while the tickers do.
    fn start(self: &Arc<Self>) -> Result<[Ticker; 4]> {
        let device = self
            .device
            .ok_or_else(|| Error::other(format!("{} is not in the mount table", show_path(&self.point))))?;
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        // Only root may, and only speed depends on it.
        let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READAHEAD_KIB);
        let daemon = self.clone();
        control::listen(self.view.host.store.format().id, device, move |peer, request| {
            daemon.handle(peer, request)
        })?;
        let (uploading, checking, cas) = (self.clone(), self.clone(), self.view.host.cas.clone());
        let pinning = self.clone();
        let mut backoff = UPLOAD_POLL;
        Ok([
            Ticker::start("upload", UPLOAD_POLL, move || uploading.upload(&mut backoff)),
            Ticker::start("pins", PIN_INTERVAL, move || {
                if pinning.pins.update() {
                    pinning.session.refresh()
                }
            }),
            Ticker::start("settle", SETTLE_INTERVAL, move || cas.settle()),
            Ticker::start("void", VOID_CHECK_INTERVAL, move || checking.drop_void_splits()),
        ])
    }

    fn upload(&self, backoff: &mut Duration) {
        let Some(workspaces) = &self.view.workspaces else { return };
        loop {
            match workspaces.upload_round() {
                Ok(true) => *backoff = UPLOAD_POLL,
                Ok(false) => return,
                Err(error) => {
                    tracing::error!("a background upload failed, and will be tried again: {error}");
                    *backoff = (*backoff * 4).min(MAX_UPLOAD_BACKOFF);
                    return workspaces.rest(*backoff);
                }
            }
        }
    }

    /// In an outage they just stay a while longer.
    fn drop_void_splits(&self) {
        let _ = self.view.workspaces.as_ref().map(|workspaces| workspaces.drop_void());
    }

    /// Shows what has just been changed in the store.
    fn refresh(&self) {
        self.view.expire_records();
        self.session.refresh();
    }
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
