//! Mounting, serving and unmounting.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use fuser::{MountOption, Notifier, SessionACL};
use rustix::mount::UnmountFlags;

use crate::dispatch::Dispatcher;
use crate::mapped::WHOLE_FILE;
use crate::node::{Answer, Caller, FileSystem};
use crate::server::{Server, request_threads};
use crate::volatile::SWEEP_INTERVAL;

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    /// What `findmnt` and `df` show as the source.
    pub source: String,
    pub read_only: bool,
    pub allow_other: bool,
    pub no_exec: bool,
}

/// What the files of a mount may grant. Only root can turn these on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Privileges {
    /// Device nodes can be opened.
    pub devices: bool,
    /// Set-id bits and file capabilities take effect.
    pub set_id: bool,
}

/// A mounted file system, served by threads of its own.
pub struct Session {
    pub(crate) server: Arc<Server>,
    kernel: Notifier,
    start: mpsc::Sender<()>,
}

impl Session {
    /// Mounts `fs`, with no [`Privileges`]. `on_end` is called once the kernel has let go of it.
    pub fn mount(
        fs: Arc<dyn FileSystem>,
        point: &Path,
        options: &MountOptions,
        on_end: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Self> {
        Self::mount_with(fs, point, options, Privileges::default(), on_end)
    }

    pub fn mount_with(
        fs: Arc<dyn FileSystem>,
        point: &Path,
        options: &MountOptions,
        privileges: Privileges,
        on_end: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Self> {
        let server = Arc::new(Server::new(fs, options.read_only));
        let session =
            fuser::Session::new(Dispatcher::new(server.clone())?, point, &config_for(options, privileges))?;
        Self::prepare(server, session, on_end).inspect(Self::proceed)
    }

    pub(crate) fn prepare(
        server: Arc<Server>,
        session: fuser::Session<Dispatcher>,
        on_end: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Self> {
        let kernel = session.notifier();
        let _ = server.kernel.set(session.notifier());
        let _ = server.device.set(session.as_fd().try_clone_to_owned()?);
        let swept = Arc::downgrade(&server);
        std::thread::Builder::new().name("sweep".into()).spawn(move || {
            while let Some(server) = swept.upgrade() {
                server.served.sweep();
                server.pushes.sweep();
                server.flush_trail();
                std::thread::sleep(SWEEP_INTERVAL);
            }
        })?;
        let (start, started) = mpsc::channel();
        let run = move || started.recv().map(|()| on_end(session.run()));
        std::thread::Builder::new().name("session".into()).spawn(run)?;
        Ok(Self { server, kernel, start })
    }

    /// Begins to read the requests of a connection that was taken over. On any other, it does nothing.
    pub fn proceed(&self) {
        let _ = self.start.send(());
    }

    /// Makes the kernel see every change to volatile directories now, and not a second from now.
    pub fn refresh(&self) {
        let _pass = self.server.gate.pass();
        self.server.served.refresh(&self.kernel, &self.server.inodes);
    }

    /// Returns once every page that was dirtied through a mapping has reached its node.
    pub fn write_back(&self) {
        let _pass = self.server.gate.pass();
        for ino in self.server.inodes.all_that_may_be_mapped() {
            self.server.write_back(ino, WHOLE_FILE);
        }
    }

    /// Writes out what the next mount needs to honour this one's file handles.
    pub fn save_handles(&self) {
        self.server.flush_trail();
    }

    /// Answers each `ioctl` from now on, given its caller, number and argument. Only the first call counts.
    pub fn on_ioctl(&self, handle: impl Fn(Caller, u32, &[u8]) -> Answer<Vec<u8>> + Send + Sync + 'static) {
        let _ = self.server.ioctl.set(Box::new(handle));
    }

    /// Why large cached files are not read through kernel passthrough, if they are not.
    pub fn why_no_passthrough(&self) -> Option<&str> {
        self.server.no_passthrough.get().map(String::as_str)
    }

    pub fn passthrough_opens(&self) -> u64 {
        self.server.passthrough_opens.load(Relaxed)
    }

    /// How many inodes the kernel holds.
    pub fn inode_count(&self) -> usize {
        self.server.inodes.count()
    }

    /// How many requests of each kind have come.
    pub fn request_counts(&self) -> BTreeMap<String, u64> {
        self.server
            .request_counts
            .lock()
            .iter()
            .map(|(request, count)| ((*request).to_owned(), *count))
            .collect()
    }
}

pub(crate) fn config_for(options: &MountOptions, privileges: Privileges) -> fuser::Config {
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::FSName(options.source.clone()),
        // fuser passes `Subtype` only to fusermount, and so would leave it out of a mount by root.
        MountOption::CUSTOM("subtype=facetfs".into()),
        MountOption::DefaultPermissions,
        if privileges.set_id { MountOption::Suid } else { MountOption::NoSuid },
        if privileges.devices { MountOption::Dev } else { MountOption::NoDev },
        MountOption::NoAtime,
        if options.read_only { MountOption::RO } else { MountOption::RW },
        if options.no_exec { MountOption::NoExec } else { MountOption::Exec },
    ];
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(request_threads());
    config
}

/// Unmounts, or fails with `ResourceBusy` if something is using the mount.
pub fn unmount(point: &Path) -> io::Result<()> {
    unmount_with(point, UnmountFlags::empty(), "-u")
}

/// Takes the mount out of the tree at once, even if it is in use or its daemon is dead.
pub fn detach(point: &Path) -> io::Result<()> {
    unmount_with(point, UnmountFlags::DETACH, "-uz")
}

fn unmount_with(point: &Path, flags: UnmountFlags, helper_flags: &str) -> io::Result<()> {
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(rustix::io::Errno::PERM) => {}
        result => return Ok(result?),
    }
    let output =
        Command::new("fusermount3").env("LC_ALL", "C").args([helper_flags, "--"]).arg(point).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    match output.status.success() {
        true => Ok(()),
        false if complaint.contains("busy") => Err(io::ErrorKind::ResourceBusy.into()),
        false => Err(io::Error::other(complaint)),
    }
}
