//! An HTTP server on loopback that answers each request itself, or passes it on with some fault.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

#[derive(Clone)]
pub struct Request {
    pub method: String,
    pub path: String,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Arc<Vec<u8>>,
    pub time: Instant,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    /// The key and the region that it is signed with.
    pub fn signer(&self) -> (&str, &str) {
        let scope = self.header("authorization").split_once("Credential=").map_or("//", |(_, scope)| scope);
        let parts: Vec<_> = scope.split('/').collect();
        (parts[0], parts[2])
    }
}

pub enum Action {
    Pass,
    PassChanged(Request),
    /// Passes it on, and closes the connection after this many bytes of the reply.
    Cut(usize),
    /// Says nothing until the client gives up.
    Silence,
    Reply(u16, Vec<(&'static str, String)>, String),
}

impl Action {
    pub fn error(status: u16, code: &str) -> Self {
        Self::Reply(
            status,
            Vec::new(),
            format!("<Error><Code>{code}</Code><Message>refused</Message></Error>"),
        )
    }

    pub fn ok(body: impl ToString) -> Self {
        Self::Reply(200, Vec::new(), body.to_string())
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        if let Self::Reply(_, headers, _) = &mut self {
            headers.push((name, value.into()));
        }
        self
    }
}

struct Shared {
    upstream: u16,
    decide: Box<dyn Fn(&Request) -> Action + Send + Sync>,
    /// Without their bodies.
    seen: Mutex<Vec<Request>>,
    /// Of the link that all connections share. Zero for no limit.
    bytes_per_second: AtomicU64,
    link: Mutex<()>,
    closed: AtomicBool,
}

pub struct Front {
    port: u16,
    shared: Arc<Shared>,
}

impl Front {
    /// It listens in this thread's network namespace, and reaches `upstream` in the process's own.
    pub fn start(upstream: u16, decide: impl Fn(&Request) -> Action + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (seen, bytes_per_second, link, closed) = Default::default();
        let shared =
            Arc::new(Shared { upstream, decide: Box::new(decide), seen, bytes_per_second, link, closed });
        let front = Self { port: listener.local_addr().unwrap().port(), shared: shared.clone() };
        std::thread::spawn(move || {
            join_the_network_of_the_process();
            for client in listener.incoming().flatten().take_while(|_| !shared.closed.load(SeqCst)) {
                let shared = shared.clone();
                std::thread::spawn(move || shared.serve(&client));
            }
        });
        front
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn limit_to(&self, bytes_per_second: u64) {
        self.shared.bytes_per_second.store(bytes_per_second, SeqCst);
    }

    /// The requests since the last call.
    pub fn take_seen(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.seen.lock().unwrap())
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn join_the_network_of_the_process() {
    let network = File::open("/proc/self/ns/net").unwrap();
    if network.metadata().unwrap().ino() != std::fs::metadata("/proc/thread-self/ns/net").unwrap().ino() {
        // SAFETY: it takes a descriptor that is open, and a flag.
        assert_eq!(unsafe { libc::setns(network.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
    }
}

impl Shared {
    fn carry(&self, from: &mut impl Read, to: &mut impl Write) -> io::Result<()> {
        while let count @ 1.. = io::copy(&mut from.take(256 << 10), to)? {
            if let rate @ 1.. = self.bytes_per_second.load(SeqCst) {
                let _link = self.link.lock().unwrap();
                std::thread::sleep(Duration::from_secs_f64(count as f64 / rate as f64));
            }
        }
        Ok(())
    }

    fn receive(&self, client: &TcpStream) -> io::Result<Request> {
        let mut input = BufReader::new(client);
        let head: Vec<_> =
            (&mut input).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let Some([method, path, _]) =
            head.first().and_then(|line| line.split(' ').collect::<Vec<_>>().as_array().copied())
        else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let fields = head[1..].iter().filter_map(|line| line.split_once(": "));
        let headers: BTreeMap<_, _> =
            fields.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
        let (len, mut body) =
            (headers.get("content-length").map_or(0, |len| len.parse().unwrap()), Vec::new());
        self.carry(&mut input.take(len), &mut body)?;
        if body.len() as u64 != len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Request {
            method: method.into(),
            path: path.into(),
            headers,
            body: body.into(),
            time: Instant::now(),
        })
    }

    fn serve(&self, mut client: &TcpStream) -> io::Result<()> {
        let request = self.receive(client)?;
        self.seen.lock().unwrap().push(Request { body: Arc::default(), ..request.clone() });
        let (request, reply_len) = match (self.decide)(&request) {
            Action::Pass => (request, u64::MAX),
            Action::PassChanged(changed) => (changed, u64::MAX),
            Action::Cut(len) => (request, len as u64),
            Action::Silence => return client.read(&mut [0]).map(drop),
            Action::Reply(status, headers, body) => {
                let headers: String =
                    headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
                let head =
                    format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n", body.len());
                let body = if request.method == "HEAD" { "" } else { &body };
                return client.write_all(format!("{head}{headers}\r\n{body}").as_bytes());
            }
        };
        let mut upstream = TcpStream::connect(("127.0.0.1", self.upstream))?;
        let headers: String =
            request.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head =
            format!("{} {} HTTP/1.1\r\nconnection: close\r\n{headers}\r\n", request.method, request.path);
        upstream.write_all(&[head.as_bytes(), &request.body].concat())?;
        self.carry(&mut upstream.take(reply_len), &mut client)
    }
}
