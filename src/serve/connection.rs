//! One client's connection, which is closed when it has long done nothing.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::router::Router;

const HANDSHAKE_TIME: Duration = Duration::from_secs(20);
/// After this long with no request at work and no response moving, a client is asked to go. After as long
/// again, it is cut off.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// What a client may send before the server has read it.
const WINDOW_BYTES: u32 = 2 << 20;
const MAX_STREAMS: u32 = 256;
/// Each frame costs a system call, and gRPC clients send them as large as they may.
const MAX_FRAME_BYTES: u32 = 256 << 10;

/// When the connection last did something.
#[derive(Clone)]
struct Activity(Arc<Mutex<Instant>>);

impl Activity {
    fn note(&self) {
        *self.0.lock() = Instant::now();
    }

    /// Each request that has not been answered yet holds a clone of `at_work`.
    async fn lapse(&self, at_work: &Arc<()>) {
        loop {
            let last = *self.0.lock();
            sleep_until(last + IDLE_TIME).await;
            if Arc::strong_count(at_work) > 1 {
                self.note();
            } else if *self.0.lock() == last {
                return self.note();
            }
        }
    }
}

pub(super) async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Arc<Router>,
    stopping: CancellationToken,
) {
    let open = &router.shared.metrics.connections;
    open.fetch_add(1, Relaxed);
    let _ = stream.set_nodelay(true);
    match tls {
        None => speak(stream, &router, &stopping).await,
        Some(tls) => match stopping.run_until_cancelled(timeout(HANDSHAKE_TIME, tls.accept(stream))).await {
            Some(Ok(Ok(stream))) => speak(stream, &router, &stopping).await,
            Some(Ok(Err(cause))) => tracing::debug!("a TLS handshake has failed: {cause}"),
            Some(Err(_)) | None => {}
        },
    }
    open.fetch_sub(1, Relaxed);
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: &Arc<Router>,
    stopping: &CancellationToken,
) {
    let (activity, at_work) = (Activity(Arc::new(Mutex::new(Instant::now()))), Arc::new(()));
    let service = service_fn(|request| {
        let (router, activity, at_work) = (router.clone(), activity.clone(), at_work.clone());
        async move {
            let response = router.answer(request).await;
            activity.note();
            drop(at_work);
            let watched = response.map(|body| body.map_frame(move |frame| (activity.note(), frame).1));
            Ok::<_, Infallible>(watched)
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().half_close(true);
    builder
        .http2()
        .initial_connection_window_size(WINDOW_BYTES)
        .initial_stream_window_size(WINDOW_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = connection.as_mut() => return,
        () = stopping.cancelled() => {}
        () = activity.lapse(&at_work) => {}
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        _ = connection => {}
        () = activity.lapse(&at_work) => {}
    }
}
