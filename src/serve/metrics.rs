//! What `/metrics` counts.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use http::Response;
use parking_lot::Mutex;
use tonic::{Code, Status};

use super::Shared;
use crate::base::prometheus::Exposition;
use crate::facets::cache::Kind;

type ByKind = [AtomicU64; Kind::ALL.len()];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Grpc(i32),
    Http(u16),
}

#[derive(Default)]
pub(super) struct Metrics {
    hits: ByKind,
    misses: ByKind,
    responses: Mutex<BTreeMap<Outcome, u64>>,
    pub(super) received_bytes: AtomicU64,
    pub(super) sent_bytes: AtomicU64,
    pub(super) connections: AtomicU64,
}

impl Metrics {
    pub(super) fn count_lookup(&self, kind: Kind, is_hit: bool) {
        let counters = if is_hit { &self.hits } else { &self.misses };
        counters[kind as usize].fetch_add(1, Relaxed);
    }

    /// By the status that it begins with.
    pub(super) fn count_response<B>(&self, response: &Response<B>, is_grpc: bool) {
        let outcome = if is_grpc {
            Outcome::Grpc(response.extensions().get::<Status>().map_or(Code::Ok, Status::code).into())
        } else {
            Outcome::Http(response.status().as_u16())
        };
        *self.responses.lock().entry(outcome).or_default() += 1;
    }
}

impl Outcome {
    fn labels(self) -> String {
        match self {
            Self::Grpc(code) => format!(r#"{{protocol="grpc",status="{:?}"}}"#, Code::from(code)),
            Self::Http(code) => format!(r#"{{protocol="http",status="{code}"}}"#),
        }
    }
}

fn by_kind(value: impl Fn(Kind) -> u64) -> [(String, u64); Kind::ALL.len()] {
    Kind::ALL.map(|kind| (format!(r#"{{kind="{}"}}"#, kind.name()), value(kind)))
}

pub(super) fn render(Shared { cache, metrics, capacity, .. }: &Shared) -> String {
    let mut text = Exposition::default();
    let counts = |counters: &ByKind| by_kind(|kind| counters[kind as usize].load(Relaxed));
    text.family("serve_hits_total", "Reads that found their entry.", counts(&metrics.hits));
    text.family("serve_misses_total", "Reads that did not.", counts(&metrics.misses));
    let responses = metrics.responses.lock().clone();
    let responses = responses.into_iter().map(|(outcome, count)| (outcome.labels(), count));
    text.family("serve_responses_total", "Responses, by their status.", responses);
    text.family("serve_entries", "Entries in the cache.", by_kind(|kind| cache.totals(kind).entries));
    text.family("serve_bytes", "Their size before deduplication.", by_kind(|kind| cache.totals(kind).bytes));
    for (name, help, counter) in [
        ("serve_received_bytes_total", "Bytes of uploads.", &metrics.received_bytes),
        ("serve_sent_bytes_total", "Bytes of downloads, before compression.", &metrics.sent_bytes),
        ("serve_commits_total", "Segments that this server has added to the log.", &cache.commit_count),
        ("serve_evictions_total", "Entries that this server has dropped.", &cache.evicted_count),
        ("serve_connections", "Open connections.", &metrics.connections),
    ] {
        text.single(name, help, counter.load(Relaxed));
    }
    text.single("serve_requests", "Requests under way.", capacity.requests());
    text.single(
        "store_requests_total",
        "Requests to the store.",
        cache.host.store.traffic().requests.load(Relaxed),
    );
    text.single("store_reachable", "Whether the last look at the log succeeded.", cache.is_in_step().into());
    text.into_text()
}
