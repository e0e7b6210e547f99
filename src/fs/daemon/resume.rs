//! The new daemon's part in a reload. It asks nothing of the store, so it works in an outage.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crossbeam_channel::Sender;
use facetfs_mount::{MountOptions, Successor};

use super::handover::{Descriptors, Handover, Identity, Predecessor, REHEARSED, Role, duplicate};
use super::pins::Pins;
use super::run::{End, MountRequest, watch_signals};
use super::running::Daemon;
use super::{point, protocol, signals};
use crate::base::error::IoContext;
use crate::base::failpoint::failpoint;
use crate::base::log;
use crate::base::text::show_path;
use crate::fs::view::{Mounted, RestoredView, View};
use crate::fs::workspace::Inherited;
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::storage::store::{StoreFormat, StoreUrl};
use crate::storage::tree::TreePath;
use crate::{Error, Result};

/// The old daemon's state in memory. Nothing outside this process has been changed for it.
struct Rebuilt {
    identity: Identity,
    descriptors: Descriptors,
    state_dir: PathBuf,
    view: Arc<View>,
    splits: Inherited,
    successor: Successor,
}

/// Plays this process's role in a reload. As the successor, it serves until it is unmounted or signalled.
pub(crate) fn resume(settings: &Settings, request: &MountRequest, role: Role) -> Result<()> {
    let Role::Successor(old) = role else {
        rebuild(settings, request, Handover::read(libc::STDIN_FILENO)?)?;
        return writeln!(std::io::stdout(), "{REHEARSED}").map_err(Error::from_io);
    };
    let (end, ended) = crossbeam_channel::unbounded();
    let taken = catch_unwind(AssertUnwindSafe(|| take_over(settings, request, &old, end)));
    let (daemon, mut asker) = match taken.unwrap_or_else(|_| Err(Error::other("it panicked"))) {
        Ok(taken) => taken,
        Err(error) if old.failure.is_some() => return Err(error),
        Err(error) => return Err(old.bring_back(&error.context("the new binary cannot take over"))),
    };
    signals::restore();
    let served = daemon.serve(&ended, move || {
        match &old.failure {
            Some(failure) => tracing::warn!("a reload failed, and the old binary goes on: {failure}"),
            None => tracing::info!("reloaded as facetfs {}", env!("CARGO_PKG_VERSION")),
        }
        // The command may have been interrupted.
        let _ = asker.write_all(&protocol::line_of(&old.failure.map_or(Ok(()), Err)));
        Ok(())
    });
    daemon.view.host.cas.close();
    served
}

fn open_host(settings: &Settings, identity: &Identity) -> Result<Host> {
    let url = StoreUrl::from_os_str(&identity.store)?;
    let format = StoreFormat::decode(&identity.format, &url)?;
    let mut settings = settings.clone();
    (settings.store, settings.state_dir) = (Some(url), Some(identity.state_root.clone().into()));
    Host::assume(&settings, format)
}

fn rebuild(settings: &Settings, request: &MountRequest, handover: Handover) -> Result<Rebuilt> {
    let Handover { identity, descriptors, connection, view } = handover;
    let host = open_host(settings, &identity)?;
    let state_dir = point::state_dir(&host, Path::new(&identity.point));
    let journal_dir = Some(&*state_dir).filter(|_| !identity.read_only);
    let RestoredView { view, nodes, splits } = view.restore(host, journal_dir, request.writers)?;
    let root = nodes.first().ok_or_else(|| Error::corrupt("the daemon's state has no root"))?.clone();
    let tree = Arc::new(Mounted::lasting(view.clone(), root, &state_dir));
    let options = MountOptions { read_only: identity.read_only, ..request.options(&view.host) };
    let successor = Successor::new(tree, &options, connection, nodes).map_err(Error::from_io)?;
    Ok(Rebuilt { identity, descriptors, state_dir, view, splits, successor })
}

/// Gives the daemon, and the connection of the command that is waiting. After a failure, no request has been read.
fn take_over(
    settings: &Settings,
    request: &MountRequest,
    old: &Predecessor,
    end: Sender<End>,
) -> Result<(Arc<Daemon>, UnixStream)> {
    let Rebuilt { identity, descriptors, state_dir, view, splits, successor } =
        rebuild(settings, request, Handover::read(old.state)?)?;
    let (point, log) = (PathBuf::from(identity.point), identity.log.map(PathBuf::from));
    let subdir = TreePath::parse(identity.subdir)?;
    let (lock, control) = (duplicate(descriptors.lock)?, duplicate(descriptors.control)?);
    let (metrics, asker) = (descriptors.metrics.map(duplicate).transpose()?, duplicate(descriptors.asker)?);
    if let Some(log) = &log {
        log::write_to(log).at("open", log)?;
    }
    view.host.cas.enable_cache(request.cache_size)?;
    view.host.cas.warm_up();
    let pins = Pins::start(&view, &state_dir, request.pins.clone())?;
    view.workspaces.as_ref().map_or(Ok(()), |workspaces| workspaces.take_over(&splits))?;
    watch_signals(log.is_some(), end.clone())?;
    if old.failure.is_none() {
        failpoint("reload.taking-over")?;
    }
    let on_end = move |result| drop(end.send(End::Unmounted(result)));
    let session = successor.take_over(duplicate(descriptors.fuse)?, on_end).at("serve", &point)?;

    splits.release();
    old.dismiss(descriptors);
    let binary = PathBuf::from(if old.failure.is_none() { identity.new_binary } else { identity.old_binary });
    // Run through a descriptor, the old binary would be named by its number.
    let _ = std::fs::write("/proc/self/comm", show_path(Path::new(binary.file_name().unwrap_or_default())));
    let daemon = Daemon {
        view,
        session,
        pins,
        point,
        device: identity.device,
        subdir,
        attached: None,
        log,
        read_only: identity.read_only,
        allow_other: request.allow_other,
        binary,
        reloads: identity.reloads + u64::from(old.failure.is_none()),
        lock: lock.into(),
        control: OnceLock::from(std::os::unix::net::UnixListener::from(control)),
        metrics: metrics.map(Into::into),
        tunnel: OnceLock::new(),
        admission: Default::default(),
        reloading: Default::default(),
        ending: Default::default(),
    };
    Ok((Arc::new(daemon), asker.into()))
}
