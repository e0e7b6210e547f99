//! One try of an HTTP request. It ends on silence, and never while bytes move.

use std::cell::Cell;
use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_LENGTH, LOCATION};
use http::request::Parts;
use http_body_util::{BodyExt, StreamBody};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};
use parking_lot::Mutex;
use reqwest::{Certificate, Client, NoProxy, Proxy};
use url::Url;

use super::fault::{Cause, Fault};
use super::variables::Variables;
use crate::Result;
use crate::storage::store::pace::{Pacing, RateLimit};

const SILENCE: Duration = Duration::from_secs(15);
const CONNECT_TIME: Duration = Duration::from_secs(8);
/// A body is handed to the socket in pieces of this size, each of which counts as movement.
const PIECE_BYTES: usize = 64 << 10;
/// What was handed over may lie unseen in buffers. Up to this many pieces get a second each to drain.
const MAX_BUFFERED_PIECES: usize = 128;
/// The kernel sees whether those bytes are acknowledged, and so notices a dead link sooner.
const UNACKNOWLEDGED_TIME: Duration = Duration::from_secs(45);
const MAX_REDIRECTS: usize = 5;
const MAX_ERROR_BYTES: usize = 64 << 10;

static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(2).thread_name("store").enable_all().build().expect("a runtime can start")
});

thread_local! {
    /// For the try that this thread is running. It cannot be passed through `object_store`.
    static ALLOWED_SILENCE: Cell<Duration> = const { Cell::new(SILENCE) };
}

/// Runs `work`, whose requests each end after this much silence.
pub(super) fn run<T>(silence: Duration, work: impl Future<Output = T>) -> T {
    ALLOWED_SILENCE.set(silence);
    RUNTIME.block_on(work)
}

#[derive(Clone)]
pub(super) struct Link(Arc<Shared>);

struct Shared {
    pacing: Pacing,
    silence: Duration,
    connect_time: Duration,
    proxy: Option<Proxy>,
    proxy_certificates: Vec<Certificate>,
    trusts_anyone: bool,
    refuses_plain_http: bool,
    ca_bundle: OnceLock<PathBuf>,
    /// For plain HTTP and for TLS, so that the first needs no CA certificates.
    clients: [OnceLock<Client>; 2],
}

/// When a request last moved, and how many pieces of its body were handed over.
type Movement = Arc<Mutex<(Instant, usize)>>;

impl Link {
    pub(super) fn new(variables: &Variables, pacing: &Pacing) -> Result<Self> {
        let proxy = variables.get("PROXY_URL").map(Proxy::all).transpose();
        let proxy = proxy.map_err(|_| variables.malformed("PROXY_URL", "is not a URL"))?;
        let excluded = variables.get("PROXY_EXCLUDES").and_then(NoProxy::from_string);
        let pem = variables.get("PROXY_CA_CERTIFICATE").unwrap_or_default();
        let silence = variables.duration("TIMEOUT")?.or(variables.duration("READ_TIMEOUT")?);
        Ok(Self(Arc::new(Shared {
            pacing: pacing.clone(),
            silence: silence.filter(|silence| !silence.is_zero()).unwrap_or(SILENCE),
            connect_time: variables.duration("CONNECT_TIMEOUT")?.unwrap_or(CONNECT_TIME),
            proxy: proxy.map(|proxy| proxy.no_proxy(excluded)),
            proxy_certificates: Certificate::from_pem_bundle(pem.as_bytes())
                .map_err(|_| variables.malformed("PROXY_CA_CERTIFICATE", "is not PEM"))?,
            trusts_anyone: variables.flag("ALLOW_INVALID_CERTIFICATES")? == Some(true),
            refuses_plain_http: variables.flag("ALLOW_HTTP")? == Some(false),
            ca_bundle: OnceLock::new(),
            clients: Default::default(),
        })))
    }

    /// How much silence ends a first try.
    pub(super) fn silence(&self) -> Duration {
        self.0.silence
    }

    /// Trusts these authorities in place of the system's. Call it before any request.
    pub(super) fn trust_only(&self, bundle: PathBuf) {
        let _ = self.0.ca_bundle.set(bundle);
    }

    fn client_for(&self, url: &Url) -> Result<&Client, Fault> {
        let is_tls = url.scheme() == "https";
        if !is_tls && self.0.refuses_plain_http {
            return Err(Fault::new(Cause::Other, "it is on plain HTTP, which ALLOW_HTTP=false forbids"));
        }
        let slot = &self.0.clients[usize::from(is_tls)];
        match slot.get() {
            Some(client) => Ok(client),
            None => self.build_client(is_tls).map(|client| slot.get_or_init(|| client)),
        }
    }

    fn build_client(&self, is_tls: bool) -> Result<Client, Fault> {
        let Shared { proxy, proxy_certificates, ca_bundle, .. } = &*self.0;
        let builder = Client::builder()
            .user_agent(concat!("facetfs/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .no_gzip()
            .connect_timeout(self.0.connect_time)
            .tcp_user_timeout(UNACKNOWLEDGED_TIME.max(self.0.silence))
            .danger_accept_invalid_certs(self.0.trusts_anyone);
        let builder = proxy.iter().cloned().fold(builder, reqwest::ClientBuilder::proxy);
        let extra = proxy_certificates.iter().cloned();
        let builder = match ca_bundle.get() {
            _ if !is_tls => builder.tls_certs_only(extra),
            Some(path) => builder.tls_certs_only(read_bundle(path)?.into_iter().chain(extra)),
            None => builder.tls_certs_merge(extra),
        };
        builder.build().map_err(Fault::of_transport)
    }

    /// Any reply to one request, with its body still to come.
    pub(super) async fn exchange(
        &self,
        head: &Parts,
        url: Url,
        body: Vec<Bytes>,
    ) -> Result<reqwest::Response, Fault> {
        let (client, silence) = (self.client_for(&url)?, ALLOWED_SILENCE.get());
        let movement = Movement::new(Mutex::new((Instant::now(), 0)));
        let mut request = client.request(head.method.clone(), url).headers(head.headers.clone()).build();
        if let (Ok(request), len @ 1..) = (&mut request, body.iter().map(Bytes::len).sum::<usize>()) {
            request.headers_mut().insert(CONTENT_LENGTH, len.into());
            *request.body_mut() = Some(paced(body, self.0.pacing.upload.clone(), movement.clone()));
        }
        let mut reply = std::pin::pin!(client.execute(request.map_err(Fault::of_transport)?));
        loop {
            let (moved, pieces) = *movement.lock();
            let allowed =
                silence + Duration::from_secs(pieces.saturating_sub(1).min(MAX_BUFFERED_PIECES) as u64);
            if moved.elapsed() >= allowed {
                return Err(silent(allowed));
            }
            if let Ok(reply) = tokio::time::timeout_at((moved + allowed).into(), &mut reply).await {
                return reply
                    .map_err(|error| Fault::of_transport(error).after_silence(movement.lock().0.elapsed()));
            }
        }
    }

    /// A reply that is an answer. Any other is a fault.
    pub(super) async fn ask(&self, head: &Parts, body: Vec<Bytes>) -> Result<reqwest::Response, Fault> {
        let mut url =
            Url::parse(&head.uri.to_string()).map_err(|cause| Fault::new(Cause::Other, cause.to_string()))?;
        let (started, is_upload) = (Instant::now(), !body.is_empty());
        let mut reply = self.exchange(head, url.clone(), body).await?;
        // A signature would not hold at another address.
        let may_follow = head.method.is_safe() && !head.headers.contains_key(AUTHORIZATION);
        for _ in 0..MAX_REDIRECTS {
            let Some(next) = redirection(&reply, &url).filter(|_| may_follow) else { break };
            url = next;
            reply = self.exchange(head, url.clone(), Vec::new()).await?;
        }
        if reply.status().is_success() {
            return Ok(reply);
        }
        let (status, headers) = (reply.status(), reply.headers().clone());
        let text = self.read_to_end(&mut reply, MAX_ERROR_BYTES).await?;
        if let Some(fault) = Fault::of_reply(status, &headers, &String::from_utf8_lossy(&text)) {
            return Err(fault.after_silence(if is_upload { Duration::ZERO } else { started.elapsed() }));
        }
        let mut answer = http::Response::new(text);
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        Ok(answer.into())
    }

    /// The next bytes of a reply's body.
    pub(super) async fn next_piece(&self, reply: &mut reqwest::Response) -> Result<Option<Bytes>, Fault> {
        let silence = ALLOWED_SILENCE.get();
        let piece = tokio::time::timeout(silence, reply.chunk()).await.map_err(|_| silent(silence))?;
        let piece = piece.map_err(Fault::of_transport)?;
        pause(&self.0.pacing.download, piece.as_ref().map_or(0, Bytes::len)).await;
        Ok(piece)
    }

    /// Stops once it has more than `limit` bytes.
    pub(super) async fn read_to_end(
        &self,
        reply: &mut reqwest::Response,
        limit: usize,
    ) -> Result<Vec<u8>, Fault> {
        let mut bytes = Vec::new();
        while bytes.len() <= limit
            && let Some(piece) = self.next_piece(reply).await?
        {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }
}

fn read_bundle(path: &std::path::Path) -> Result<Vec<Certificate>, Fault> {
    let certificates = std::fs::read(path).ok().and_then(|pem| Certificate::from_pem_bundle(&pem).ok());
    certificates.filter(|certificates| !certificates.is_empty()).ok_or_else(|| {
        Fault::new(Cause::NoCertificates, format!("the CA bundle {} has none", path.display()))
    })
}

fn silent(time: Duration) -> Fault {
    Fault::new(Cause::Network, format!("the store was silent for {} s", time.as_secs())).after_silence(time)
}

/// Never from TLS to plain HTTP.
fn redirection(reply: &reqwest::Response, from: &Url) -> Option<Url> {
    let location = reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection())?;
    from.join(location.to_str().ok()?)
        .ok()
        .filter(|to| to.scheme() == "https" || to.scheme() == from.scheme())
}

async fn pause(limit: &RateLimit, bytes: usize) {
    let time = limit.pause_for(bytes);
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}

fn paced(parts: Vec<Bytes>, limit: Arc<RateLimit>, movement: Movement) -> reqwest::Body {
    let pieces = parts.into_iter().flat_map(|part| {
        (0..part.len()).step_by(PIECE_BYTES).map(move |at| part.slice(at..part.len().min(at + PIECE_BYTES)))
    });
    reqwest::Body::wrap_stream(stream::iter(pieces).then(move |piece| {
        let time = limit.pause_for(piece.len());
        // Our own pause is no silence of the store's.
        let mut moved = movement.lock();
        *moved = (Instant::now() + time, moved.1 + 1);
        async move {
            if !time.is_zero() {
                tokio::time::sleep(time).await;
            }
            Ok::<_, Fault>(piece)
        }
    }))
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Link")
    }
}

impl HttpConnector for Link {
    fn connect(&self, _: &object_store::ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl From<Fault> for HttpError {
    fn from(fault: Fault) -> Self {
        Self::new(HttpErrorKind::Unknown, fault)
    }
}

#[async_trait]
impl HttpService for Link {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, mut body) = request.into_parts();
        let mut parts = Vec::new();
        while let Some(frame) = body.frame().await {
            parts.extend(frame?.into_data());
        }
        let reply = self.ask(&head, parts).await?;
        let (status, headers) = (reply.status(), reply.headers().clone());
        let frames = stream::try_unfold((self.clone(), reply), |(link, mut reply)| async move {
            let piece = link.next_piece(&mut reply).await?;
            Ok::<_, HttpError>(piece.map(|piece| (http_body::Frame::data(piece), (link, reply))))
        });
        let mut response = HttpResponse::new(HttpResponseBody::new(StreamBody::new(frames)));
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}
