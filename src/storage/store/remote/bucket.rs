//! A store in an S3, GCS or Azure bucket.

use std::ops::{ControlFlow, Range};
use std::sync::OnceLock;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::Error::{AlreadyExists, NotFound, PermissionDenied, Precondition, Unauthenticated};
use object_store::list::PaginatedListOptions;
use object_store::path::Path;
use object_store::{GetOptions, ListResult, ObjectStoreExt, PutMode, PutPayload, UpdateVersion};
use url::Url;

use super::fault::{Cause, Fault, describe};
use super::provider::{Client, Provider};
use super::retry::{Retrier, Tries};
use crate::storage::store::backend::{Backend, Condition, Listed, Object, Version};
use crate::storage::store::pace::Pacing;
use crate::{Error, Result};

pub(in crate::storage::store) struct BucketBackend {
    prefix: Path,
    provider: Provider,
    retrier: Retrier,
    /// Whether `If-Match` must have the ETag without its quotes, as for Ceph 16, once that is known.
    needs_bare_tags: OnceLock<bool>,
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        Self::within(&error).unwrap_or_else(|| match error {
            PermissionDenied { .. } | Unauthenticated { .. } => Self::new(Cause::Denied, describe(&error)),
            _ => Self::new(Cause::Other, describe(&error)),
        })
    }
}

fn found<T>(result: object_store::Result<T>) -> Result<Option<T>, Fault> {
    match result {
        Err(NotFound { .. }) => Ok(None),
        result => Ok(Some(result?)),
    }
}

/// Appends what `bytes` lacks of `range`, so that a download goes on from where it broke.
async fn read_rest(
    client: &dyn Client,
    path: &Path,
    range: &Range<u64>,
    bytes: &mut Vec<u8>,
) -> object_store::Result<()> {
    let rest = range.start + bytes.len() as u64..range.end;
    if rest.is_empty() {
        return Ok(());
    }
    let reply =
        client.get_opts(path, GetOptions { range: Some(rest.into()), ..GetOptions::default() }).await?;
    bytes.reserve_exact((reply.range.end - reply.range.start) as usize);
    let mut pieces = reply.into_stream();
    while let Some(piece) = pieces.try_next().await? {
        bytes.extend_from_slice(&piece);
    }
    Ok(())
}

impl BucketBackend {
    pub(in crate::storage::store) fn new(url: &Url, pacing: &Pacing) -> Result<Self> {
        let prefix = Path::from_url_path(url.path())
            .map_err(|cause| Error::bad_input(format!("store {url} has an invalid prefix: {cause}")))?;
        let provider = Provider::connect(url, pacing)?;
        let retrier = Retrier::new(url, &provider.link, pacing.retry_for);
        Ok(Self { prefix, provider, retrier, needs_bare_tags: OnceLock::new() })
    }

    fn key_of(&self, path: &Path) -> String {
        let path: &str = path.as_ref();
        path.strip_prefix(self.prefix.as_ref()).unwrap_or(path).trim_start_matches('/').to_owned()
    }

    fn request<T>(
        &self,
        (verb, key): (&str, &str),
        mut send: impl AsyncFnMut(&dyn Client, &Path, &mut Tries) -> Result<T, Fault>,
    ) -> Result<T> {
        let path = Path::parse(format!("{}/{key}", self.prefix))
            .map_err(|cause| Error::bad_input(format!("{key:?} cannot be a key in the store: {cause}")))?;
        self.retrier.run((verb, key), async |tries| {
            match send(&*self.provider.client(), &path, tries).await {
                Err(fault) if self.provider.mend(&fault).await => {
                    send(&*self.provider.client(), &path, tries).await
                }
                outcome => outcome,
            }
        })
    }

    /// Gives `take` each page while it wants more, and tells whether the last was reached. Each page has
    /// tries of its own, or a long listing would never get through a poor link.
    fn pages(
        &self,
        dir: &str,
        delimiter: Option<&'static str>,
        mut take: impl FnMut(ListResult) -> ControlFlow<()>,
    ) -> Result<bool> {
        let mut page_token = None;
        loop {
            let page = self.request(("list", dir), async |client, path, _| {
                let prefix = (!path.as_ref().is_empty()).then(|| format!("{path}/"));
                let (delimiter, page_token) = (delimiter.map(Into::into), page_token.clone());
                let options = PaginatedListOptions { delimiter, page_token, ..Default::default() };
                Ok(client.list_paginated(prefix.as_deref(), options).await?)
            })?;
            let flow = take(page.result);
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() || flow.is_break() {
                return Ok(page_token.is_none());
            }
        }
    }

    /// A replacement, in the spelling of `If-Match` that this service takes.
    async fn replace(
        &self,
        (client, path): (&dyn Client, &Path),
        payload: &PutPayload,
        version: &Version,
    ) -> object_store::Result<object_store::PutResult> {
        let put = |bare: bool| {
            let e_tag =
                version.tag.as_ref().map(|tag| if bare { tag.trim_matches('"') } else { tag }.to_owned());
            let mode = PutMode::Update(UpdateVersion { e_tag, version: version.generation.clone() });
            client.put_opts(path, payload.clone(), mode.into())
        };
        if let Some(bare) = self.needs_bare_tags.get() {
            return put(*bare).await;
        }
        let (mut bare, mut outcome) = (false, put(false).await);
        // Only after a refusal that is plainly wrong, because another service may ignore a bare tag.
        if self.provider.is_s3() && matches!(outcome, Err(Precondition { .. })) {
            match client.head(path).await {
                Ok(now) if now.e_tag == version.tag => (bare, outcome) = (true, put(true).await),
                Ok(_) | Err(NotFound { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        outcome.inspect(|_| _ = self.needs_bare_tags.set(bare))
    }
}

impl Backend for BucketBackend {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        self.request(("read", key), async |client, path, _| {
            let Some(reply) = found(client.get(path).await)? else { return Ok(None) };
            let version = Version { tag: reply.meta.e_tag.clone(), generation: reply.meta.version.clone() };
            Ok(Some(Object { bytes: reply.bytes().await?.into(), version }))
        })
    }

    fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let mut bytes = Vec::new();
        let exists = self.request(("read", key), async |client, path, tries| {
            let before = bytes.len();
            let outcome = found(read_rest(client, path, &range, &mut bytes).await);
            if bytes.len() > before {
                tries.note_progress();
            }
            match outcome {
                // It was cut short, which is no outage.
                Err(fault) if fault.cause == Cause::PastTheEnd => Ok(true),
                outcome => Ok(outcome?.is_some()),
            }
        })?;
        Ok(exists.then(|| bytes.into()))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        self.request(("read", key), async |client, path, _| {
            Ok(found(client.head(path).await)?.map(|meta| meta.size))
        })
    }

    fn put(&self, key: &str, parts: &[Bytes], condition: Condition<'_>) -> Result<Option<Version>> {
        let (payload, mut is_repeat): (PutPayload, _) = (parts.iter().cloned().collect(), false);
        let stored = self.request(("write", key), async |client, path, tries| {
            is_repeat = tries.is_repeat();
            let outcome = match condition {
                Condition::Always => client.put(path, payload.clone()).await,
                Condition::Absent => client.put_opts(path, payload.clone(), PutMode::Create.into()).await,
                Condition::Unchanged(version) => self.replace((client, path), &payload, version).await,
            };
            match outcome {
                Ok(reply) => Ok(Some(Version { tag: reply.e_tag, generation: reply.version })),
                Err(error @ AlreadyExists { .. }) if matches!(condition, Condition::Always) => {
                    Err(Fault::new(Cause::ServerFailure, describe(&error)))
                }
                // 412 is a failed condition. 409 is a race with another conditional write, which may have
                // failed too, so the caller reads back before it concludes anything.
                Err(AlreadyExists { .. } | Precondition { .. }) => Ok(None),
                Err(error) => Err(error.into()),
            }
        })?;
        if stored.is_none() && is_repeat {
            return Err(Error::unreachable(format!("it is not known whether an earlier try wrote {key}")));
        }
        Ok(stored)
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        Ok(self.list_some(dir, usize::MAX)?.0)
    }

    fn list_some(&self, dir: &str, enough: usize) -> Result<(Vec<Listed>, bool)> {
        let mut listed = Vec::new();
        let is_whole = self.pages(dir, None, |page| {
            listed.extend(page.objects.into_iter().map(|meta| Listed {
                key: self.key_of(&meta.location),
                size: meta.size,
                modified: meta.last_modified,
                tag: meta.e_tag.map(|tag| tag.trim_matches('"').to_owned()).filter(|tag| !tag.is_empty()),
            }));
            if listed.len() < enough { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        listed.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok((listed, is_whole))
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        let mut names = Vec::new();
        self.pages(dir, Some("/"), |page| {
            let paths = page.common_prefixes.iter().chain(page.objects.iter().map(|meta| &meta.location));
            names.extend(paths.filter_map(Path::filename).map(str::to_owned));
            ControlFlow::Continue(())
        })?;
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.request(("delete", key), async |client, path, _| found(client.delete(path).await).map(drop))
    }
}
