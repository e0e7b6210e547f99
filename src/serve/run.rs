//! A server's life: it listens, accepts connections, reloads its files, and drains.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::router::Router;
use super::{Access, Capacity, Metrics, Rules, Shared, TlsFiles, connection};
use crate::base::parallel::{self, Ticker};
use crate::base::{patience, process};
use crate::facets::cache::{Policy, RemoteCache, Upkeep};
use crate::storage::host::Host;
use crate::storage::store::StoreUrl;
use crate::{Error, Result};

const BACKLOG: u32 = 4096;
const DRAIN_TIME: Duration = Duration::from_secs(60);
/// After a failed accept, which is most often for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Options {
    pub(crate) address: SocketAddr,
    pub(crate) rules: Rules,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) max_connections: u32,
    pub(crate) max_size: Option<u64>,
    pub(crate) max_age: Option<Duration>,
}

pub(crate) struct Server {
    runtime: Runtime,
    listening: Listening,
}

struct Listening {
    options: Options,
    shared: Arc<Shared>,
    listener: TcpListener,
    acceptor: Option<TlsAcceptor>,
    signals: Signals,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

#[derive(PartialEq)]
enum Order {
    Stop,
    Reload,
}

impl Signals {
    fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).map_err(Error::from_io);
        Ok(Self {
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
            hang_up: catch(SignalKind::hangup())?,
        })
    }

    async fn next(&mut self) -> Order {
        tokio::select! {
            _ = self.terminate.recv() => Order::Stop,
            _ = self.interrupt.recv() => Order::Stop,
            _ = self.hang_up.recv() => Order::Reload,
        }
    }
}

impl Options {
    fn check_exposure(&self) -> Result<()> {
        if self.address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        if self.rules.tokens.is_none() && !self.rules.allow_anonymous {
            return Err(Error::bad_input(format!("{} can be reached from other hosts", self.address))
                .hint("pass --tokens FILE, or --allow-anonymous to let in anyone who can reach it"));
        }
        if self.rules.tokens.is_some() && self.tls.is_none() {
            tracing::warn!("tokens will cross the network in the clear, unless a proxy adds TLS");
        }
        Ok(())
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Server {
    /// Checks the options, takes the port and loads the cache. Clients that come meanwhile wait.
    pub(crate) fn start(host: &Host, options: Options) -> Result<Self> {
        options.check_exposure()?;
        let access = RwLock::new(Access::load(&options.rules)?);
        let acceptor = options.tls.as_ref().map(TlsFiles::load).transpose()?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .thread_name("serve")
            .on_thread_start(|| patience::allow_ranks(0))
            .build()
            .map_err(Error::from_io)?;
        let listener = runtime.block_on(async { listen(options.address) }).map_err(|cause| {
            Error::other(format!("cannot listen on {}: {cause}", options.address))
                .hint("pass another --listen")
        })?;
        // A copy of a directory's content would be no nearer.
        if !matches!(host.store.url(), StoreUrl::Directory(_)) {
            let disk_cache = host.cas.enable_cache(host.settings.cache_size())?.clone();
            parallel::spawn("tidy", move || disk_cache.tidy());
        }
        let Options { max_size, max_age, .. } = options;
        let policy = Policy { max_size, max_age, read_only: options.rules.read_only };
        let cache = Arc::new(RemoteCache::open(host.clone(), policy)?);
        let shared =
            Arc::new(Shared { cache, access, capacity: Capacity::new(), metrics: Metrics::default() });
        let signals = runtime.block_on(async { Signals::catch() })?;
        Ok(Self { runtime, listening: Listening { options, shared, listener, acceptor, signals } })
    }

    /// With the port that the system chose, if 0 was asked for.
    pub(crate) fn url(&self) -> Result<String> {
        let scheme = if self.listening.acceptor.is_some() { "https" } else { "http" };
        Ok(format!("{scheme}://{}", self.listening.listener.local_addr().map_err(Error::from_io)?))
    }

    /// Serves until SIGTERM or SIGINT.
    pub(crate) fn run(self) {
        let upkeep = Arc::new(Mutex::new(Upkeep::new(self.listening.shared.cache.clone())));
        let ticker = start_upkeep(upkeep.clone());
        process::notify_systemd();
        self.runtime.block_on(self.listening.serve());
        self.runtime.shutdown_background();
        drop(ticker);
        // All that was acknowledged is durable without this.
        if let Err(error) = upkeep.lock().finish() {
            tracing::warn!("the log is left for the next server to fold: {error}");
        }
    }
}

fn start_upkeep(upkeep: Arc<Mutex<Upkeep>>) -> Ticker {
    let mut last_failure = None;
    Ticker::start("upkeep", Upkeep::INTERVAL, move || {
        let failure = upkeep.lock().take_turn().err().map(|error| error.to_string());
        if let Some(failure) = failure.as_ref().filter(|_| last_failure.is_none()) {
            tracing::warn!("the cache's upkeep has failed, and will be tried again: {failure}");
        }
        last_failure = failure;
    })
}

impl Listening {
    async fn serve(mut self) {
        let stopping = CancellationToken::new();
        let (connections, places) = (TaskTracker::new(), self.options.max_connections as usize);
        let places = Arc::new(Semaphore::new(places));
        loop {
            tokio::select! {
                (stream, place) = accept(&self.listener, &places) => {
                    let router = Arc::new(Router::new(self.shared.clone()));
                    let served = connection::serve(stream, self.acceptor.clone(), router, stopping.clone());
                    connections.spawn(async move { (served.await, drop(place)) });
                }
                order = self.signals.next() => match order {
                    Order::Stop => break,
                    Order::Reload => match self.reload() {
                        Ok(()) => tracing::info!("reloaded the tokens and the certificate"),
                        Err(error) => tracing::error!("keeping the old tokens and certificate: {error}"),
                    },
                },
            }
        }
        drop(self.listener);
        tracing::info!("stopping once {} requests have ended", self.shared.capacity.requests());
        stopping.cancel();
        connections.close();
        tokio::select! {
            () = connections.wait() => {}
            () = tokio::time::sleep(DRAIN_TIME) => tracing::warn!("cutting off {} connections", connections.len()),
            () = async { while self.signals.next().await != Order::Stop {} } => {}
        }
    }

    fn reload(&mut self) -> Result<()> {
        let access = Access::load(&self.options.rules)?;
        self.acceptor = self.options.tls.as_ref().map(TlsFiles::load).transpose()?;
        *self.shared.access.write() = access;
        Ok(())
    }
}

/// At the limit, new clients wait in the kernel's backlog.
async fn accept(listener: &TcpListener, places: &Arc<Semaphore>) -> (TcpStream, OwnedSemaphorePermit) {
    let place = places.clone().acquire_owned().await.expect("the semaphore is never closed");
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return (stream, place),
            Err(cause) => tracing::warn!("cannot accept a connection: {cause}"),
        }
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}
