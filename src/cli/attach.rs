//! `facetfs attach`: one stored tree on a mount point of its own.

use std::path::{Path, PathBuf};

use clap::Args;

use super::context::Context;
use super::mount::{serve, tree_path};
use crate::base::text::show_path;
use crate::fs::daemon::protocol::{Origin, Request};
use crate::fs::daemon::{MountRequest, control, point};
use crate::fs::view::is_at_top;
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::storage::store::StoreUrl;
use crate::storage::tree::TreePath;
use crate::{Error, Result};

/// Mount a bundle or an artifact's files as an image, which the kernel reads by itself
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs attach mnt/repos/demo/labels/stable /opt/toolchain")]
pub(super) struct Attach {
    /// A stored directory in a mount, or its path from the top of the tree, such as repos/demo/latest
    path: PathBuf,
    /// The mount point; `facetfs unmount` frees it
    dir: PathBuf,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    foreground: bool,
}

impl Attach {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let (settings, subdir) = trace(&self.path, context)?;
        let request = MountRequest {
            point: self.dir,
            subdir,
            attach: true,
            read_only: true,
            // An image lets every user in, and so must what root gets in its place.
            allow_other: rustix::process::geteuid().is_root(),
            no_exec: false,
            dev: false,
            suid: false,
            writers: None,
            cache_size: settings.cache_size(),
            pins: Vec::new(),
            metrics: None,
        };
        serve(&settings, &request, self.foreground)
    }
}

/// The settings under which `path` can be served, and where it is in the tree of that store.
fn trace(path: &Path, context: &Context) -> Result<(Settings, TreePath)> {
    let mut settings = context.settings.clone();
    let (mount, inside) = match point::locate(path) {
        Err(_) if is_from_top(path) => return Ok((settings, tree_path(path)?)),
        located => located?,
    };
    let origin: Origin = control::ask(&mount, &Request::Trace { path: inside })?;
    let user = rustix::process::geteuid().as_raw();
    // Another user's daemon must not choose the store, whose id names a part of this user's state.
    if !context.store_flag_given && [0, user].contains(&mount.owner) {
        settings.store = Some(StoreUrl::from_os_str(&origin.store)?);
    }
    if mount.owner == user {
        (settings.state_dir, settings.cache_size) = (Some(origin.state_root.into()), origin.cache_size);
    }
    let (host, _) = Host::open_or_assume(&settings)?;
    if host.store.format().id != origin.store_id {
        let (path, url) = (show_path(path), host.store.url());
        return Err(Error::bad_input(format!("{path} is in a mount of another store than {url}"))
            .hint("use the --store and the variables that it was mounted with"));
    }
    Ok((settings, TreePath::parse(origin.path)?))
}

fn is_from_top(path: &Path) -> bool {
    let first = path.strip_prefix("/").unwrap_or(path).iter().next();
    first.is_some_and(|first| is_at_top(&first.to_string_lossy()))
}
