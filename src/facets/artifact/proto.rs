//! The stored form of an artifact: the protobuf message `facetfs.v1.Artifact`.

use std::collections::BTreeMap;

use prost::Message;

use super::model::{self, Facts, Outcome, Part};
use super::name::ArtifactRef;
use crate::base::units::Time;
use crate::storage::cas::{Digest, IndexId};
use crate::storage::tree::{self, Dir, Meta, Snapshot, Timestamp};
use crate::{Error, ErrorKind, Result};

/// It rises with any field that an older release must not drop or overlook, as it would a new tree.
const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Message)]
struct Artifact {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(bool, tag = "2")]
    success: bool,
    #[prost(string, tag = "3")]
    description: String,
    #[prost(string, tag = "4")]
    details: String,
    #[prost(string, tag = "5")]
    strong_key: String,
    #[prost(string, optional, tag = "6")]
    weak_key: Option<String>,
    #[prost(bool, tag = "7")]
    workspaced: bool,
    #[prost(message, optional, tag = "8")]
    files: Option<Tree>,
    #[prost(message, repeated, tag = "9")]
    dependencies: Vec<Dependency>,
    #[prost(message, optional, tag = "10")]
    public: Option<Tree>,
    #[prost(message, optional, tag = "11")]
    logs: Option<Tree>,
    #[prost(message, optional, tag = "12")]
    buildtree: Option<Tree>,
    #[prost(message, optional, tag = "13")]
    created: Option<Instant>,
    #[prost(message, optional, tag = "14")]
    origin: Option<Tree>,
    #[prost(message, optional, tag = "15")]
    buildtree_origin: Option<Tree>,
}

/// It has the fields of `buildstream.v2.Artifact.Dependency`.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Dependency {
    #[prost(string, tag = "1")]
    project: String,
    #[prost(string, tag = "2")]
    element: String,
    #[prost(string, tag = "3")]
    key: String,
    #[prost(bool, tag = "4")]
    workspaced: bool,
}

/// `google.protobuf.Timestamp`.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Instant {
    #[prost(int64, tag = "1")]
    seconds: i64,
    #[prost(int32, tag = "2")]
    nanos: i32,
}

#[derive(Clone, PartialEq, Message)]
struct Tree {
    #[prost(bytes = "vec", tag = "1")]
    root: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    shape: Vec<u8>,
    #[prost(uint64, tag = "3")]
    subdirs: u64,
    #[prost(uint64, tag = "4")]
    files: u64,
    #[prost(uint64, tag = "5")]
    bytes: u64,
    #[prost(uint64, tag = "6")]
    linked: u64,
    #[prost(uint32, tag = "7")]
    mode: u32,
    #[prost(uint32, tag = "8")]
    uid: u32,
    #[prost(uint32, tag = "9")]
    gid: u32,
    #[prost(message, optional, tag = "10")]
    mtime: Option<Instant>,
    #[prost(message, repeated, tag = "11")]
    xattrs: Vec<Xattr>,
    #[prost(bytes = "vec", repeated, tag = "12")]
    hints: Vec<Vec<u8>>,
}

#[derive(Clone, PartialEq, Message)]
struct Xattr {
    #[prost(bytes = "vec", tag = "1")]
    name: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

pub(super) fn encode(artifact: &model::Artifact) -> Vec<u8> {
    let Facts { name, weak_key, outcome, workspaced, dependencies, created } = &artifact.facts;
    let tree = |part| artifact.part(part).map(Tree::from);
    Artifact {
        version: VERSION,
        success: outcome.success,
        description: outcome.description.clone(),
        details: outcome.details.clone(),
        strong_key: name.key.to_string(),
        weak_key: weak_key.as_ref().map(ToString::to_string),
        workspaced: *workspaced,
        files: tree(Part::Files),
        dependencies: dependencies.iter().cloned().map(Into::into).collect(),
        public: tree(Part::Public),
        logs: tree(Part::Logs),
        buildtree: tree(Part::Buildtree),
        created: Some(Timestamp::from(*created).into()),
        origin: tree(Part::Origin),
        buildtree_origin: tree(Part::BuildtreeOrigin),
    }
    .encode_to_vec()
}

pub(super) fn decode(name: &ArtifactRef, bytes: &[u8]) -> Result<model::Artifact> {
    let damaged = |error: Error| {
        error
            .with_kind(ErrorKind::Corrupt)
            .context(format_args!("the record of artifact {name} is damaged"))
            .hint("delete the artifact, and then put or pull it again")
    };
    let message = Artifact::decode(bytes).map_err(|cause| damaged(Error::corrupt(cause.to_string())))?;
    if message.version > VERSION {
        return Err(Error::other(format!(
            "artifact {name} has record version {}, and this release reads up to {VERSION}",
            message.version
        ))
        .hint("upgrade facetfs"));
    }
    message.into_model(name).map_err(damaged)
}

impl Artifact {
    fn into_model(self, name: &ArtifactRef) -> Result<model::Artifact> {
        let created = Timestamp::from(self.created.unwrap_or_default());
        let facts = Facts {
            name: name.with_key(&self.strong_key.parse()?),
            weak_key: self.weak_key.map(TryInto::try_into).transpose()?,
            outcome: Outcome { success: self.success, description: self.description, details: self.details },
            workspaced: self.workspaced,
            dependencies: self.dependencies.into_iter().map(Into::into).collect(),
            created: Time::from_timestamp(created.seconds, created.nanos).unwrap_or_default(),
        };
        if facts.name != *name {
            return Err(Error::corrupt(format!("it has the strong key {}", facts.name.key)));
        }
        let mut parts = BTreeMap::new();
        for (part, tree) in [
            (Part::Files, self.files),
            (Part::Public, self.public),
            (Part::Logs, self.logs),
            (Part::Buildtree, self.buildtree),
            (Part::Origin, self.origin),
            (Part::BuildtreeOrigin, self.buildtree_origin),
        ] {
            parts.extend(tree.map(Snapshot::try_from).transpose()?.map(|snapshot| (part, snapshot)));
        }
        model::Artifact::new(facts, parts)
    }
}

impl From<model::Dependency> for Dependency {
    fn from(model::Dependency { project, element, key, workspaced }: model::Dependency) -> Self {
        Self { project, element, key, workspaced }
    }
}

impl From<Dependency> for model::Dependency {
    fn from(Dependency { project, element, key, workspaced }: Dependency) -> Self {
        Self { project, element, key, workspaced }
    }
}

impl From<Timestamp> for Instant {
    fn from(time: Timestamp) -> Self {
        Self { seconds: time.seconds, nanos: time.nanos as i32 }
    }
}

impl From<Instant> for Timestamp {
    fn from(time: Instant) -> Self {
        Self { seconds: time.seconds, nanos: time.nanos.clamp(0, 999_999_999) as u32 }
    }
}

impl From<&Snapshot> for Tree {
    fn from(Snapshot { tree: tree::Tree { dir, meta }, hints }: &Snapshot) -> Self {
        Self {
            root: dir.root.0.into(),
            shape: dir.shape.0.into(),
            subdirs: dir.subdirs,
            files: dir.files,
            bytes: dir.bytes,
            linked: dir.linked,
            mode: meta.mode.into(),
            uid: meta.uid,
            gid: meta.gid,
            mtime: Some(meta.mtime.into()),
            xattrs: meta.xattrs.clone().into_iter().map(|(name, value)| Xattr { name, value }).collect(),
            hints: hints.iter().map(|hint| hint.0.into()).collect(),
        }
    }
}

impl TryFrom<Tree> for Snapshot {
    type Error = Error;

    fn try_from(tree: Tree) -> Result<Self> {
        fn array<const N: usize>(bytes: Vec<u8>) -> Result<[u8; N]> {
            bytes.try_into().map_err(|_| Error::corrupt("an id has the wrong length"))
        }
        let Tree { root, shape, subdirs, files, bytes, linked, mode, uid, gid, mtime, xattrs, hints } = tree;
        let dir =
            Dir { root: Digest(array(root)?), shape: Digest(array(shape)?), subdirs, files, bytes, linked };
        let xattrs = xattrs.into_iter().map(|Xattr { name, value }| (name, value)).collect();
        let meta =
            Meta { mode: (mode & 0o7777) as u16, uid, gid, mtime: mtime.unwrap_or_default().into(), xattrs };
        let hints = hints.into_iter().map(|hint| array(hint).map(IndexId)).collect::<Result<_>>()?;
        Ok(Self { tree: tree::Tree { dir, meta }, hints })
    }
}
