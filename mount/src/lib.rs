//! The FUSE layer of facetfs: session, inode numbers, handles, passthrough and invalidation.
//!
//! It serves a tree of [`Node`]s and knows nothing of what is behind them. This crate is a part of
//! `facetfs` and is versioned with it.

mod attributes;
mod backing;
mod dispatch;
mod export;
mod gate;
mod handover;
mod handshake;
mod inodes;
mod linger;
mod listing;
mod mapped;
mod node;
mod push;
mod requests;
mod server;
mod session;
mod set_id;
mod terms;
mod trail;
mod volatile;

pub use handover::{Connection, Paused, Successor};
pub use node::{
    Access, AddEntry, Answer, Attr, Caller, Changes, Failure, FileSystem, Kind, NewNode, Node, NodeId, Space,
    WAIT_RANKS,
};
pub use session::{MountOptions, Privileges, Session, detach, unmount};
