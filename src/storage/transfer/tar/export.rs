//! Writes a tree as a pax archive. Its bytes follow from the tree alone: no clock, host or name of a user is in it.

use std::collections::HashMap;
use std::io::Write;

use tar::{EntryType, Header};

use super::acl;
use super::block::{BLOCK_BYTES, padding};
use super::pax::Records;
use super::sparse::Layout;
use crate::base::progress::Progress;
use crate::storage::cas::{ChunkStream, Content, Reader};
use crate::storage::tree::{Body, Meta, Node, Tree, TreePath};
use crate::{Error, Result};

const NAME_BYTES: usize = 100;
/// The largest numbers that a header's fields of 8 and of 12 bytes hold in octal.
const MAX_SHORT: u64 = 0o777_7777;
const MAX_LONG: u64 = 0o777_7777_7777;
const BUFFER_BYTES: u64 = 1 << 20;

pub(crate) fn export_tar(
    reader: &Reader,
    tree: &Tree,
    out: &mut dyn Write,
    progress: &Progress,
) -> Result<()> {
    progress.expect_bytes(tree.dir.bytes);
    let mut archive = Archive { reader, out, progress, first_names: HashMap::new() };
    archive.member(&TreePath::default(), &tree.clone().into())?;
    reader.walk(&tree.dir, &mut |path, node| {
        archive.member(path, node).map_err(|error| error.context(format_args!("cannot export {path}")))
    })?;
    archive.write(&[0; 2 * BLOCK_BYTES])
}

struct Archive<'a> {
    reader: &'a Reader,
    out: &'a mut dyn Write,
    progress: &'a Progress,
    first_names: HashMap<[u8; 16], Vec<u8>>,
}

impl Archive<'_> {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.progress.check_stop()?;
        self.out.write_all(bytes).map_err(Error::from_io)
    }

    fn pad(&mut self, len: u64) -> Result<()> {
        self.write(&[0; BLOCK_BYTES][..padding(len)])
    }

    fn member(&mut self, path: &TreePath, Node { meta, body, link }: &Node) -> Result<()> {
        let slash = if body.as_dir().is_some() && !path.names().is_empty() { "/" } else { "" };
        let name = [b"./", &path.to_bytes()[..], slash.as_bytes()].concat();
        let mut head = Head::new(meta);
        if let Some(link) = link.filter(|_| *body != Body::Socket) {
            let first = self.first_names.entry(link.group).or_insert_with(|| name.clone());
            if *first != name {
                self.progress.add_bytes(body.as_file().map_or(0, |content| content.size));
                head.set_target(first);
                return self.head(head, EntryType::Link, &name, 0);
            }
        }
        head.set_xattrs(meta);
        if let Body::CharDevice(device) | Body::BlockDevice(device) = body {
            head.header.set_device_major(device.major).map_err(Error::from_io)?;
            head.header.set_device_minor(device.minor).map_err(Error::from_io)?;
        }
        let kind = match body {
            Body::File(content) => return self.file(head, &name, content),
            Body::Dir(_) => EntryType::Directory,
            Body::Symlink(target) => {
                head.set_target(target);
                EntryType::Symlink
            }
            Body::Fifo => EntryType::Fifo,
            Body::CharDevice(_) => EntryType::Char,
            Body::BlockDevice(_) => EntryType::Block,
            Body::Socket => {
                tracing::warn!("leaving out {path}: an archive cannot hold a socket");
                return Ok(());
            }
        };
        self.head(head, kind, &name, 0)
    }

    fn head(&mut self, mut head: Head, kind: EntryType, name: &[u8], size: u64) -> Result<()> {
        head.header.as_old_mut().name = head.text("path", name);
        let size = head.number("size", size, MAX_LONG);
        let records = head.records.encode();
        if !records.is_empty() {
            let mut extension = Head::new(&Meta { mode: 0o644, ..Meta::default() });
            extension.header.as_old_mut().name = extension.text("path", b"././@PaxHeader");
            self.write(&extension.finish(EntryType::XHeader, records.len() as u64))?;
            self.write(&records)?;
            self.pad(records.len() as u64)?;
        }
        self.write(&head.finish(kind, size))
    }

    fn file(&mut self, mut head: Head, name: &[u8], content: &Content) -> Result<()> {
        self.progress.add_file();
        let layout = self.layout(content)?;
        let data_bytes = layout.data_bytes();
        if data_bytes == content.size {
            self.head(head, EntryType::Regular, name, content.size)?;
        } else {
            head.records.push("GNU.sparse.major", "1");
            head.records.push("GNU.sparse.minor", "0");
            head.push_text("GNU.sparse.name", name);
            head.records.push("GNU.sparse.realsize", content.size.to_string());
            // A reader that knows no holes must not take the map and the runs for the file.
            let last = name.rsplit(|byte| *byte == b'/').next().unwrap_or(name);
            let mut decoy = [b"./GNUSparseFile.0/", last].concat();
            decoy.truncate(NAME_BYTES);
            let map = layout.leading_map();
            self.head(head, EntryType::Regular, &decoy, map.len() as u64 + data_bytes)?;
            self.write(&map)?;
        }
        let mut stream = ChunkStream::new(self.reader, content, layout.runs.iter().cloned().collect());
        let mut buffer = vec![0; data_bytes.min(BUFFER_BYTES) as usize];
        for run in &layout.runs {
            for offset in run.clone().step_by(BUFFER_BYTES as usize) {
                let part = &mut buffer[..(run.end - offset).min(BUFFER_BYTES) as usize];
                stream.read_into(offset, part)?;
                self.write(part)?;
                self.progress.add_bytes(part.len() as u64);
            }
        }
        self.progress.add_bytes(content.size - data_bytes);
        self.pad(data_bytes)
    }

    /// Holes come in whole blocks, as GNU tar needs them.
    fn layout(&self, content: &Content) -> Result<Layout> {
        let (mut runs, mut end) = (Vec::new(), 0);
        while let Some(start) = self.reader.seek(content, end, false)? {
            end = self.reader.seek(content, start, true)?.unwrap_or(content.size);
            runs.push(start..end);
        }
        Ok(Layout { size: content.size, runs })
    }
}

/// A member's header, and the records for what does not fit in it.
struct Head {
    header: Header,
    records: Records,
}

impl Head {
    fn new(meta: &Meta) -> Self {
        let mut head = Self { header: Header::new_ustar(), records: Records::default() };
        let uid = head.number("uid", meta.uid.into(), MAX_SHORT);
        let gid = head.number("gid", meta.gid.into(), MAX_SHORT);
        let seconds = u64::try_from(meta.mtime.seconds).ok().filter(|seconds| *seconds <= MAX_LONG);
        if seconds.is_none() || meta.mtime.nanos != 0 {
            head.records.push_mtime(meta.mtime);
        }
        head.header.set_mode(meta.mode.into());
        head.header.set_uid(uid);
        head.header.set_gid(gid);
        head.header.set_mtime(seconds.unwrap_or(0));
        head
    }

    /// What to put in the header's field. A number that is too large goes into a record.
    fn number(&mut self, key: &str, value: u64, max: u64) -> u64 {
        if value > max {
            self.records.push(key, value.to_string());
        }
        value.min(max)
    }

    /// The same for a name.
    fn text(&mut self, key: &str, value: &[u8]) -> [u8; NAME_BYTES] {
        if value.len() > NAME_BYTES {
            self.push_text(key, value);
        }
        std::array::from_fn(|at| value.get(at).copied().unwrap_or(0))
    }

    fn push_text(&mut self, key: &str, value: &[u8]) {
        if str::from_utf8(value).is_err() && self.records.get("hdrcharset").is_none() {
            self.records.push("hdrcharset", "BINARY");
        }
        self.records.push(key, value);
    }

    fn set_target(&mut self, target: &[u8]) {
        self.header.as_old_mut().linkname = self.text("linkpath", target);
    }

    /// An ACL goes in twice, for `tar --xattrs` and for `tar --acls`.
    fn set_xattrs(&mut self, meta: &Meta) {
        for (name, key) in acl::KINDS {
            if let Some(text) = meta.xattrs.get(name).and_then(|value| acl::to_text(value)) {
                self.records.push(key, text);
            }
        }
        meta.xattrs.iter().for_each(|(name, value)| self.records.push_xattr(name, value));
    }

    fn finish(mut self, kind: EntryType, size: u64) -> [u8; BLOCK_BYTES] {
        self.header.set_entry_type(kind);
        self.header.set_size(size);
        self.header.set_cksum();
        *self.header.as_bytes()
    }
}
