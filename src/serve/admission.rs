//! The limits that keep a server's memory bounded, however many and slow its clients are.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::refusal::{Answer, Cause};

pub(super) const MAX_MESSAGE_BYTES: usize = 8 << 20;
pub(super) const MAX_BLOB_BYTES: u64 = 32 << 30;
/// Of an HTTP path, a resource name, an instance name or a URI.
pub(super) const MAX_NAME_BYTES: usize = 2048;
/// An upload that sends nothing for this long is refused.
pub(super) const UPLOAD_PATIENCE: Duration = Duration::from_secs(60);
const MAX_REQUESTS: usize = 4096;
/// What all large messages together may take. One that would pass this waits for its turn.
const MESSAGE_BUDGET_BYTES: usize = 256 << 20;
/// A message up to this size never waits.
const SMALL_MESSAGE_BYTES: usize = 64 << 10;

pub(super) struct Capacity {
    requests: Arc<Semaphore>,
    message_bytes: Arc<Semaphore>,
}

/// A request's share of the server, which it holds until its response has been sent.
pub(super) struct Ticket {
    _request: OwnedSemaphorePermit,
    budget: Arc<Semaphore>,
    message: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Capacity {
    pub(super) fn new() -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self { requests: semaphore(MAX_REQUESTS), message_bytes: semaphore(MESSAGE_BUDGET_BYTES) }
    }

    pub(super) fn admit(&self) -> Answer<Ticket> {
        let request = self.requests.clone().try_acquire_owned().map_err(|_| {
            Cause::Unavailable.because(format!("the server is at its limit of {MAX_REQUESTS} requests"))
        })?;
        Ok(Ticket { _request: request, budget: self.message_bytes.clone(), message: Mutex::new(None) })
    }

    pub(super) fn requests(&self) -> u64 {
        (MAX_REQUESTS - self.requests.available_permits()) as u64
    }
}

impl Ticket {
    /// Waits for room for the next message. The last one's room goes first, or requests could deadlock.
    pub(super) async fn make_room(&self, bytes: usize) {
        *self.message.lock() = None;
        if bytes > SMALL_MESSAGE_BYTES {
            let room = self.budget.clone().acquire_many_owned(bytes.min(MAX_MESSAGE_BYTES) as u32).await;
            *self.message.lock() = room.ok();
        }
    }
}

pub(super) fn check_name(what: &str, name: &str) -> Answer<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(
            Cause::NameTooLong.because(format!("{what} is longer than the limit of {MAX_NAME_BYTES} bytes"))
        );
    }
    Ok(())
}

pub(super) fn check_blob_size(size: u64) -> Answer<()> {
    if size > MAX_BLOB_BYTES {
        return Err(
            Cause::TooLarge.because(format!("{size} bytes are more than the limit of 32 GiB for a blob"))
        );
    }
    Ok(())
}

/// Waits for more of an upload, but not for ever.
pub(super) async fn unless_stalled<T>(next: impl Future<Output = T>) -> Answer<T> {
    tokio::time::timeout(UPLOAD_PATIENCE, next).await.map_err(|_| {
        Cause::Stalled
            .because(format!("the client has sent nothing for {} seconds", UPLOAD_PATIENCE.as_secs()))
    })
}
