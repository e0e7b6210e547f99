//! Gives what is made in a store's directory the rights that the directory itself gives.
//!
//! So whoever may write that directory may write the store, whatever the umask and whoever wrote last.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

const GROUP_RIGHTS: u32 = 0o070;

/// Only adds rights. A file system that has no owners, or a user who is not in the group, is no error.
pub(super) fn share_like(root: &Metadata, made: &File) -> io::Result<()> {
    let own = made.metadata()?;
    let owner = Some(root.uid()).filter(|owner| own.uid() == 0 && *owner != 0);
    let group = Some(root.gid()).filter(|group| own.gid() != *group && root.mode() & GROUP_RIGHTS != 0);
    let is_given = (owner.is_some() || group.is_some()) && fchown(made, owner, group).is_ok();
    let mut rights = root.mode() & if own.is_dir() { 0o2777 } else { 0o666 };
    if own.gid() != root.gid() && !is_given {
        rights &= !GROUP_RIGHTS;
    }
    if rights & !own.mode() != 0 {
        let _ = made.set_permissions(Permissions::from_mode((own.mode() | rights) & 0o7777));
    }
    Ok(())
}
