//! Prometheus metrics over plain HTTP, one scrape at a time.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use super::running::Daemon;
use super::stats::Stats;
use crate::base::parallel;
use crate::base::prometheus::{CONTENT_TYPE, Exposition};

const MAX_HEAD_BYTES: u64 = 16 << 10;
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(2));

pub(super) fn serve(listener: TcpListener, daemon: Arc<Daemon>) {
    parallel::spawn("metrics", move || {
        loop {
            let _admitted = daemon.admission.next(&listener);
            let _ = listener.accept().and_then(|(stream, _)| answer(&stream, &daemon));
        }
    });
}

fn answer(mut stream: &TcpStream, daemon: &Daemon) -> std::io::Result<()> {
    stream.set_read_timeout(TIMEOUT)?;
    stream.set_write_timeout(TIMEOUT)?;
    let lines = BufReader::new(stream.take(MAX_HEAD_BYTES)).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let (status, body) =
        match head.first().and_then(|line| line.strip_prefix("GET ")?.split([' ', '?']).next()) {
            Some("/metrics" | "/") => ("200 OK", render(&daemon.stats(false))),
            _ => ("404 Not Found", "GET /metrics\n".to_owned()),
        };
    let headers =
        format!("Content-Type: {CONTENT_TYPE}\r\nContent-Length: {}\r\nConnection: close", body.len());
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes())
}

fn render(stats: &Stats) -> String {
    let mut metrics = Exposition::default();
    for (name, help, value) in [
        ("cache_limit_bytes", "The most that the cache may hold.", stats.cache_limit_bytes),
        ("cache_used_bytes", "What the cache holds.", stats.cache_used_bytes),
        ("cache_hits_total", "Reads that this host could answer.", stats.cache_hits),
        ("cache_misses_total", "Reads that waited for the store.", stats.cache_misses),
        ("errors_total", "EIO replies and failed background work.", stats.errors),
        ("inodes", "Inodes that the kernel holds.", stats.inodes),
        ("passthrough", "1 if kernel passthrough is on.", stats.passthrough.into()),
        ("passthrough_opens_total", "Files opened through passthrough.", stats.passthrough_opens),
        ("store_requests_total", "Requests to the store.", stats.store_requests),
        ("store_failures_total", "Requests to the store that failed.", stats.store_failures),
        ("store_read_bytes_total", "Bytes read from the store.", stats.store_read_bytes),
        ("store_written_bytes_total", "Bytes written to the store.", stats.store_written_bytes),
        ("unsealed_splits", "Splits that this mount is writing.", stats.unsealed_splits.len() as u64),
        ("upload_waiting_bytes", "Bytes that exist only on this host.", stats.waiting_bytes),
        ("upload_waiting_files", "Files that exist only on this host.", stats.waiting_files),
    ] {
        metrics.single(name, help, value);
    }
    let requests =
        stats.fuse_requests.iter().map(|(request, count)| (format!("{{request=\"{request}\"}}"), *count));
    metrics.family("fuse_requests_total", "Requests from the kernel.", requests);
    metrics.into_text()
}
