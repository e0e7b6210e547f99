//! What a daemon does besides answering the kernel.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::running::Daemon;
use super::{control, metrics, point, protocol, tunnel};
use crate::base::parallel::{self, Ticker};
use crate::base::text::show_path;
use crate::fs::workspace::Workspaces;
use crate::storage::cas::Cache;
use crate::{Error, Result};

const UPLOAD_POLL: Duration = Duration::from_millis(100);

const PIN_INTERVAL: Duration = Duration::from_secs(1);

const SETTLE_INTERVAL: Duration = Duration::from_secs(5);

/// One split is checked each time, so idle splits cost no more than this however many there are.
const VOID_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The kernel's default of 128 KiB makes a large read eight times as many requests.
const READAHEAD_KIB: &str = "1024";

pub(super) fn device_at(point: &Path) -> Option<u64> {
    point::mounted_at(point).map(|mount| mount.device)
}

/// Only root may, and only speed depends on it.
pub(super) fn widen_readahead(device: u64) {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READAHEAD_KIB);
}

impl Daemon {
    /// Opens the control channel and starts the background work, which lasts while the tickers do.
    pub(super) fn start(self: &Arc<Self>) -> Result<[Ticker; 4]> {
        let device = self
            .device
            .ok_or_else(|| Error::other(format!("{} is not in the mount table", show_path(&self.point))))?;
        widen_readahead(device);
        let daemon = self.clone();
        let respond = protocol::responder(move |peer, request| daemon.handle(peer, request));
        let tunnel = self.tunnel.get_or_init(|| tunnel::Tunnel::new(respond.clone())).clone();
        self.session.on_ioctl(move |caller, number, argument| tunnel.ioctl(caller, number, argument));
        self.session.proceed();
        let listener = match self.control.get() {
            Some(inherited) => inherited,
            None => control::bind(self.view.host.store.format().id, device)
                .map(|new| self.control.get_or_init(|| new))?,
        };
        control::serve(listener.try_clone().map_err(Error::from_io)?, self.admission.clone(), respond);
        if let Some(listener) = &self.metrics {
            metrics::serve(listener.try_clone().map_err(Error::from_io)?, self.clone());
        }
        let cas = self.view.host.cas.clone();
        parallel::spawn("tidy", move || cas.cache().map(Cache::tidy));
        let every = |name, interval, chore: fn(&Self)| {
            let daemon = self.clone();
            Ticker::start(name, interval, move || chore(&daemon))
        };
        Ok([
            every("upload", UPLOAD_POLL, |daemon| {
                daemon.view.workspaces.iter().for_each(Workspaces::poll_uploads)
            }),
            every("pins", PIN_INTERVAL, Self::follow_pins),
            every("settle", SETTLE_INTERVAL, Self::settle),
            every("void", VOID_CHECK_INTERVAL, Self::check_one_split),
        ])
    }

    fn follow_pins(&self) {
        if self.pins.update() {
            self.session.refresh();
        }
    }

    fn settle(&self) {
        self.view.host.cas.settle();
        self.view.mirror.tidy();
    }

    /// In an outage, a split that was discarded just stays a while longer.
    fn check_one_split(&self) {
        let _ = self.view.workspaces.as_ref().map(Workspaces::drop_void_in_turn);
    }

    /// Takes the mount away, even from programs that still use it. What they have written is kept.
    pub(super) fn leave(&self) {
        if device_at(&self.point) == self.device {
            let _ = facetfs_mount::unmount(&self.point).or_else(|_| facetfs_mount::detach(&self.point));
        }
        self.session.write_back();
    }
}
