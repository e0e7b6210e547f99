//! Writable splits: a POSIX tree in memory, kept safe by a journal and by staging files.
//!
//! A split is a table of inodes, and the parts that work on it:
//!
//! | Part | Works on | Has to itself |
//! |---|---|---|
//! | `names` | directories | the base's directories that are not loaded yet |
//! | `attributes` | modes, owners, times, xattrs | whom the base's entries are shown to belong to |
//! | `read`, `edit` | the bytes of files | the turn to edit each file |
//! | `upload` | closed files | the queue, and the writer with its pins |
//! | `seal` | the whole tree | freezing and retiring |
//!
//! Every operation changes the table and writes the journal under the table's lock, before it is
//! acknowledged. Whatever it needs from the store or from a staging file it does with that lock released.
//!
//! Lock order: the registry, an uploader's session, its queue, the turn to edit a file, the table, staging.

mod acl;
mod attributes;
mod base;
mod edit;
mod file;
mod handover;
mod ids;
mod inode;
mod journal;
mod names;
mod patches;
mod read;
mod recover;
mod registry;
mod saved;
mod seal;
mod snapshot;
mod space;
mod split;
mod staging;
mod table;
mod upload;

pub(crate) use acl::ACCESS as ACCESS_ACL;
pub(crate) use attributes::{AttributeChanges, Shape};
pub(crate) use handover::{Inherited, SavedSplits};
pub(crate) use ids::Ino;
pub(crate) use inode::position_of;
pub(crate) use names::{NewBody, NewInode, Rename};
pub(crate) use registry::Workspaces;
pub(crate) use split::Workspace;
pub(crate) use table::Held;
