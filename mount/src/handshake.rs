//! What we ask of the kernel when a connection begins.

use std::sync::atomic::Ordering::Relaxed;

use fuser::{InitFlags, KernelConfig};

use crate::server::Server;
use crate::terms::Terms;

const MAX_WRITE_BYTES: u32 = 1 << 20;
/// Readahead, writeback and releases all count against this, so stalled reads must not be able to reach
/// it. For users other than root, the kernel lowers it to `fuse.max_user_bgreq`.
const MAX_BACKGROUND_REQUESTS: u16 = u16::MAX;

impl Server {
    pub(crate) fn negotiate(&self, config: &mut KernelConfig) -> std::io::Result<()> {
        let offered = config.capabilities();
        self.no_opendir.store(offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT), Relaxed);
        self.no_open.store(self.read_only && offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT), Relaxed);
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        // A connection that was handed over has its terms already.
        let terms = self.terms.get_or_init(|| self.choose_terms(config));
        config
            .add_capabilities(terms.agreed())
            .map_err(|_| std::io::Error::other("the kernel's FUSE is too old"))
    }

    fn choose_terms(&self, config: &mut KernelConfig) -> Terms {
        let required = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK;
        // Without the last of these, the kernel asks for `security.capability` before every write.
        let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        wanted.set(InitFlags::FUSE_EXPORT_SUPPORT, self.trail.is_some());
        match self.negotiate_passthrough(config) {
            Ok(()) => wanted |= InitFlags::FUSE_PASSTHROUGH,
            Err(why) => drop(self.no_passthrough.set(why.to_owned())),
        }
        Terms::new(config, required | (wanted & config.capabilities()))
    }

    fn negotiate_passthrough(&self, config: &mut KernelConfig) -> Result<(), &'static str> {
        if self.no_open.load(Relaxed) {
            return Err("a read-only mount skips open requests instead");
        }
        let privileged = rustix::thread::capabilities(None)
            .is_ok_and(|sets| sets.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN));
        if !privileged {
            return Err("it needs CAP_SYS_ADMIN");
        }
        config
            .add_capabilities(InitFlags::FUSE_PASSTHROUGH)
            .map_err(|_| "it needs Linux 6.9 with CONFIG_FUSE_PASSTHROUGH")?;
        // Depth 1 leaves room for an overlayfs on top of the mount.
        config.set_max_stack_depth(1).map(drop).map_err(|_| "the kernel refused the stacking depth")
    }
}
