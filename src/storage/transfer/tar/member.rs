//! Reads the headers of an archive's members, in the v7, ustar, GNU and pax formats.

use std::io::{self, Read};

use tar::Header;

use super::acl;
use super::block::{BLOCK_BYTES, cut_short, field, malformed, padding, read_exact};
use super::pax::Records;
use super::sparse::Layout;
use crate::base::text::show;
use crate::storage::tree::{Body, Device, Meta, Timestamp, Xattrs};
use crate::{Error, Result};

/// All the extended headers and long names of one member together, and all the global ones.
const MAX_EXTENSION_BYTES: u64 = 16 << 20;
const MAX_GLOBAL_BYTES: u64 = 64 << 10;
/// What Linux allows.
const MAX_XATTR_NAME_BYTES: usize = 255;
const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
const MAX_DEVICE: Device = Device { major: (1 << 12) - 1, minor: (1 << 20) - 1 };

pub(super) struct Member {
    pub(super) path: Vec<u8>,
    pub(super) meta: Meta,
    pub(super) kind: Kind,
}

pub(super) enum Kind {
    /// Its runs come next in the input, and must be read or skipped.
    File(Layout),
    Dir,
    /// Another name for the member with this path.
    HardLink(Vec<u8>),
    Special(Body),
}

pub(super) struct Members<'a> {
    pub(super) input: &'a mut dyn Read,
    global: Records,
    global_bytes: u64,
    acls: acl::Parser,
    /// The zeros after the last member's bytes.
    unread_padding: usize,
    has_begun: bool,
}

impl<'a> Members<'a> {
    pub(super) fn new(input: &'a mut dyn Read) -> Self {
        let (global, acls) = Default::default();
        Self { input, global, global_bytes: 0, acls, unread_padding: 0, has_begun: false }
    }

    pub(super) fn next(&mut self) -> Result<Option<Member>> {
        let (mut records, mut extension_bytes) = (self.global.clone(), 0_u64);
        loop {
            let Some(header) = self.header()? else {
                return if extension_bytes > 0 { Err(cut_short()) } else { self.check_end().map(|()| None) };
            };
            let (flag, size) =
                (header.as_old().linkflag[0], field(&header.as_old().size, "a member's size")?);
            if !b"xXgLKV".contains(&flag) {
                let path = records.get("GNU.sparse.name").or(records.get("path"));
                let path = path.map_or_else(|| header.path_bytes().into_owned(), <[u8]>::to_vec);
                let read = self.member(&header, &records, &path, records.number("size")?.unwrap_or(size));
                let (meta, kind) = read.map_err(|error| error.context(show(&path)))?;
                return Ok(Some(Member { path, meta, kind }));
            }
            let total = if b"gV".contains(&flag) { &mut self.global_bytes } else { &mut extension_bytes };
            *total = total.saturating_add(size);
            if extension_bytes > MAX_EXTENSION_BYTES || self.global_bytes > MAX_GLOBAL_BYTES {
                return Err(Error::bad_input(
                    "extended headers pass the limit of 16 MiB for a member, or of 64 KiB for the archive",
                ));
            }
            let mut bytes = vec![0; size as usize];
            read_exact(self.input, &mut bytes)?;
            self.unread_padding = padding(size);
            let name = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
            match flag {
                b'L' => records.push("path", name),
                b'K' => records.push("linkpath", name),
                b'g' => self.global.read(&bytes).and_then(|()| records.read(&bytes))?,
                b'V' => {}
                _ => records.read(&bytes)?,
            }
        }
    }

    /// `None` at the block of zeros that ends the archive.
    fn header(&mut self) -> Result<Option<Header>> {
        let mut header = Header::new_old();
        let not_tar = || Error::bad_input("it is not a tar archive, plain or in gzip, xz or zstd");
        read_exact(self.input, &mut [0; BLOCK_BYTES][..std::mem::take(&mut self.unread_padding)])?;
        let read = read_exact(self.input, header.as_mut_bytes());
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        read.map_err(|error| if is_first { error.context(not_tar()) } else { error })?;
        if *header.as_bytes() == [0; BLOCK_BYTES] {
            return Ok(None);
        }
        let stated = field::<i64>(&header.as_old().cksum, "a checksum").ok();
        header.as_old_mut().cksum.fill(b' ');
        let sum = |value: fn(&u8) -> i64| Some(header.as_bytes().iter().map(value).sum());
        // Some old programs added signed bytes.
        if stated != sum(|byte| (*byte).into()) && stated != sum(|byte| byte.cast_signed().into()) {
            return Err(if is_first { not_tar() } else { malformed("a header's checksum") });
        }
        Ok(Some(header))
    }

    /// Reading on has a decompressor check its sums, and lets the writer of a pipe finish.
    fn check_end(&mut self) -> Result<()> {
        let mut rest = Vec::new();
        while self.input.take(1 << 20).read_to_end(&mut rest).map_err(Error::from_io)? > 0 {
            if rest.drain(..).any(|byte| byte != 0) {
                return Err(Error::bad_input("there is more after the archive's end")
                    .hint("join archives with `tar --concatenate`, and not with `cat`"));
            }
        }
        Ok(())
    }

    pub(super) fn skip(&mut self, len: u64) -> Result<()> {
        let skipped = io::copy(&mut self.input.take(len), &mut io::sink()).map_err(Error::from_io)?;
        if skipped == len { Ok(()) } else { Err(cut_short()) }
    }

    fn member(&mut self, header: &Header, records: &Records, path: &[u8], size: u64) -> Result<(Meta, Kind)> {
        let target = || {
            records
                .get("linkpath")
                .map_or_else(|| header.link_name_bytes().unwrap_or_default().into_owned(), <[u8]>::to_vec)
        };
        let mut meta = self.meta(header, records)?;
        let flag = header.as_old().linkflag[0];
        let kind = match (flag, header.as_gnu()) {
            (b'5' | b'D', _) => Kind::Dir,
            (b'0' | 0, _) if path.ends_with(b"/") => Kind::Dir,
            (b'0' | 0 | b'7', _) => Kind::File(Layout::read(records, size, self.input)?),
            (b'S', Some(header)) => Kind::File(Layout::read_old(header, size, self.input)?),
            (b'1', _) => Kind::HardLink(target()),
            (b'2', _) => {
                meta.mode = 0o777;
                Kind::Special(Body::Symlink(target().into()))
            }
            (b'3', _) => Kind::Special(Body::CharDevice(device(header, records)?)),
            (b'4', _) => Kind::Special(Body::BlockDevice(device(header, records)?)),
            (b'6', _) => Kind::Special(Body::Fifo),
            _ => return Err(Error::bad_input(format!("its type '{}' is not supported", show([flag])))),
        };
        // Nothing follows a hard link or a plain directory, whatever its size says.
        let size = if b"15".contains(&flag) { 0 } else { size };
        self.unread_padding = padding(size);
        if !matches!(kind, Kind::File(_)) {
            self.skip(size)?;
        }
        Ok((meta, kind))
    }

    fn meta(&mut self, header: &Header, records: &Records) -> Result<Meta> {
        let old = header.as_old();
        let owner = |key, bytes| records.number(key)?.map_or_else(|| field(bytes, "its owner"), Ok);
        let whole_seconds = || field(&old.mtime, "its mtime").map(|seconds| Timestamp { seconds, nanos: 0 });
        Ok(Meta {
            mode: (field::<u32>(&old.mode, "its mode")? & 0o7777) as u16,
            uid: owner("uid", &old.uid)?,
            gid: owner("gid", &old.gid)?,
            mtime: records.mtime()?.map_or_else(whole_seconds, Ok)?,
            xattrs: self.xattrs(records)?,
        })
    }

    fn xattrs(&mut self, records: &Records) -> Result<Xattrs> {
        let mut xattrs: Xattrs = records.xattrs().collect();
        if records.iter().filter(|(key, _)| key.starts_with(b"LIBARCHIVE.xattr.")).count() > xattrs.len() {
            return Err(Error::bad_input("it has extended attributes in libarchive's form alone")
                .hint("make the archive with `bsdtar --options xattrheader=ALL`"));
        }
        for (name, key) in acl::KINDS {
            if let Some(text) = records.get(key).filter(|_| !xattrs.contains_key(name)) {
                xattrs.extend(self.acls.parse(name, text)?.map(|value| (name.to_vec(), value)));
            }
        }
        if let Some(label) = records.get("RHT.security.selinux") {
            xattrs.entry(b"security.selinux".into()).or_insert_with(|| [label, b"\0"].concat());
        }
        for (name, value) in &xattrs {
            let name_fits = (1..=MAX_XATTR_NAME_BYTES).contains(&name.len()) && !name.contains(&0);
            if !name_fits || value.len() > MAX_XATTR_VALUE_BYTES {
                return Err(Error::bad_input(
                    "an extended attribute passes the limit of 1 to 255 bytes for a name, or 64 KiB for a value",
                ));
            }
        }
        Ok(xattrs)
    }
}

fn device(header: &Header, records: &Records) -> Result<Device> {
    const WHAT: &str = "its device number";
    let ustar = header.as_ustar().map(|header| (&header.dev_major, &header.dev_minor));
    let fields = ustar.or(header.as_gnu().map(|header| (&header.dev_major, &header.dev_minor)));
    let (major, minor) = fields.ok_or_else(|| malformed(WHAT))?;
    let number = |key, bytes: &[u8], max| {
        let number: u32 = records.number(key)?.map_or_else(|| field(bytes, WHAT), Ok)?;
        if number <= max { Ok(number) } else { Err(malformed(WHAT)) }
    };
    Ok(Device {
        major: number("SCHILY.devmajor", major, MAX_DEVICE.major)?,
        minor: number("SCHILY.devminor", minor, MAX_DEVICE.minor)?,
    })
}
