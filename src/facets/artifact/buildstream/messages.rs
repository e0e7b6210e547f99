//! The fields that facetfs reads of `buildstream.v2` and of the Remote Execution API v2, by their
//! published numbers.

pub(super) use bazel_remote_apis::build::bazel::remote::execution::v2::Digest;
use prost::Message;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use sha2::{Digest as _, Sha256};

use crate::facets::artifact::proto::{Dependency, Instant};
use crate::{Error, Result};

/// What BuildStream 2 writes in `Artifact.version`.
pub(super) const ARTIFACT_VERSION: i32 = 2;

#[derive(Clone, PartialEq, Message)]
pub(super) struct Artifact {
    #[prost(int32, tag = "1")]
    pub(super) version: i32,
    #[prost(bool, tag = "2")]
    pub(super) build_success: bool,
    #[prost(string, tag = "3")]
    pub(super) build_error: String,
    #[prost(string, tag = "4")]
    pub(super) build_error_details: String,
    #[prost(string, tag = "5")]
    pub(super) strong_key: String,
    #[prost(string, tag = "6")]
    pub(super) weak_key: String,
    #[prost(bool, tag = "7")]
    pub(super) was_workspaced: bool,
    #[prost(message, optional, tag = "8")]
    pub(super) files: Option<Digest>,
    #[prost(message, repeated, tag = "9")]
    pub(super) build_deps: Vec<Dependency>,
    #[prost(message, optional, tag = "10")]
    pub(super) public_data: Option<Digest>,
    #[prost(message, repeated, tag = "11")]
    pub(super) logs: Vec<Named>,
    #[prost(message, optional, tag = "12")]
    pub(super) buildtree: Option<Digest>,
    #[prost(message, optional, tag = "13")]
    pub(super) sources: Option<Digest>,
    #[prost(message, optional, tag = "14")]
    pub(super) low_diversity_meta: Option<Digest>,
    #[prost(message, optional, tag = "15")]
    pub(super) high_diversity_meta: Option<Digest>,
    #[prost(string, tag = "16")]
    pub(super) strict_key: String,
    #[prost(message, optional, tag = "17")]
    pub(super) buildroot: Option<Digest>,
    #[prost(message, optional, tag = "18")]
    pub(super) buildsandbox: Option<SandboxState>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct SandboxState {
    #[prost(message, repeated, tag = "3")]
    pub(super) subsandbox_digests: Vec<Digest>,
}

/// Both `Artifact.LogFile` and `DirectoryNode`.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Named {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(message, required, tag = "2")]
    pub(super) digest: Digest,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Directory {
    #[prost(message, repeated, tag = "1")]
    pub(super) files: Vec<FileNode>,
    #[prost(message, repeated, tag = "2")]
    pub(super) directories: Vec<Named>,
    #[prost(message, repeated, tag = "3")]
    pub(super) symlinks: Vec<SymlinkNode>,
    #[prost(message, optional, tag = "5")]
    pub(super) node_properties: Option<NodeProperties>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct FileNode {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(message, required, tag = "2")]
    pub(super) digest: Digest,
    #[prost(bool, tag = "4")]
    pub(super) is_executable: bool,
    #[prost(message, optional, tag = "6")]
    pub(super) node_properties: Option<NodeProperties>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct SymlinkNode {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(string, tag = "2")]
    pub(super) target: String,
    #[prost(message, optional, tag = "4")]
    pub(super) node_properties: Option<NodeProperties>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct NodeProperties {
    #[prost(message, optional, tag = "2")]
    pub(super) mtime: Option<Instant>,
    /// A `google.protobuf.UInt32Value`.
    #[prost(message, optional, tag = "3")]
    pub(super) unix_mode: Option<u32>,
}

/// The mode that a file or directory has unless its properties say otherwise.
pub(super) fn usual_mode(executable: bool) -> u16 {
    if executable { 0o755 } else { 0o644 }
}

impl Artifact {
    /// The trees that BuildStream keeps only on request, and lets dangle.
    pub(super) fn optional_trees(&self) -> impl Iterator<Item = &Digest> {
        let sandboxes = self.buildsandbox.iter().flat_map(|state| &state.subsandbox_digests);
        [&self.buildtree, &self.sources, &self.buildroot].into_iter().flatten().chain(sandboxes)
    }

    pub(super) fn detached_meta(&self) -> impl Iterator<Item = &Digest> {
        [&self.low_diversity_meta, &self.high_diversity_meta].into_iter().flatten()
    }
}

pub(super) fn digest_of(bytes: &[u8]) -> Digest {
    finish_digest(Sha256::new_with_prefix(bytes), bytes.len() as u64)
}

pub(super) fn finish_digest(hasher: Sha256, size: u64) -> Digest {
    Digest { hash: hex::encode(hasher.finalize()), size_bytes: size as i64 }
}

pub(super) fn decode<T: Message + Default>(bytes: &[u8]) -> Result<T> {
    T::decode(bytes).map_err(undecodable)
}

fn undecodable(cause: prost::DecodeError) -> Error {
    Error::corrupt(cause.to_string())
}

/// An `Artifact` message with only the fields that `keep` accepts, each of which it sees as a message of
/// that one field. The bytes of those stay as they are, and an unknown field looks like an empty message.
pub(super) fn retain_fields(message: &[u8], keep: impl Fn(&Artifact) -> bool) -> Result<Vec<u8>> {
    let (mut kept, mut rest) = (Vec::new(), message);
    while !rest.is_empty() {
        let start = rest;
        let (number, wire_type) = decode_key(&mut rest).map_err(undecodable)?;
        skip_field(wire_type, number, &mut rest, DecodeContext::default()).map_err(undecodable)?;
        let field = &start[..start.len() - rest.len()];
        if keep(&decode(field)?) {
            kept.extend(field);
        }
    }
    Ok(kept)
}
