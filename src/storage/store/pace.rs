//! How fast, and for how long, a process tries its store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How much of an idle time can be made up for. It covers the timer's own lateness.
const BURST: Duration = Duration::from_millis(50);

/// Clones share their limits.
#[derive(Clone)]
pub(crate) struct Pacing {
    /// For how long a request that fails or meets silence is tried again.
    pub(crate) retry_for: Duration,
    pub(crate) upload: Arc<RateLimit>,
    pub(crate) download: Arc<RateLimit>,
}

pub(crate) struct RateLimit {
    /// Zero for no limit.
    bytes_per_second: u64,
    /// When the bytes so far have had their time.
    free_at: Mutex<Instant>,
}

impl RateLimit {
    pub(crate) fn new(bytes_per_second: u64) -> Arc<Self> {
        Arc::new(Self { bytes_per_second, free_at: Mutex::new(Instant::now()) })
    }

    /// Counts `bytes`, and tells how long to pause for them.
    pub(super) fn pause_for(&self, bytes: usize) -> Duration {
        if self.bytes_per_second == 0 {
            return Duration::ZERO;
        }
        let (mut free_at, now) = (self.free_at.lock(), Instant::now());
        let takes = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        *free_at = now.checked_sub(BURST).unwrap_or(now).max(*free_at) + takes;
        free_at.saturating_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_add_up_to_the_rate_and_no_limit_has_none() {
        let limit = RateLimit::new(1000);
        (0..99).for_each(|_| _ = limit.pause_for(100_000));
        let last = limit.pause_for(100_000);
        assert!((9_900..=10_000).contains(&last.as_secs()), "{last:?}");
        assert_eq!(RateLimit::new(0).pause_for(1 << 40), Duration::ZERO);
    }
}
