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
/// What large requests may take together, and large responses too.
const BUDGET_BYTES: usize = 256 << 20;
/// One connection's part of that for responses, which it may be slow to take.
const SHARE_BYTES: usize = 16 << 20;
/// A message up to this size needs no room.
const SMALL_MESSAGE_BYTES: usize = 64 << 10;
/// A request that waits unread can hold up those on its connection that have room, and so must give way.
const RECEIVING_PATIENCE: Duration = Duration::from_secs(5);
const SENDING_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Capacity {
    requests: Arc<Semaphore>,
    receiving: Arc<Semaphore>,
    sending: Arc<Semaphore>,
    share: Arc<Semaphore>,
}

/// A request's part of the server, which it holds until its response has been sent.
pub(super) struct Ticket {
    _request: OwnedSemaphorePermit,
    capacity: Capacity,
    receiving: Mutex<Option<OwnedSemaphorePermit>>,
    sending: Mutex<Option<[OwnedSemaphorePermit; 2]>>,
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits))
}

impl Capacity {
    pub(super) fn new() -> Self {
        let [requests, receiving, sending, share] =
            [MAX_REQUESTS, BUDGET_BYTES, BUDGET_BYTES, SHARE_BYTES].map(semaphore);
        Self { requests, receiving, sending, share }
    }

    pub(super) fn for_connection(&self) -> Self {
        Self { share: semaphore(SHARE_BYTES), ..self.clone() }
    }

    pub(super) fn admit(&self) -> Answer<Ticket> {
        let request = self.requests.clone().try_acquire_owned().map_err(|_| {
            Cause::Unavailable.because(format!("the server is at its limit of {MAX_REQUESTS} requests"))
        })?;
        Ok(Ticket {
            _request: request,
            capacity: self.clone(),
            receiving: Mutex::new(None),
            sending: Mutex::new(None),
        })
    }

    pub(super) fn requests(&self) -> u64 {
        (MAX_REQUESTS - self.requests.available_permits()) as u64
    }
}

async fn room_in(budget: &Arc<Semaphore>, bytes: usize, patience: Duration) -> Answer<OwnedSemaphorePermit> {
    let room = budget.clone().acquire_many_owned(bytes.min(SHARE_BYTES) as u32);
    let room = tokio::time::timeout(patience, room).await.ok().and_then(Result::ok);
    room.ok_or_else(|| Cause::Unavailable.because("the server has too many large messages under way"))
}

/// Each waits for room for the next message. The last one's room goes first, or requests could deadlock.
impl Ticket {
    pub(super) async fn room_to_receive(&self, bytes: usize) -> Answer<()> {
        *self.receiving.lock() = None;
        if bytes > SMALL_MESSAGE_BYTES {
            let room = room_in(&self.capacity.receiving, bytes, RECEIVING_PATIENCE).await?;
            *self.receiving.lock() = Some(room);
        }
        Ok(())
    }

    pub(super) async fn room_to_send(&self, bytes: usize) -> Answer<()> {
        *self.sending.lock() = None;
        if bytes > SMALL_MESSAGE_BYTES {
            // However slow its link is, a client that waits only for itself is not refused.
            let share = room_in(&self.capacity.share, bytes, Duration::MAX).await?;
            let room = room_in(&self.capacity.sending, bytes, SENDING_PATIENCE).await?;
            *self.sending.lock() = Some([share, room]);
        }
        Ok(())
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
