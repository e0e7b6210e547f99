//! A command's part in a reload: it finds the daemons, and asks them.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::control::Client;
use super::point;
use super::protocol::Request;
use super::stats::Stats;
use crate::base::mounts::{MountEntry, facetfs_mounts};
use crate::base::text::{show_path, to_text};
use crate::{Error, Result};

/// Returns once `binary` is serving the mount at `path`. After a failure, the old daemon still is.
pub(crate) fn reload(path: &Path, binary: &Path, wait: Duration) -> Result<()> {
    let mount = point::find("reload", path)?;
    if point::stats_of(&mount).is_some_and(|stats| stats.binary.is_none()) {
        return Err(too_old(&mount));
    }
    ask(&mount, binary, wait)
}

/// Reloads each mount that this user may, and that was started from the path of `binary`. Gives the failures.
pub(crate) fn reload_all(binary: &Path, wait: Duration) -> Vec<Error> {
    let (user, name) = (rustix::process::geteuid().as_raw(), to_text(binary.as_os_str().as_bytes()));
    let (mut seen, mut failures) = (HashSet::new(), Vec::new());
    for mount in facetfs_mounts() {
        if (user != 0 && user != mount.owner) || !seen.insert(mount.device) {
            continue;
        }
        // A worker's mount has no daemon of its own, and neither has a dead one.
        let Some(client) = Client::connect(&mount) else { continue };
        let reloaded = match client.call::<Stats>(&Request::Stats) {
            Ok(Stats { binary: Some(running), attached: None, .. }) if running == name => {
                ask(&mount, binary, wait)
            }
            Ok(Stats { binary: Some(_), .. }) => Ok(()),
            Ok(_) => Err(too_old(&mount)),
            Err(error) => Err(about(&mount, error)),
        };
        failures.extend(reloaded.err());
    }
    failures
}

fn ask(mount: &MountEntry, binary: &Path, wait: Duration) -> Result<()> {
    let client = Client::connect(mount).ok_or_else(|| {
        Error::conflict("its daemon cannot be reached")
            .hint("run this outside any container, or mount again if the daemon has died")
    });
    let request = Request::Reload { binary: binary.as_os_str().as_bytes().to_vec(), wait };
    client.and_then(|client| client.call(&request)).map_err(|error| about(mount, error))
}

fn too_old(mount: &MountEntry) -> Error {
    let error = Error::conflict("its daemon is of a release that cannot hand a mount over")
        .hint("unmount it and mount it again, this once");
    about(mount, error)
}

fn about(mount: &MountEntry, error: Error) -> Error {
    error.context(format_args!("cannot reload {}", show_path(&mount.point)))
}
