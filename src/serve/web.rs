//! The HTTP side: Bazel's `/ac/` and `/cas/`, plain values under `/kv/`, and the operator's pages.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use http::header::{ALLOW, CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tonic::Status;
use tonic::body::Body;

use super::access::Right;
use super::admission::{check_blob_size, check_name, unless_stalled};
use super::offload::{REQUESTS, offload};
use super::refusal::{Answer, Cause, Refusal};
use super::{Shared, dav, metrics};
use crate::base::prometheus;
use crate::facets::cache::{Key, Kind, Sha256, Value};

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
const METHODS: &str = "OPTIONS, GET, HEAD, PUT, DELETE, PROPFIND, MKCOL";
/// To ignore one of these would store what the client did not mean.
const UNSUPPORTED_IN_PUT: [&str; 4] = ["content-range", "content-encoding", "if-match", "if-none-match"];

enum Target {
    Entry(Key),
    /// Under `/kv/`. Directories are not stored: every one is there, and none can be listed.
    Directory,
    Metrics,
}

impl Target {
    fn parse(path: &str) -> Answer<Self> {
        check_name("the path", path)?;
        let parts = path.split('/').filter(|part| !part.is_empty());
        let parts: Vec<Vec<u8>> = parts.map(|part| percent_decode_str(part).collect()).collect();
        let parts: Vec<&[u8]> = parts.iter().map(Vec::as_slice).collect();
        if parts.iter().any(|part| matches!(*part, b"." | b"..")) {
            return Err(Cause::BadInput.because("a path may not have . or .. in it"));
        }
        let hash = |text| Sha256::parse(&String::from_utf8_lossy(text));
        Ok(match &parts[..] {
            [b"metrics"] => Self::Metrics,
            [b"kv", name @ ..] if name.len() < 2 || path.ends_with('/') => Self::Directory,
            [b"kv", name @ ..] => Self::Entry(Key::derived(Kind::Kv, name)),
            [.., b"cas", id] => Self::Entry(Key::blob(hash(id)?)),
            [instance @ .., b"ac", id] => {
                let instance = String::from_utf8(instance.join(&b'/'))
                    .map_err(|_| Cause::BadInput.because("an instance's name must be UTF-8"))?;
                Self::Entry(Key::action(&instance, hash(id)?))
            }
            _ => {
                return Err(
                    Cause::NotFound.because("the paths here are /ac/HASH, /cas/HASH and /kv/NAME/KEY")
                );
            }
        })
    }
}

pub(super) fn right_for(method: &Method) -> Right {
    if matches!(method.as_str(), "GET" | "HEAD" | "OPTIONS" | "PROPFIND") {
        Right::Read
    } else {
        Right::Write
    }
}

pub(super) async fn answer(shared: &Arc<Shared>, request: Request<Incoming>) -> Answer<Response<Body>> {
    let (target, method) = (Target::parse(request.uri().path())?, request.method().clone());
    match (method.as_str(), target) {
        ("GET" | "HEAD", Target::Metrics) => {
            Ok(text(StatusCode::OK, prometheus::CONTENT_TYPE, metrics::render(shared)))
        }
        ("GET" | "HEAD", Target::Entry(key)) => get(shared, key, method == Method::GET).await,
        ("PUT", Target::Entry(key)) => put(shared, key, request).await,
        // A blob may have been promised.
        ("DELETE", Target::Entry(key)) if key.kind != Kind::Blobs => delete(shared, key).await,
        ("PROPFIND", Target::Entry(key)) => {
            let size = find(shared, key).await?.size();
            Ok(dav::describe(request.uri().path(), Some(size)))
        }
        ("PROPFIND", Target::Directory)
            if request.headers().get("depth").is_none_or(|depth| depth == "0") =>
        {
            Ok(dav::describe(request.uri().path(), None))
        }
        ("PROPFIND", Target::Directory) => Err(Cause::Unsupported.because("a directory cannot be listed")),
        ("MKCOL", Target::Directory | Target::Entry(Key { kind: Kind::Kv, .. })) => {
            Ok(empty(StatusCode::CREATED))
        }
        ("OPTIONS", _) => {
            let mut response = empty(StatusCode::OK);
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(METHODS));
            Ok(response)
        }
        _ => Err(Cause::WrongMethod.because("this method does not apply to this path")),
    }
}

fn no_entry() -> Refusal {
    Cause::NotFound.because("the cache has no such entry")
}

async fn find(shared: &Shared, key: Key) -> Answer<Value> {
    if key.kind != Kind::Actions {
        return shared.find(key).await?.ok_or_else(no_entry);
    }
    let cache = shared.cache.clone();
    let found = offload(&REQUESTS, move || Ok(cache.action(key)?.map(|(value, _)| value))).await?;
    shared.metrics.count_lookup(Kind::Actions, found.is_some());
    found.ok_or_else(no_entry)
}

async fn get(shared: &Arc<Shared>, key: Key, has_body: bool) -> Answer<Response<Body>> {
    let value = find(shared, key).await?;
    let size = value.size();
    let mut response = empty(StatusCode::OK);
    if has_body {
        let pieces = shared.download(value, 0..size).await?;
        *response.body_mut() = Body::new(StreamBody::new(pieces.map_ok(Frame::data).map_err(Status::from)));
    }
    response.headers_mut().insert(CONTENT_LENGTH, size.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    Ok(response)
}

async fn put(shared: &Shared, key: Key, request: Request<Incoming>) -> Answer<Response<Body>> {
    let is_set = |name: &&str| request.headers().get(*name).is_some_and(|value| value != "identity");
    if let Some(name) = UNSUPPORTED_IN_PUT.into_iter().find(is_set) {
        return Err(Cause::Unsupported.because(format!("a PUT may not have the header {name}")));
    }
    let declared_size = request.body().size_hint().exact();
    check_blob_size(declared_size.unwrap_or(0))?;
    let (mut pieces, mut spool) =
        (request.into_body().into_data_stream(), shared.spool(key.kind == Kind::Blobs));
    // The end of the stream is an error unless the client has marked it as the end.
    while let Some(piece) = unless_stalled(pieces.next()).await? {
        let piece =
            piece.map_err(|cause| Cause::BadInput.because(format!("the upload was cut short: {cause}")))?;
        spool = shared.receive(spool, piece).await?;
    }
    // Over HTTP/2, a reset stream can pass for one that has ended.
    if declared_size.is_some_and(|size| size != spool.size()) {
        return Err(Cause::BadInput.because("the upload was cut short"));
    }
    let cache = shared.cache.clone();
    let stored = offload(&REQUESTS, move || match key.kind {
        Kind::Blobs => cache.put(&[spool.into_blob(key.id, None)?]),
        Kind::Actions => cache.put_action(spool.into_value(key)),
        Kind::Kv | Kind::Assets => cache.put(&[spool.into_value(key)]),
    });
    stored.await.map_err(Refusal::naming_blobs)?;
    Ok(empty(if key.kind == Kind::Kv { StatusCode::CREATED } else { StatusCode::OK }))
}

async fn delete(shared: &Shared, key: Key) -> Answer<Response<Body>> {
    let cache = shared.cache.clone();
    let was_there = offload(&REQUESTS, move || cache.remove(key)).await?;
    was_there.then(|| empty(StatusCode::NO_CONTENT)).ok_or_else(no_entry)
}

pub(super) fn health(shared: &Shared) -> Answer<Response<Body>> {
    if !shared.cache.is_in_step() {
        return Err(Cause::Unavailable.because("the store cannot be read"));
    }
    Ok(text(StatusCode::OK, PLAIN_TEXT, "ok\n".into()))
}

pub(super) fn refuse(refusal: &Refusal) -> Response<Body> {
    let mut response = text(refusal.cause.statuses().1, PLAIN_TEXT, format!("{}\n", refusal.message));
    let (name, value) = match refusal.cause {
        Cause::Unauthenticated => (WWW_AUTHENTICATE, r#"Basic realm="facetfs""#),
        Cause::WrongMethod => (ALLOW, METHODS),
        _ => return response,
    };
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}

pub(super) fn text(status: StatusCode, content_type: &'static str, text: String) -> Response<Body> {
    let mut response = empty(status);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(CONTENT_LENGTH, text.len().into());
    response.map(|_| Body::new(text))
}
