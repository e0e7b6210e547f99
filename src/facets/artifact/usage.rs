//! When an artifact was stored and last read, and for how long a read keeps its parts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::units::{Time, age, now};

const ANCHOR_FOR: Duration = Duration::from_secs(24 * 3600);

/// A read this soon after the last noted one writes nothing.
const TOUCH_INTERVAL: Duration = Duration::from_secs(600);

/// The interval is added, for the reads that were not noted.
pub(super) fn anchored_until(read: Time) -> Time {
    read + ANCHOR_FOR + TOUCH_INTERVAL
}

pub(super) fn is_due(read: Option<Time>) -> bool {
    read.is_none_or(|read| age(read) >= TOUCH_INTERVAL)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Usage {
    pub(super) stored: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) read: Option<Time>,
}

impl Usage {
    pub(super) fn fresh() -> Self {
        Self { stored: now(), read: None }
    }

    pub(super) fn last(self) -> Time {
        self.read.map_or(self.stored, |read| read.max(self.stored))
    }
}
