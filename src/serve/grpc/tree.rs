//! GetTree: the directories below a root, breadth first and a page at a time.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::{Directory, GetTreeRequest, GetTreeResponse};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::Status;

use crate::facets::cache::{BlobId, Lookup, RemoteCache};
use crate::serve::admission::Ticket;
use crate::serve::offload::{REQUESTS, offload};
use crate::serve::refusal::{Answer, Cause};
use crate::{ErrorKind, Result};

/// A larger directory is a page of its own.
const PAGE_BYTES: u64 = 64 << 10;

struct Walk {
    cache: Arc<RemoteCache>,
    page_size: usize,
    unvisited: VecDeque<BlobId>,
    seen: HashSet<BlobId>,
}

impl Walk {
    /// `None` for a directory that is missing, which the API leaves out.
    fn visit_next(&mut self) -> Result<Option<Directory>> {
        let Some(blob) = self.unvisited.pop_front() else { return Ok(None) };
        let directory = match self.cache.directory(blob) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        self.cache.note_use(blob.key());
        for below in &directory.directories {
            let below = BlobId::required(below.digest.as_ref())?;
            if self.seen.insert(below) {
                self.unvisited.push_back(below);
            }
        }
        Ok(Some(directory))
    }

    fn visited(&self) -> usize {
        self.seen.len() - self.unvisited.len()
    }

    fn page(mut self) -> Result<Option<(GetTreeResponse, Self)>> {
        if self.unvisited.is_empty() {
            return Ok(None);
        }
        let (mut directories, mut bytes) = (Vec::new(), 0);
        while let Some(next) = self.unvisited.front()
            && (bytes == 0 || bytes + next.size <= PAGE_BYTES)
            && directories.len() < self.page_size
        {
            bytes += next.size;
            directories.extend(self.visit_next()?);
        }
        let next_page_token =
            if self.unvisited.is_empty() { String::new() } else { self.visited().to_string() };
        Ok(Some((GetTreeResponse { directories, next_page_token }, self)))
    }
}

/// A page's token is the number of directories before it.
pub(super) async fn pages(
    cache: Arc<RemoteCache>,
    ticket: Arc<Ticket>,
    request: GetTreeRequest,
) -> Answer<BoxStream<'static, Result<GetTreeResponse, Status>>> {
    let root = BlobId::required(request.root_digest.as_ref())?;
    let skipped = match request.page_token.as_str() {
        "" => 0,
        token => {
            token.parse().map_err(|_| Cause::BadInput.because("the page token is not from this server"))?
        }
    };
    let page_size = usize::try_from(request.page_size).ok().filter(|size| *size > 0).unwrap_or(usize::MAX);
    let mut walk = Walk { cache, page_size, unvisited: [root].into(), seen: [root].into() };
    let start = move || {
        walk.cache.catch_up()?;
        walk.cache.blob(root)?;
        while walk.visited() < skipped && !walk.unvisited.is_empty() {
            walk.visit_next()?;
        }
        Ok(walk)
    };
    let walk = offload(&REQUESTS, start).await?;
    let pages = stream::try_unfold(walk, move |walk| {
        let ticket = ticket.clone();
        async move {
            ticket.room_to_send(walk.unvisited.front().map_or(0, |next| next.size as usize)).await?;
            offload(&REQUESTS, || walk.page()).await
        }
    });
    Ok(pages.map_err(Status::from).boxed())
}
