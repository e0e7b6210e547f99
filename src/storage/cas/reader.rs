//! Reads objects by digest. Nothing leaves here unchecked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::handle::Cas;
use super::ids::{Class, Digest, IndexId};
use super::pack::{Location, decode_within};
use crate::{Error, ErrorKind, Result};

/// Frames this close together are cheaper to read in one request than in two.
const MAX_GAP_BYTES: u64 = 256 << 10;
const MAX_RUN_BYTES: u64 = 5 << 20;

/// Reads a snapshot's objects, looking first in the index files that the snapshot names.
#[derive(Clone)]
pub(crate) struct Reader {
    pub(super) cas: Arc<Cas>,
    pub(super) hints: Arc<[IndexId]>,
}

impl Cas {
    /// A reader that looks in the index files `hints` first.
    pub(crate) fn reader(self: &Arc<Self>, hints: &[IndexId]) -> Reader {
        self.reader_sharing(hints.into())
    }

    pub(crate) fn reader_sharing(self: &Arc<Self>, hints: Arc<[IndexId]>) -> Reader {
        Reader { cas: self.clone(), hints }
    }
}

impl Reader {
    pub(crate) fn hints(&self) -> &[IndexId] {
        &self.hints
    }

    pub(crate) fn cas(&self) -> &Cas {
        &self.cas
    }

    /// The bytes with this digest, from the nearest copy that is sound.
    pub(crate) fn object(&self, class: Class, digest: Digest) -> Result<Bytes> {
        if let Some(object) = self.cached_object(digest) {
            self.cas.cache().inspect(|cache| _ = cache.hits.fetch_add(1, Relaxed));
            return Ok(object);
        }
        let (mut tried, mut damage) = (Vec::new(), None);
        while let Some(at) = self.cas.locator.find(class, &digest, &self.hints, &tried)? {
            let cached = self.cas.frames.cached(self.cas.cache(), digest, &at);
            match cached.map_or_else(|| self.cas.frames.fetch(self.cas.cache(), class, digest, &at), Ok) {
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    // A pack that is gone has most likely been repacked.
                    if error.errno() != Some(libc::ENOENT) {
                        self.cas.damage.note(at.pack);
                    }
                    damage = Some(error.context(format_args!("pack {} is damaged", at.pack.key())));
                    tried.push(at);
                }
                result => return result,
            }
        }
        let error = damage.unwrap_or_else(|| Error::corrupt(format!("no index file lists chunk {digest}")));
        Err(error.hint("run `facetfs verify --read-data`"))
    }

    fn cached_object(&self, digest: Digest) -> Option<Bytes> {
        let (cache, locations) = (self.cas.cache(), self.cas.locator.local().locations(&digest));
        let in_frame = locations.iter().find_map(|at| self.cas.frames.cached(cache, digest, at));
        in_frame.or_else(|| cache?.small_object(&digest))
    }

    /// The chunks of part of a large file, with one request for each run of neighbours in a pack.
    /// They pass the frame caches by, because the caller keeps them in its own way.
    pub(super) fn chunks(&self, digests: &[Digest]) -> Result<Vec<Bytes>> {
        let mut located = Vec::with_capacity(digests.len());
        for (position, digest) in digests.iter().enumerate() {
            if let Some(at) = self.cas.locator.find(Class::Data, digest, &self.hints, &[])? {
                located.push((at, position));
            }
        }
        located.sort_unstable();
        let mut chunks = vec![None; digests.len()];
        let mut rest = located.as_slice();
        while let Some(run) = rest.split_off(..run_len(rest)).filter(|run| !run.is_empty()) {
            let (first, last) = (run[0].0, run[run.len() - 1].0);
            let start = first.frame_range().start;
            let bytes = match self.cas.frames.read(first.pack, start..last.frame_range().end) {
                Err(error) if error.kind() == ErrorKind::Corrupt => continue,
                result => result?,
            };
            for in_frame in run.chunk_by(|a, b| a.0.frame_offset == b.0.frame_offset) {
                let Ok(raw) = decode_within(&bytes, start, &in_frame[0].0) else { continue };
                for (at, position) in in_frame {
                    chunks[*position] = at.extract(&raw, digests[*position]).ok();
                }
            }
        }
        // What was damaged or has moved takes the slow way, which tries every copy and names the fault.
        chunks
            .into_iter()
            .zip(digests)
            .map(|(chunk, digest)| chunk.map_or_else(|| self.object(Class::Data, *digest), Ok))
            .collect()
    }
}

fn run_len(sorted: &[(Location, usize)]) -> usize {
    let Some((first, _)) = sorted.first() else { return 0 };
    let continues = |pair: &[(Location, usize)]| {
        let (before, next) = (pair[0].0.frame_range(), pair[1].0.frame_range());
        pair[1].0.pack == first.pack
            && next.start <= before.end + MAX_GAP_BYTES
            && next.end - first.frame_range().start <= MAX_RUN_BYTES
    };
    1 + sorted.windows(2).take_while(|pair| continues(pair)).count()
}
