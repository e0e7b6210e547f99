//! The kernel's requests. Each is counted, passed to a node and answered, and nothing more.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, INodeNo,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx,
    ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};

use crate::attributes::{device_of, is_hollow, kind_of};
use crate::dispatch::Dispatcher;
use crate::node::{Access, Answer, Caller, Changes, Failure, Kind, NewNode, Node};
use crate::server::{Found, Handle, Server};

const BLOCK_BYTES: u32 = 4096;

fn send_ok(_: &Server, reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn send_entry(server: &Server, reply: ReplyEntry, found: Found) {
    reply.entry_with_ttls(&server.attr_ttl(&found.attr), &found.name_ttl, &found.attr, found.generation);
}

fn send_attr(server: &Server, reply: ReplyAttr, attr: FileAttr) {
    reply.attr(&server.attr_ttl(&attr), &attr);
}

/// With a size of 0, the caller asks only how much room it needs.
fn send_xattr(reply: ReplyXattr, room: u32, value: &[u8]) {
    match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

fn caller_of(request: &Request) -> Caller {
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: request.pid(),
    }
}

fn new_node(request: &Request, kind: Kind, mode: u32, umask: u32) -> NewNode {
    let (mode, umask) = ((mode & 0o7777) as u16, (umask & 0o777) as u16);
    NewNode { kind, mode, umask, device: (0, 0), target: Vec::new(), caller: caller_of(request) }
}

fn create_in(
    server: &Server,
    parent: INodeNo,
    name: Option<&[u8]>,
    new: &NewNode,
    access: Access,
) -> Answer<Found> {
    let dir = server.inodes.get(parent)?;
    server.found(parent, &*dir, name.unwrap_or_default(), &dir.create(name, new, access)?)
}

/// For a change of content whose request does not say whether the caller may keep set-id bits.
fn node_to_fill(server: &Server, ino: INodeNo, caller: Caller) -> Answer<Arc<dyn Node>> {
    let node = server.inodes.get(ino)?;
    if caller.uid != 0 {
        server.drop_set_id(ino, &*node, caller)?;
    }
    Ok(node)
}

impl Dispatcher {
    /// For a request that concerns one node and returns nothing.
    fn act(
        &self,
        request: &'static str,
        ino: INodeNo,
        reply: ReplyEmpty,
        work: impl Fn(&dyn Node) -> Answer<()> + Send + 'static,
    ) {
        self.serve(request, reply, move |server, _| work(&*server.inodes.get(ino)?), send_ok);
    }

    fn make(&self, request: &'static str, parent: INodeNo, name: &OsStr, new: NewNode, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.serve(
            request,
            reply,
            move |server, _| create_in(server, parent, Some(&name), &new, Access::Read),
            send_entry,
        );
    }

    fn make_and_open(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        new: NewNode,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let (name, handle) = (name.map(|name| name.as_bytes().to_vec()), Handle::for_flags(flags));
        let send = move |server: &Server, reply: ReplyCreate, Found { attr, generation, name_ttl }| {
            server.count_handle(attr.ino, handle);
            reply.created(&name_ttl, &attr, generation, handle.encode(), FopenFlags::FOPEN_KEEP_CACHE);
        };
        self.serve(
            "create",
            reply,
            move |server, _| create_in(server, parent, name.as_deref(), &new, handle.access()),
            send,
        );
    }
}

impl Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.server.negotiate(config)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "." || name == ".." {
            let ino = if name == "." { parent } else { self.server.inodes.parent(parent) };
            return self.serve_from_disk(
                "lookup",
                reply,
                move |server, _| server.lookup_number(ino),
                send_entry,
            );
        }
        let name = name.as_bytes().to_vec();
        self.serve("lookup", reply, move |server, _| server.lookup(parent, &name), send_entry);
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.server.inodes.forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let is_hollow = || self.server.attr(ino).is_ok_and(|attr| is_hollow(&attr));
        let pages_first = self.server.inodes.may_be_mapped(ino) && is_hollow();
        let work = move |server: &Server, _: &mut _| server.attr(ino);
        self.serve_after_pages("getattr", pages_first.then_some(ino), reply, work, send_attr);
    }

    fn statx(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        reply.error(Errno::ENOSYS);
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clear_set_id: bool,
        reply: ReplyAttr,
    ) {
        let (now, caller) = (SystemTime::now(), caller_of(request));
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { time } else { now };
        let mode = mode.map(|mode| (mode & 0o7777) as u16);
        let changes =
            Changes { mode, uid, gid, size, atime: atime.map(time), mtime: mtime.map(time), clear_set_id };
        // Pages that came later would move the mtime again. During a truncation the kernel sends none.
        let pages_first = mtime.is_some() && size.is_none() && self.server.inodes.may_be_mapped(ino);
        let work = move |server: &Server, _: &mut _| {
            let node = server.inodes.get(ino)?;
            if (Changes { clear_set_id: false, ..changes }) == Changes::default() {
                server.change_nothing(ino, &*node, caller)?;
            } else {
                node.change(&changes, caller)?;
            }
            server.attr(ino)
        };
        self.serve_after_pages("setattr", pages_first.then_some(ino), reply, work, send_attr);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(
            "readlink",
            reply,
            move |server, _| server.inodes.get(ino)?.read_link(),
            |_, reply, target| reply.data(&target),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            "mknod",
            parent,
            name,
            NewNode { device: device_of(rdev), ..new_node(request, kind_of(mode), mode, umask) },
            reply,
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make("mkdir", parent, name, new_node(request, Kind::Dir, mode, umask), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes().to_vec();
        self.make(
            "symlink",
            parent,
            name,
            NewNode { target, ..new_node(request, Kind::Symlink, 0o777, 0) },
            reply,
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(parent, Some(name), new_node(request, Kind::File, mode, umask), flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(parent, None, new_node(request, Kind::File, mode, umask), flags, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.act("remove", parent, reply, move |dir| dir.remove(&name));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (name, to_name, caller) =
            (name.as_bytes().to_vec(), to_name.as_bytes().to_vec(), caller_of(request));
        let work = move |server: &Server, _: &mut _| {
            let (from_dir, to_dir) = (server.inodes.get(from)?, server.inodes.get(to)?);
            from_dir.rename(&name, &*to_dir, &to_name, flags.bits(), caller)?;
            for (ino, dir, name) in
                [(from, from_dir, &name), (to, to_dir, &to_name)].into_iter().filter(|_| from != to)
            {
                dir.lookup(name).ok().flatten().inspect(|node| server.inodes.moved(node, ino));
            }
            Ok(())
        };
        self.serve("rename", reply, work, send_ok);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let work = move |server: &Server, _: &mut _| {
            let (dir, node) = (server.inodes.get(parent)?, server.inodes.get(ino)?);
            dir.link(&name, &*node)?;
            server.found(parent, &*dir, &name, &node)
        };
        self.serve("link", reply, work, send_entry);
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        // The kernel then never asks again, for any file.
        if self.server.no_open.load(Relaxed) {
            return reply.error(Errno::ENOSYS);
        }
        let asked = Handle::for_flags(flags.0);
        // Pages that came during the reading would move the times, as if the file had been changed then.
        let pages_first = asked == Handle::Plain && self.server.inodes.may_be_mapped(ino);
        let work = move |server: &Server, reply: &mut ReplyOpen| server.open(ino, asked, reply);
        let send = move |server: &Server, reply, handle| server.reply_opened(ino, handle, reply);
        self.serve_after_pages("open", pages_first.then_some(ino), reply, work, send);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.server.push_ahead_of(ino, request.pid());
        let work = move |server: &Server, _: &mut _| server.inodes.get(ino)?.read(offset, len);
        self.serve("read", reply, work, |_, reply, bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.count("write");
        let (len, caller) = (bytes.len() as u32, caller_of(request));
        let work = move |server: &Server, bytes: &[u8]| {
            let node = server.inodes.get(ino)?;
            if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                return node.write_back(offset, bytes);
            }
            let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            if unprivileged {
                server.drop_set_id(ino, &*node, caller)?;
            }
            node.write(offset, bytes, unprivileged)
        };
        let send = move |_: &Server, reply: ReplyWrite, ()| reply.written(len);
        match work(&self.server, bytes) {
            Err(Failure::WouldWait) => {
                let bytes = bytes.to_vec();
                self.serve_later(reply, move |server, _| work(server, &bytes), send);
            }
            result => self.answer_now(reply, result, send),
        }
    }

    /// Every write is passed on before it is acknowledged, so a close has nothing to add, and this
    /// spares each one a round trip. The kernel still writes back mapped pages first.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.count("release");
        self.server.release(ino, handle);
        self.answer_now(reply, Ok(()), send_ok);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.act("fsync", ino, reply, |node| node.sync());
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.server.no_opendir.load(Relaxed) {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(Handle::Plain.encode(), FopenFlags::empty())
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let id = request.unique();
        self.serve(
            "readdir",
            reply,
            move |server, reply| server.list(ino, offset, reply),
            move |server, reply, listed| server.send_listing(id, reply, listed),
        );
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let send = |_: &Server, reply: ReplyStatfs, space: crate::Space| {
            let [total, free] =
                [space.total_bytes, space.free_bytes].map(|bytes| bytes / u64::from(BLOCK_BYTES));
            reply.statfs(
                total,
                free,
                free,
                space.total_files,
                space.free_files,
                BLOCK_BYTES,
                255,
                BLOCK_BYTES,
            );
        };
        self.serve("statfs", reply, |server, _| server.fs.space(), send);
        self.server.gate.stop_unless_open();
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value, caller) = (name.as_bytes().to_vec(), value.to_vec(), caller_of(request));
        self.act("setxattr", ino, reply, move |node| node.set_xattr(&name, Some(&value), flags, caller));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, caller) = (name.as_bytes().to_vec(), caller_of(request));
        self.act("removexattr", ino, reply, move |node| node.set_xattr(&name, None, 0, caller));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let (name, inodes) = (name.as_bytes().to_vec(), &self.server.inodes);
        let pages_first =
            inodes.may_be_mapped(ino) && inodes.get(ino).is_ok_and(|node| node.xattr_follows_content(&name));
        let work = move |server: &Server, _: &mut _| {
            server.inodes.get(ino)?.xattr(&name)?.ok_or(Failure::Errno(libc::ENODATA))
        };
        let send = move |_: &Server, reply, value: Vec<u8>| send_xattr(reply, room, &value);
        self.serve_after_pages("getxattr", pages_first.then_some(ino), reply, work, send);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        let send = move |_: &Server, reply, names: Vec<Vec<u8>>| {
            let shown = names.into_iter().filter(|name| is_root || !name.starts_with(b"trusted."));
            send_xattr(reply, room, &shown.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<_>>());
        };
        self.serve("listxattr", reply, move |server, _| server.inodes.get(ino)?.xattr_names(), send);
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let caller = caller_of(request);
        let work =
            move |server: &Server, _: &mut _| node_to_fill(server, ino, caller)?.allocate(offset, len, mode);
        self.serve("fallocate", reply, work, send_ok);
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let hole = whence == libc::SEEK_HOLE;
        let send = |_: &Server, reply: ReplyLseek, found: Option<u64>| match found {
            Some(found) => reply.offset(found as i64),
            None => reply.error(Errno::ENXIO),
        };
        if self.server.inodes.may_be_mapped(ino) {
            let work = move |server: &Server, _: &mut _| server.seek_in_mapped(ino, offset, hole);
            return self.serve_aside("lseek", reply, work, send);
        }
        self.serve("lseek", reply, move |server, _| server.inodes.get(ino)?.seek(offset, hole), send);
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        number: u32,
        argument: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let (caller, argument) = (caller_of(request), argument.to_vec());
        let work = move |server: &Server, _: &mut _| {
            server.ioctl.get().ok_or(Failure::Errno(libc::ENOTTY))?(caller, number, &argument)
        };
        self.serve("ioctl", reply, work, |_, reply, argument| reply.ioctl(0, &argument));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let caller = caller_of(request);
        // The reply has 32 bits for the length.
        let len = len.min(u64::from(u32::MAX - (BLOCK_BYTES - 1)));
        let work = move |server: &Server, _: &mut _| {
            // On this, the kernel copies the bytes itself, and still asks next time.
            let not_by_reference = Failure::Errno(libc::EOPNOTSUPP);
            if source_offset != offset {
                return Err(not_by_reference);
            }
            let source = server.inodes.get(source)?;
            node_to_fill(server, target, caller)?.copy_from(&*source, offset, len)?.ok_or(not_by_reference)
        };
        self.serve("copy_file_range", reply, work, |_, reply, copied| reply.written(copied as u32));
    }
}
