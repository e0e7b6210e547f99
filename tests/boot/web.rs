//! A small HTTP server on loopback that can misbehave, and also acts as a proxy for its own files.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// What happens to requests for anything but a stream file.
#[derive(Clone, Copy, Default)]
pub enum Fault {
    #[default]
    None,
    /// Hangs up after this many bytes of each answer.
    CutAfter(usize),
    /// Never sends a byte from this offset on.
    StopAt(usize),
    IgnoreRanges,
    /// Answers 503 this many times.
    Busy(u32),
}

#[derive(Default)]
struct State {
    fault: Fault,
    requests: Vec<String>,
    /// A header that every answer gets.
    header: String,
}

pub struct Web {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Web {
    pub fn serve(root: PathBuf) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let web = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = web.state.clone();
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|client| answer(&client, &root, &state))
        });
        web
    }

    pub fn set(&self, fault: Fault) {
        self.state.lock().unwrap().fault = fault;
    }

    /// Labels every answer, as a bucket does, and leaves it to the files to be so.
    pub fn claim_encoding(&self, encoding: &str) {
        self.state.lock().unwrap().header = format!("Content-Encoding: {encoding}\r\n");
    }

    /// The items asked for since the last call, as sorted `TARGET@OFFSET`.
    pub fn take_requests(&self) -> Vec<String> {
        let mut requests = std::mem::take(&mut self.state.lock().unwrap().requests);
        requests.sort();
        requests
    }
}

fn answer(mut client: &TcpStream, root: &Path, state: &Mutex<State>) {
    let head: Vec<_> =
        BufReader::new(client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(target) = head.first().and_then(|line| line.split(' ').nth(1)) else { return };
    let path = target
        .strip_prefix("http://")
        .and_then(|rest| rest.split_once('/'))
        .map_or(&target[1..], |parts| parts.1);
    let range =
        |line: &String| line.strip_prefix("range: bytes=")?.trim_end_matches('-').parse::<usize>().ok();
    let (mut from, mut state) = (head.iter().find_map(range).unwrap_or(0), state.lock().unwrap());
    let header = state.header.clone();
    let mut send = |status: &str, len: usize, body: &[u8]| {
        let head = format!("HTTP/1.1 {status}\r\n{header}Content-Length: {len}\r\nConnection: close\r\n\r\n");
        let _ = client.write_all(&[head.as_bytes(), body].concat());
    };
    let is_item = !path.contains("streams/");
    state.requests.extend(is_item.then(|| format!("{target}@{from}")));
    let Ok(bytes) = std::fs::read(root.join(path)) else { return send("404 Not Found", 0, &[]) };
    let mut end = bytes.len();
    match if is_item { state.fault } else { Fault::None } {
        Fault::None | Fault::Busy(0) => {}
        Fault::CutAfter(count) => end = end.min(from + count),
        Fault::StopAt(offset) => end = end.min(offset),
        Fault::IgnoreRanges => from = 0,
        Fault::Busy(times) => {
            state.fault = Fault::Busy(times - 1);
            return send("503 Service Unavailable", 0, &[]);
        }
    }
    let partial =
        format!("206 Partial Content\r\nContent-Range: bytes {from}-{}/{}", bytes.len() - 1, bytes.len());
    send(if from == 0 { "200 OK" } else { &partial }, bytes.len() - from, &bytes[from..end]);
}
