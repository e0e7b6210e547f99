//! POSIX ACLs. The kernel checks and enforces them, and leaves it to the file system to inherit them
//! and to keep them in step with the mode.

use crate::storage::tree::Meta;
use crate::{Error, Result};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

/// A version, and then entries of a tag, permissions and an id, all little-endian.
const HEADER_BYTES: usize = 4;
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// For owner, group and others: where the permissions that the mode mirrors are, and their shift in it.
fn mirrored(acl: &[u8]) -> Option<[(usize, u16); 3]> {
    let entries = acl.get(HEADER_BYTES..)?.chunks_exact(ENTRY_BYTES);
    let find =
        |tag| entries.clone().position(|entry| entry[0] == tag).map(|at| HEADER_BYTES + at * ENTRY_BYTES + 2);
    Some([(find(OWNER)?, 6), (find(MASK).or(find(GROUP))?, 3), (find(OTHER)?, 0)])
}

fn permissions(acl: &[u8]) -> Option<u16> {
    Some(mirrored(acl)?.iter().map(|(at, shift)| u16::from(acl[*at] & 7) << shift).sum())
}

/// Sets the mode, and the ACL's entries that mirror it.
pub(super) fn set_mode(meta: &mut Meta, mode: u16) {
    meta.mode = mode;
    if let Some(acl) = meta.xattrs.get_mut(ACCESS) {
        mirrored(acl).into_iter().flatten().for_each(|(at, shift)| acl[at] = (mode >> shift & 7) as u8);
    }
}

/// Sets the access ACL and the mode. An ACL that says no more than a mode is not kept.
pub(super) fn set_access(meta: &mut Meta, acl: &[u8]) -> Result<()> {
    meta.mode = meta.mode & !0o777 | permissions(acl).ok_or_else(|| Error::os(libc::EINVAL))?;
    if acl.len() == HEADER_BYTES + 3 * ENTRY_BYTES {
        meta.xattrs.remove(ACCESS);
    } else {
        meta.xattrs.insert(ACCESS.into(), acl.into());
    }
    Ok(())
}

/// Limits a new inode's mode by its directory's default ACL or, where there is none, by the umask.
pub(super) fn inherit(meta: &mut Meta, parent: &Meta, is_dir: bool, umask: u16) {
    let asked = meta.mode;
    let Some(default) = parent.xattrs.get(DEFAULT).filter(|default| set_access(meta, default).is_ok()) else {
        meta.mode = asked & !umask;
        return;
    };
    set_mode(meta, asked & (meta.mode | !0o777));
    if is_dir {
        meta.xattrs.insert(DEFAULT.into(), default.clone());
    }
}
