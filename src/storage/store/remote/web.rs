//! A directory store behind any web server, for reading only.
//!
//! Objects are plain GETs with ranges. A listing is the server's own index of a directory.

use std::ops::Range;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use url::Url;

use super::fault::{Cause, Fault};
use super::link::Link;
use super::retry::Retrier;
use super::variables::Variables;
use crate::base::input::MAX_INPUT_BYTES;
use crate::base::parallel::map_requests;
use crate::base::units::Time;
use crate::storage::store::backend::{Backend, Condition, Listed, Object, Version};
use crate::storage::store::format::FORMAT_KEY;
use crate::storage::store::pace::Pacing;
use crate::{Error, ErrorKind, Result};

const MAX_LISTING_BYTES: usize = 1 << 30;
const LISTING_HINT: &str =
    "let the server list directories; for nginx: `autoindex on; autoindex_format json;`";

pub(in crate::storage::store) struct WebBackend {
    root: Url,
    link: Link,
    retrier: Retrier,
}

/// As nginx's `autoindex_format json` has it. An index in HTML gives only the first two.
#[derive(Debug, PartialEq, Deserialize)]
struct Entry {
    name: String,
    #[serde(rename = "type")]
    kind: String,
    size: Option<u64>,
    mtime: Option<String>,
}

const DIRECTORY: &str = "directory";

/// `None` for any other page, which must not pass for an empty directory.
fn parse_listing(body: &str) -> Option<Vec<Entry>> {
    if let Ok(entries) = serde_json::from_str(body) {
        return Some(entries);
    }
    let title = body.split_once("<title>")?.1;
    if !title.starts_with("Index of ") && !title.starts_with("Directory listing for ") {
        return None;
    }
    let entry = |link: &str| {
        let (name, kind) = link.strip_suffix('/').map_or((link, "file"), |name| (name, DIRECTORY));
        let name =
            percent_decode_str(name.strip_prefix("./").unwrap_or(name)).decode_utf8().ok()?.into_owned();
        Some(Entry { name, kind: kind.into(), size: None, mtime: None })
    };
    let links = body.split("<a href=\"").skip(1).filter_map(|rest| rest.split('"').next());
    Some(links.filter(|link| !link.contains(['?', '#', ':'])).filter_map(entry).collect())
}

/// Where in the object the body of a reply begins. A server may ignore a range, and send it all.
fn start_of(reply: &reqwest::Response) -> Option<u64> {
    if reply.status() != StatusCode::PARTIAL_CONTENT {
        return Some(0);
    }
    reply.headers().get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?.split('-').next()?.parse().ok()
}

impl WebBackend {
    pub(in crate::storage::store) fn new(root: &Url, pacing: &Pacing) -> Result<Self> {
        let link = Link::new(&Variables::default(), pacing)?;
        Ok(Self { root: root.clone(), retrier: Retrier::new(root, &link, pacing.retry_for), link })
    }

    /// `None` if the server has no such thing.
    async fn ask(
        &self,
        method: Method,
        path: &str,
        range: Option<Range<u64>>,
    ) -> Result<Option<reqwest::Response>, Fault> {
        let mut url = self.root.clone();
        url.path_segments_mut()
            .iter_mut()
            .for_each(|segments| _ = segments.pop_if_empty().extend(path.split('/')));
        let request = http::Request::builder().method(method).uri(url.as_str());
        // Only packs and index files are read by range, and only they never change.
        let request = match range {
            Some(range) => request.header(RANGE, format!("bytes={}-{}", range.start, range.end - 1)),
            None => request.header(CACHE_CONTROL, "no-cache"),
        };
        let request = request.body(()).map_err(|cause| Fault::new(Cause::Other, cause.to_string()))?;
        let reply = self.link.ask(&request.into_parts().0, Vec::new()).await?;
        match reply.status() {
            StatusCode::NOT_FOUND => Ok(None),
            status if status.is_success() => Ok(Some(reply)),
            status => Err(Fault::new(Cause::Other, status.to_string())),
        }
    }

    fn read_whole(&self, verb: &str, path: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let bytes = self.retrier.run((verb, path), async |_| {
            let Some(mut reply) = self.ask(Method::GET, path, None).await? else { return Ok(None) };
            let bytes = self.link.read_to_end(&mut reply, limit).await?;
            if bytes.len() > limit {
                Err(Fault::new(Cause::Other, "the reply has no end"))
            } else {
                Ok(Some(bytes))
            }
        })?;
        self.believe_absence(path, bytes)
    }

    /// A server whose disk is not mounted says 404 to everything.
    fn believe_absence<T>(&self, path: &str, found: Option<T>) -> Result<Option<T>> {
        if found.is_none() && path != FORMAT_KEY && self.size(FORMAT_KEY)?.is_none() {
            return Err(Error::unreachable(format!("the server no longer has store {}", self.root))
                .hint("check the web server, then try again"));
        }
        Ok(found)
    }

    /// Appends what `bytes` lacks of `range`, and tells whether there is such an object.
    async fn read_rest(&self, key: &str, range: &Range<u64>, bytes: &mut Vec<u8>) -> Result<bool, Fault> {
        let (from, len) = (range.start + bytes.len() as u64, (range.end - range.start) as usize);
        let Some(mut reply) = self.ask(Method::GET, key, Some(from..range.end)).await? else {
            return Ok(false);
        };
        let unwanted = start_of(&reply).and_then(|start| from.checked_sub(start));
        let mut unwanted =
            unwanted.ok_or_else(|| Fault::new(Cause::Other, "it sent another range"))? as usize;
        while bytes.len() < len
            && let Some(piece) = self.link.next_piece(&mut reply).await?
        {
            let wanted = &piece[unwanted.min(piece.len())..];
            unwanted -= piece.len() - wanted.len();
            bytes.extend_from_slice(&wanted[..wanted.len().min(len - bytes.len())]);
        }
        Ok(true)
    }

    fn entries(&self, dir: &str) -> Result<Vec<Entry>> {
        let path = if dir.is_empty() { String::new() } else { format!("{dir}/") };
        let body = self.read_whole("list", &path, MAX_LISTING_BYTES);
        let body =
            body.map_err(
                |error| if error.kind() == ErrorKind::Denied { error.hint(LISTING_HINT) } else { error },
            )?;
        let entries = match body {
            Some(body) => parse_listing(&String::from_utf8_lossy(&body)),
            // A server that lists nothing may say 404, so one listing that must work is the proof.
            None if !dir.is_empty() => self.entries("").map(|_| Some(Vec::new()))?,
            None => None,
        };
        let no_listing = || Error::other(format!("the server gives no listing of {}/{path}", self.root));
        let mut entries = entries.ok_or_else(|| no_listing().hint(LISTING_HINT))?;
        entries.retain(|entry| {
            !entry.name.is_empty() && !entry.name.starts_with('.') && !entry.name.contains('/')
        });
        Ok(entries)
    }

    fn list_entry(&self, dir: &str, entry: &Entry) -> Result<Vec<Listed>> {
        let key = format!("{dir}/{}", entry.name);
        if entry.kind == DIRECTORY {
            return self.list(&key);
        }
        let size = entry.size.map_or_else(|| self.size(&key), |size| Ok(Some(size)))?;
        let time = entry.mtime.as_deref().and_then(|time| httpdate::parse_http_date(time).ok());
        let modified = time.map_or(Time::default(), Time::from);
        Ok(Vec::from_iter(size.map(|size| Listed { key, size, modified, tag: None })))
    }

    fn read_only(&self) -> Error {
        Error::new(ErrorKind::Denied, format!("store {} is on a web server, and so is read-only", self.root))
            .hint("make the change where the store's directory is")
    }
}

impl Backend for WebBackend {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        let bytes = self.read_whole("read", key, MAX_INPUT_BYTES as usize)?;
        Ok(bytes.map(|bytes| Object { bytes, version: Version::default() }))
    }

    fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let mut bytes = Vec::new();
        let exists = self.retrier.run(("read", key), async |tries| {
            let before = bytes.len();
            match self.read_rest(key, &range, &mut bytes).await {
                Err(fault) if fault.cause == Cause::PastTheEnd => Ok(true),
                Err(fault) if bytes.len() > before => {
                    tries.note_progress();
                    Err(fault)
                }
                outcome => outcome,
            }
        })?;
        self.believe_absence(key, exists.then(|| bytes.into()))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let size = self.retrier.run(("read", key), async |_| {
            let Some(reply) = self.ask(Method::HEAD, key, None).await? else { return Ok(None) };
            let size = reply.headers().get(CONTENT_LENGTH).and_then(|size| size.to_str().ok()?.parse().ok());
            size.map(Some).ok_or_else(|| Fault::new(Cause::Other, "it gives no Content-Length"))
        })?;
        self.believe_absence(key, size)
    }

    fn put(&self, _: &str, _: &[Bytes], _: Condition<'_>) -> Result<Option<Version>> {
        Err(self.read_only())
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        let mut listed = map_requests(&self.entries(dir)?, |entry| self.list_entry(dir, entry))?.concat();
        listed.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(listed)
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        let mut names: Vec<_> = self.entries(dir)?.into_iter().map(|entry| entry.name).collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn delete(&self, _: &str) -> Result<()> {
        Err(self.read_only())
    }
}
