//! What every command is given.

use std::cell::{OnceCell, RefCell};

use crate::Result;
use crate::fs::daemon::control::refresh_mounts;
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::storage::store::{Store, StoreUrl};

/// The settings, and the stores that a command has opened.
pub(super) struct Context {
    pub(super) settings: Settings,
    /// Whether `--store` was given, which outranks a store that a command's own file names.
    pub(super) store_flag_given: bool,
    pub(super) host: OnceCell<Host>,
    pub(super) others: RefCell<Vec<Host>>,
}

impl Context {
    pub(super) fn host(&self) -> Result<&Host> {
        if let Some(host) = self.host.get() {
            return Ok(host);
        }
        Host::open(&self.settings).map(|host| self.host.get_or_init(|| host))
    }

    pub(super) fn store(&self) -> Result<&Store> {
        Ok(&self.host()?.store)
    }

    /// Opens a store other than the configured one.
    pub(super) fn open_store(&self, url: StoreUrl) -> Result<Host> {
        let mut settings = self.settings.clone();
        settings.store = Some(url);
        Host::open(&settings).inspect(|host| self.others.borrow_mut().push(host.clone()))
    }

    /// Runs after a failure too, which may have changed the store.
    pub(super) fn finish(&self) {
        for host in self.host.get().into_iter().chain(self.others.borrow().iter()) {
            host.cas.close();
            let changed = host.store.traffic().changed_records();
            if changed.as_ref().is_none_or(|keys| !keys.is_empty()) {
                refresh_mounts(host.store.format().id, changed);
            }
        }
    }
}
