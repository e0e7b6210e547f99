//! What the daemon does for a command, and for whom.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde_json::Value;

use super::control::refresh_mounts;
use super::protocol::{Origin, Peer, Request};
use super::running::Daemon;
use crate::facets::diamond::split::{SplitId, SplitRef, SplitState};
use crate::facets::diamond::{self, CommitRequest, Committed, DiamondRef};
use crate::fs::view::Gathered;
use crate::fs::workspace::{ACCESS_ACL, Ino, Workspace, Workspaces};
use crate::storage::cas::Cache;
use crate::storage::tree::TreePath;
use crate::{Error, ErrorKind, Result};

impl Daemon {
    pub(super) fn handle(&self, peer: &Peer, request: Request) -> Result<Value> {
        match request {
            Request::Seal { path } => self.changing(|| match self.diamond_at(&path)? {
                // With nothing to say, the reply is the null that a command of the first release expects.
                (diamond, Some(id)) => {
                    Ok(Some(self.seal(peer, &SplitRef { diamond, id })?).filter(|said| !said.is_empty()))
                }
                (diamond, None) => Err(Error::bad_input(format!("that is {diamond}, and not a split"))
                    .hint("name a directory under its splits/")),
            }),
            Request::Commit { path, request } | Request::CommitWithMeta { path, request } => {
                self.changing(|| self.commit(peer, &path, &request))
            }
            Request::Prefetch { path } => self.prefetch(peer, &path).map(|()| Value::Null),
            Request::Trace { path } => to_value(self.trace(&path)?),
            Request::Changed { keys } => self.show_changes(|split| keys.contains(&split.key())),
            Request::Refresh => self.show_changes(|_| true),
            Request::Sync if !self.is_owner(peer) => Err(denied(peer, "unmount")),
            Request::Sync => to_value(self.view.workspaces.as_ref().map_or(Ok(()), Workspaces::sync_all)?),
            // The binary runs as the daemon's user, so only that user and root may name it.
            Request::Reload { .. } if !self.is_owner(peer) => {
                Err(denied(peer, "reload this mount").hint("run as the mount's owner, or as root"))
            }
            Request::Reload { binary, wait } => {
                Err(self.reload(peer, OsStr::from_bytes(&binary).as_ref(), wait))
            }
            Request::Stats => to_value(self.stats(self.is_owner(peer))),
        }
    }

    fn show_changes(&self, may_be_void: impl Fn(&SplitRef) -> bool) -> Result<Value> {
        // In an outage they just stay a while longer.
        let _ = self.view.workspaces.as_ref().map(|workspaces| workspaces.drop_void(may_be_void));
        self.pins.update();
        self.view.expire_records();
        self.session.refresh();
        Ok(Value::Null)
    }

    /// For a seal or a commit. A failure may have changed the store too.
    fn changing<T: serde::Serialize>(&self, change: impl FnOnce() -> Result<T>) -> Result<Value> {
        if self.read_only {
            return Err(
                Error::conflict("the mount is read-only").hint("use a mount made without --read-only")
            );
        }
        let result = change();
        if let Err(error) = &result
            && error.kind() != ErrorKind::BadInput
        {
            tracing::error!("{error}");
        }
        // Neither can make a split void.
        refresh_mounts(self.view.host.store.format().id, Some(Vec::new()));
        result.and_then(to_value)
    }

    /// The path from the top of the whole tree.
    fn full_path(&self, path: &[u8]) -> Result<TreePath> {
        Ok(TreePath::parse(path)?.names().iter().fold(self.subdir.clone(), |path, name| path.join(name)))
    }

    fn trace(&self, path: &[u8]) -> Result<Origin> {
        let host = &self.view.host;
        Ok(Origin {
            path: self.full_path(path)?.to_bytes(),
            store: host.store.url().to_os_string(),
            store_id: host.store.format().id,
            state_root: host.state_dir().parent().ok_or_else(|| Error::other("no state directory"))?.into(),
            cache_size: host.cas.cache().map(Cache::limit),
        })
    }

    fn diamond_at(&self, path: &[u8]) -> Result<(DiamondRef, Option<SplitId>)> {
        let path = self.full_path(path)?;
        let names: Vec<_> = path.names().iter().map(ToString::to_string).collect();
        let (repo, id, split) = match names.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["repos", repo, "diamonds", id] | ["repos", repo, "diamonds", id, "splits"] => (repo, id, None),
            ["repos", repo, "diamonds", id, "splits", split] => (repo, id, Some(split)),
            _ => {
                return Err(Error::bad_input(format!(
                    "{path} in the mount is neither a diamond nor a split"
                ))
                .hint("name repos/REPO/diamonds/DIAMOND, or splits/SPLIT under it"));
            }
        };
        Ok((DiamondRef { repo: repo.parse()?, id: id.parse()? }, split.map(str::parse).transpose()?))
    }

    fn is_owner(&self, peer: &Peer) -> bool {
        peer.uid == 0 || peer.uid == self.view.owner.0
    }

    fn check_writer(&self, peer: &Peer, action: impl std::fmt::Display) -> Result<()> {
        if self.is_owner(peer) || self.view.writers.is_some_and(|group| peer.groups.contains(&group)) {
            return Ok(());
        }
        Err(denied(peer, action).hint("run as the mount's owner, or as a member of its --writers group"))
    }

    fn prefetch(&self, peer: &Peer, path: &[u8]) -> Result<()> {
        let (path, mut gathered) = (self.full_path(path)?, Gathered::default());
        self.check_writer(peer, "prefetch")?;
        let limit = self.view.host.cas.cache().map_or(0, Cache::limit);
        gathered
            .add(&self.view, &path)
            .and_then(|()| gathered.fetch(limit))
            .map_err(|error| error.context(format_args!("cannot prefetch {path}")))
            .inspect_err(|error| tracing::error!("{error}"))
    }

    /// Whoever owns the split's directory, or may write in it by its mode.
    fn may_seal(&self, peer: &Peer, workspace: &Workspace) -> Result<bool> {
        let status = workspace.attributes.status(Ino::ROOT)?;
        let (uid, gid) = (status.meta.uid, status.meta.gid);
        let bits = status.meta.mode >> if peer.groups.contains(&gid) { 3 } else { 0 };
        // Under an ACL the mode overstates what a group may do, so then only the owner may.
        let by_mode = bits & 0o3 == 0o3 && workspace.attributes.xattr(Ino::ROOT, ACCESS_ACL)?.is_none();
        Ok(self.is_owner(peer) || peer.uid == uid || (self.allow_other && by_mode))
    }

    fn seal(&self, peer: &Peer, split: &SplitRef) -> Result<Vec<String>> {
        let store = &self.view.host.store;
        let Some(workspace) = self.view.workspaces.as_ref().and_then(|workspaces| workspaces.find(split))
        else {
            let record = split.get(store)?;
            if self.view.workspaces.as_ref().is_some_and(|workspaces| workspaces.has_dropped(split)) {
                return Err(Error::conflict(format!(
                    "{split} was taken over by a later run, and this mount's files are not in it"
                ))
                .hint("write them into a new split"));
            }
            if record.state == SplitState::Done {
                return record.await_verdict(store).map(|()| Vec::new());
            }
            return Err(Error::conflict(format!(
                "{split} is {} on host {}, and is not this mount's",
                record.state.name(),
                record.host
            ))
            .hint("seal it on the mount that started it, or discard it"));
        };
        if !self.may_seal(peer, &workspace)? {
            return Err(denied(peer, format_args!("seal {split}"))
                .hint("run as a user who may write in its directory"));
        }
        workspace.sealer.seal()
    }

    fn commit(&self, peer: &Peer, path: &[u8], request: &CommitRequest) -> Result<Committed> {
        let (diamond, split) = self.diamond_at(path)?;
        self.check_writer(peer, format_args!("commit {diamond}"))?;
        let sealed =
            split.map(|id| self.seal(peer, &SplitRef { diamond: diamond.clone(), id })).transpose()?;
        let mut committed = diamond::commit(&self.view.host, &diamond, request)?;
        committed.warnings.splice(..0, sealed.unwrap_or_default());
        Ok(committed)
    }
}

fn denied(peer: &Peer, action: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Denied, format!("permission denied: user {} may not {action}", peer.uid))
}

fn to_value(value: impl serde::Serialize) -> Result<Value> {
    serde_json::to_value(value).map_err(|cause| Error::other(cause.to_string()))
}
