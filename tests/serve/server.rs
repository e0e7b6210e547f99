//! A running `facetfs serve`, and plain HTTP to it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use reqwest::blocking::RequestBuilder;

use super::*;
use crate::support::{Cmd, Running, TIME_LIMIT};

pub struct Server {
    pub process: Running,
    pub url: String,
    http: reqwest::blocking::Client,
}

pub fn answer(request: RequestBuilder) -> (u16, Vec<u8>) {
    let response = request.send().unwrap();
    (response.status().as_u16(), response.bytes().unwrap().into())
}

impl Server {
    pub fn command(host: &Host, arguments: &str) -> Cmd {
        host.cmd(&format!("serve --listen 127.0.0.1:0 {arguments}"))
    }

    pub fn start(host: &Host, arguments: &str) -> Self {
        Self::run(Self::command(host, arguments))
    }

    pub fn run(command: Cmd) -> Self {
        let mut process = command.spawn();
        wait_until("the server listens", || process.stdout().contains("://") || process.has_ended());
        assert!(!process.has_ended(), "{}", process.stderr());
        let http = reqwest::blocking::Client::builder().no_proxy().timeout(TIME_LIMIT).build().unwrap();
        Self { url: process.stdout(), process, http }
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub fn grpc(&self) -> Client {
        Client::new(&self.url, None)
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        self.http.request(method.parse().unwrap(), format!("{}{path}", self.url))
    }

    pub fn status(&self, method: &str, path: &str) -> u16 {
        answer(self.request(method, path)).0
    }

    pub fn put(&self, path: &str, bytes: impl AsRef<[u8]>) -> u16 {
        answer(self.request("PUT", path).body(bytes.as_ref().to_vec())).0
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Option<Vec<u8>> {
        match answer(self.request("GET", path)) {
            (200, bytes) => Some(bytes),
            (404, _) => None,
            (status, text) => panic!("{path}: {status} {}", String::from_utf8_lossy(&text)),
        }
    }

    /// Sends these bytes and no more, and gives all that comes back.
    pub fn exchange(&self, bytes: &[u8]) -> String {
        let (mut stream, mut reply) = (self.connect(), String::new());
        stream.write_all(bytes).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let _ = stream.read_to_string(&mut reply);
        reply
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address()).unwrap();
        stream.set_read_timeout(Some(TIME_LIMIT)).unwrap();
        stream
    }

    /// `name` has its labels, and no prefix.
    pub fn metric(&self, name: &str) -> u64 {
        let text = String::from_utf8(self.get("/metrics").unwrap()).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("facetfs_{name} ")));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }

    pub fn stop(mut self) {
        self.process.signal(Signal::TERM);
        self.process.ok();
    }
}
