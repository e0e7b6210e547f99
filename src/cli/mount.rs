//! The commands that start a mount's daemon, or find it from a path.

use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use serde::de::DeserializeOwned;

use super::context::Context;
use super::diamond::{CommitArgs, print_committed};
use super::output;
use crate::base::error::IoContext;
use crate::base::units::{parse_duration, parse_size};
use crate::fs::daemon::protocol::Request;
use crate::fs::daemon::{self, Launcher, MountRequest, Role, control, point, upgrade};
use crate::storage::settings::Settings;
use crate::storage::store::StoreUrl;
use crate::storage::tree::TreePath;
use crate::{Error, ErrorKind, Result};

/// Mount the store, and return once the tree can be read
#[derive(Args)]
#[command(
    after_help = "Example:\n  facetfs mount /srv/tftp --read-only --allow-other --subdir boot --pin boot"
)]
pub(super) struct Mount {
    /// The mount point
    dir: PathBuf,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Refuse all writes; this also makes opening files faster
    #[arg(long)]
    read_only: bool,
    /// Let other users in, subject to the files' modes
    #[arg(long)]
    allow_other: bool,
    /// Let this group's members make repos, diamonds and splits, and commit
    #[arg(long, value_name = "GROUP", value_parser = parse_group, requires = "allow_other")]
    writers: Option<u32>,
    /// Refuse to execute files
    #[arg(long)]
    no_exec: bool,
    /// Let device nodes be opened; only for root
    #[arg(long)]
    dev: bool,
    /// Let set-id bits and file capabilities take effect; only for root
    #[arg(long)]
    suid: bool,
    /// Show only this directory of the tree
    #[arg(long, value_name = "PATH")]
    subdir: Option<PathBuf>,
    /// The most that the cache may hold [default: 10GiB] [env: FACETFS_CACHE_SIZE]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// Keep this path of the tree wholly in the cache, and serve it even without the store
    #[arg(long, value_name = "PATH")]
    pin: Vec<PathBuf>,
    /// The job database that jobs/ shows [env: FACETFS_DATABASE]
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Serve Prometheus metrics on this address
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    metrics: Option<SocketAddr>,
}

/// Unmount, and return once the daemon has ended; unsealed splits are kept for the next mount
#[derive(Args)]
#[command(visible_alias = "umount", after_help = "Example:\n  facetfs unmount mnt")]
pub(super) struct Unmount {
    /// The mount point
    dir: PathBuf,
}

/// Hand a mount to a new binary without unmounting; if that fails, the old one goes on
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs reload mnt")]
pub(super) struct Reload {
    /// The mount point
    #[arg(required_unless_present = "all")]
    dir: Option<PathBuf>,
    /// Reload every mount that was started from the new binary's path, and that this user may reload
    #[arg(long, conflicts_with = "dir")]
    all: bool,
    /// The new binary [default: this one]
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
    /// How long to wait for seals, commits and stalled requests to end
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_duration)]
    wait: Duration,
}

/// Finish a mounted split, and return once it is wholly in the store
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs seal mnt/repos/demo/diamonds/run-417/splits/x86")]
pub(super) struct Seal {
    /// The split's directory
    split_dir: PathBuf,
}

/// Commit a mounted diamond, and print the bundle's id
#[derive(Args)]
#[command(
    after_help = "Example:\n  facetfs commit mnt/repos/demo/diamonds/run-417 -m Nightly --label stable"
)]
pub(super) struct Commit {
    /// The diamond's directory, or that of a split, which is sealed first
    dir: PathBuf,
    #[command(flatten)]
    options: CommitArgs,
}

/// Bring a path of a mount wholly into the cache
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs prefetch mnt/repos/demo/labels/stable")]
pub(super) struct Prefetch {
    /// A file or directory in a mount
    path: PathBuf,
}

fn parse_group(text: &str) -> Result<u32> {
    let by_name = || {
        let entry = std::process::Command::new("getent").args(["group", "--", text]).output().ok()?;
        String::from_utf8(entry.stdout).ok()?.split(':').nth(2)?.parse().ok()
    };
    text.parse().ok().or_else(by_name).ok_or_else(|| Error::bad_input("there is no such group"))
}

fn parse_address(text: &str) -> Result<SocketAddr> {
    let resolved =
        std::net::ToSocketAddrs::to_socket_addrs(text).ok().and_then(|mut addresses| addresses.next());
    resolved.ok_or_else(|| Error::bad_input("write a host and a port, like 127.0.0.1:9464"))
}

/// A path from the top of the whole tree, which may be written with a leading slash.
pub(super) fn tree_path(path: &Path) -> Result<TreePath> {
    TreePath::parse(path.strip_prefix("/").unwrap_or(path).as_os_str().as_bytes())
}

/// Sends a request about `path` to the daemon of the mount that it is in.
fn ask_mount<T: DeserializeOwned>(path: &Path, request: impl FnOnce(Vec<u8>) -> Request) -> Result<T> {
    let (mount, inside) = point::locate(path)?;
    control::ask(&mount, &request(inside))
}

impl Mount {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let Self {
            dir,
            foreground,
            read_only,
            allow_other,
            writers,
            no_exec,
            dev,
            suid,
            subdir,
            cache_size,
            pin,
            database,
            metrics,
        } = self;
        if (dev || suid) && !rustix::process::geteuid().is_root() {
            let flag = if dev { "--dev" } else { "--suid" };
            return Err(Error::new(ErrorKind::Denied, format!("only root may mount with {flag}"))
                .hint("mount as root, or leave that flag out"));
        }
        let pins = pin
            .iter()
            .map(|path| tree_path(path.strip_prefix(&dir).unwrap_or(path)))
            .collect::<Result<_>>()?;
        let subdir = subdir.as_deref().map(tree_path).transpose()?.unwrap_or_default();
        let read_only = read_only || matches!(context.settings.store, Some(StoreUrl::Web(_)));
        let cache_size = cache_size.unwrap_or(context.settings.cache_size());
        let request = MountRequest {
            point: dir,
            subdir,
            attach: false,
            read_only,
            allow_other,
            no_exec,
            dev,
            suid,
            writers,
            cache_size,
            pins,
            metrics,
        };
        let mut settings = context.settings.clone();
        settings.database = database.or(settings.database);
        if let Some(role) = Role::of_this_process() {
            return daemon::resume(&settings, &request, role);
        }
        serve(&settings, &request, foreground)
    }
}

/// Serves the mount in this process, or returns once a daemon does.
pub(super) fn serve(settings: &Settings, request: &MountRequest, foreground: bool) -> Result<()> {
    let mut launcher = Launcher::of_this_process();
    if !foreground && launcher == Launcher::Other {
        return daemon::launch();
    }
    let served = daemon::run(settings, request, &mut launcher);
    launcher.pass_on(served)
}

impl Unmount {
    pub(super) fn run(self) -> Result<()> {
        point::unmount(&self.dir)
    }
}

impl Reload {
    pub(super) fn run(self) -> Result<()> {
        let binary = self.binary.map_or_else(std::env::current_exe, Ok).map_err(Error::from_io)?;
        let binary = binary.canonicalize().at_input("run", &binary)?;
        if let Some(dir) = self.dir {
            return upgrade::reload(&dir, &binary, self.wait);
        }
        let mut failures = upgrade::reload_all(&binary, self.wait);
        let last = failures.pop();
        failures.iter().for_each(|failure| _ = output::report(failure));
        last.map_or(Ok(()), Err)
    }
}

impl Prefetch {
    pub(super) fn run(self) -> Result<()> {
        ask_mount(&self.path, |path| Request::Prefetch { path })
    }
}

impl Seal {
    pub(super) fn run(self) -> Result<()> {
        let warnings: Option<Vec<String>> = ask_mount(&self.split_dir, |path| Request::Seal { path })?;
        warnings.iter().flatten().for_each(super::output::warn);
        Ok(())
    }
}

impl Commit {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let request = self.options.into_request(context)?;
        print_committed(&ask_mount(&self.dir, |path| Request::commit(path, request))?)
    }
}
