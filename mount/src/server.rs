//! The state of one connection, and the steps that several requests share.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use fuser::{BackingId, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, Notifier, ReplyOpen};
use parking_lot::Mutex;

use crate::attributes::{file_attr, is_hollow};
use crate::backing::LargeFiles;
use crate::gate::Gate;
use crate::inodes::{Inodes, generation_of};
use crate::linger::Linger;
use crate::node::{Access, Answer, Attr, Caller, Failure, FileSystem, Node};
use crate::push::Pushes;
use crate::terms::Terms;
use crate::trail::Trail;
use crate::volatile::{Served, VOLATILE_TTL};

pub(crate) const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
const MAX_REQUEST_THREADS: usize = 8;
/// Smaller files are faster from the page cache, which needs no setting up for each open.
const MIN_PASSTHROUGH_BYTES: u64 = 1 << 20;

/// Takes the caller, the request's number and its argument, and gives the argument back.
pub(crate) type IoctlHandler = Box<dyn Fn(Caller, u32, &[u8]) -> Answer<Vec<u8>> + Send + Sync>;

/// All that a release needs to know, so it is the file handle and no table is needed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Handle {
    Plain = 0,
    Writer = 1,
    /// Counted in [`Server::large_files`].
    Large = 2,
    /// A writer that may also read, and so may map the file.
    Mapper = 3,
}

impl Handle {
    /// `flags` are those of `open(2)`.
    pub(crate) fn for_flags(flags: i32) -> Self {
        match flags & libc::O_ACCMODE {
            libc::O_RDONLY => Self::Plain,
            libc::O_RDWR => Self::Mapper,
            _ => Self::Writer,
        }
    }

    pub(crate) fn access(self) -> Access {
        if matches!(self, Self::Writer | Self::Mapper) { Access::Write } else { Access::Read }
    }

    fn decode(handle: FileHandle) -> Self {
        let known = [Self::Writer, Self::Large, Self::Mapper];
        known.into_iter().find(|known| known.encode() == handle).unwrap_or(Self::Plain)
    }

    pub(crate) fn encode(self) -> FileHandle {
        FileHandle(self as u64)
    }
}

/// How many threads take the kernel's requests.
pub(crate) fn request_threads() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| {
        std::thread::available_parallelism().map_or(2, usize::from).clamp(2, MAX_REQUEST_THREADS)
    });
    *COUNT
}

pub(crate) struct Server {
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) inodes: Inodes,
    pub(crate) served: Served,
    /// Only on a mount that can be exported.
    pub(crate) trail: Option<Trail>,
    pub(crate) linger: Linger,
    pub(crate) gate: Arc<Gate>,
    pub(crate) terms: OnceLock<Terms>,
    pub(crate) kernel: OnceLock<Notifier>,
    /// The connection's `/dev/fuse`.
    pub(crate) device: OnceLock<OwnedFd>,
    pub(crate) ioctl: OnceLock<IoctlHandler>,
    pub(crate) read_only: bool,
    /// Whether the kernel can do without `open` and without `opendir`.
    pub(crate) no_open: AtomicBool,
    pub(crate) no_opendir: AtomicBool,
    /// Why passthrough is off, once that is known.
    pub(crate) no_passthrough: OnceLock<String>,
    pub(crate) request_counts: Mutex<HashMap<&'static str, u64>>,
    pub(crate) passthrough_opens: AtomicU64,
    pub(crate) large_files: LargeFiles,
    pub(crate) pushes: Pushes,
}

/// A node that the kernel is told of, and for how long its name may be cached.
pub(crate) struct Found {
    pub(crate) attr: FileAttr,
    pub(crate) generation: Generation,
    pub(crate) name_ttl: Duration,
}

impl Server {
    pub(crate) fn new(fs: Arc<dyn FileSystem>, read_only: bool) -> Self {
        let (served, no_open, no_opendir, no_passthrough, request_counts, passthrough_opens, large_files) =
            Default::default();
        Self {
            inodes: Inodes::new(fs.root()),
            trail: fs.handle_notes().filter(|_| read_only).map(Trail::new),
            fs,
            served,
            read_only,
            linger: Linger::default(),
            gate: Gate::new(request_threads()),
            terms: OnceLock::new(),
            kernel: OnceLock::new(),
            device: OnceLock::new(),
            ioctl: OnceLock::new(),
            pushes: Pushes::default(),
            no_open,
            no_opendir,
            no_passthrough,
            request_counts,
            passthrough_opens,
            large_files,
        }
    }

    /// Counts one lookup of `node`, which the caller must then report to the kernel.
    pub(crate) fn found(
        &self,
        dir_ino: INodeNo,
        dir: &dyn Node,
        name: &[u8],
        node: &Arc<dyn Node>,
    ) -> Answer<Found> {
        Ok(self.found_as(dir_ino, dir, name, node, &node.attr()?))
    }

    /// Like [`Self::found`], with these attributes.
    pub(crate) fn found_as(
        &self,
        dir_ino: INodeNo,
        dir: &dyn Node,
        name: &[u8],
        node: &Arc<dyn Node>,
        attr: &Attr,
    ) -> Found {
        if dir.is_volatile() {
            self.served.entry(dir_ino, name, node.id());
        }
        let name_ttl = if dir.is_volatile() { VOLATILE_TTL } else { FOREVER };
        let (ino, is_new) = self.inodes.hold(dir_ino, node);
        if is_new && let Some(trail) = &self.trail {
            trail.note(ino, dir_ino, name);
        }
        Found { attr: file_attr(ino, attr), generation: generation_of(ino, node.id()), name_ttl }
    }

    pub(crate) fn lookup(&self, dir_ino: INodeNo, name: &[u8]) -> Answer<Found> {
        let dir = self.inodes.get(dir_ino)?;
        match dir.lookup(name)? {
            Some(node) => self.found(dir_ino, &*dir, name, &node),
            None if dir.is_volatile() => Err(Failure::Errno(libc::ENOENT)),
            // Inode 0 is an absence that the kernel may cache.
            None => Ok(Found {
                attr: file_attr(INodeNo(0), &dir.attr()?),
                generation: Generation(0),
                name_ttl: FOREVER,
            }),
        }
    }

    pub(crate) fn attr(&self, ino: INodeNo) -> Answer<FileAttr> {
        Ok(file_attr(ino, &self.inodes.get(ino)?.attr()?))
    }

    /// Notes a handle that the kernel is about to get.
    pub(crate) fn count_handle(&self, ino: INodeNo, handle: Handle) {
        if handle.access() == Access::Write {
            self.inodes.count_writer(ino, handle == Handle::Mapper, 1);
        }
    }

    /// Decides how a file is opened. For passthrough, [`Self::reply_opened`] finds the backing file.
    pub(crate) fn open(&self, ino: INodeNo, asked: Handle, reply: &ReplyOpen) -> Answer<Handle> {
        let node = self.inodes.get(ino)?;
        if asked.access() == Access::Write {
            node.open_for_writing()?;
            self.count_handle(ino, asked);
            if asked == Handle::Mapper && self.attr(ino).is_ok_and(|attr| is_hollow(&attr)) {
                self.expire_attr(ino);
            }
            return Ok(asked);
        }
        let size = node.attr()?.size;
        self.push_on_first_open(ino, &*node);
        if self.no_passthrough.get().is_some() || size < MIN_PASSTHROUGH_BYTES {
            return Ok(Handle::Plain);
        }
        let file = node.backing_file()?;
        let register = |file| {
            let refused = |cause: &std::io::Error| tracing::debug!("opening without passthrough: {cause}");
            reply
                .open_backing(file)
                .inspect_err(refused)
                .inspect(|_| _ = self.passthrough_opens.fetch_add(1, Relaxed))
                .map(BackingId::into_raw)
                .ok()
        };
        self.large_files.open(ino, || file.and_then(register));
        Ok(Handle::Large)
    }

    pub(crate) fn reply_opened(&self, ino: INodeNo, handle: Handle, reply: ReplyOpen) {
        if handle == Handle::Large
            && let Some(backing) = self.large_files.backing(ino)
        {
            // SAFETY: it stays registered until this open is released, and is not closed here.
            let backing = unsafe { reply.wrap_backing(backing) };
            reply.opened_passthrough(handle.encode(), FopenFlags::FOPEN_NOFLUSH, &backing);
            backing.into_raw();
            return;
        }
        reply.opened(handle.encode(), FopenFlags::FOPEN_KEEP_CACHE);
    }

    pub(crate) fn release(&self, ino: INodeNo, handle: FileHandle) {
        let handle = Handle::decode(handle);
        if handle.access() == Access::Write {
            self.inodes.count_writer(ino, handle == Handle::Mapper, -1);
            let _ = self.inodes.get(ino).map(|node| node.close_for_writing());
        } else if handle == Handle::Large {
            self.large_files.release(ino, self.device.get());
        }
    }
}
