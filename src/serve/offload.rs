//! Runs work that may block, away from the threads that serve connections.

use tokio::sync::oneshot;

use super::refusal::{Answer, Cause};
use crate::Result;
use crate::base::pool::Pool;

/// Reads of content, and spooling. They have their own threads so that a slow commit holds up no download.
pub(super) static TRANSFERS: Pool = Pool::new("transfer", 64);
/// Work that waits for the log. Those that wait together share one commit, so there are many.
pub(super) static REQUESTS: Pool = Pool::new("request", 512);

/// The work starts at once. It is skipped if the future is dropped before its turn comes.
pub(super) fn offload<T: Send + 'static, F: FnOnce() -> Result<T> + Send + 'static>(
    pool: &'static Pool,
    work: F,
) -> impl Future<Output = Answer<T>> + Send + use<T, F> {
    let (done, result) = oneshot::channel();
    pool.queue(move || {
        if !done.is_closed() {
            let _ = done.send(work());
        }
    });
    async { Ok(result.await.map_err(|_| Cause::Internal.because("the server has panicked"))??) }
}
