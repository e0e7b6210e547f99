//! The two state machines. The database makes no move that `may_become` does not allow.

use crate::{Error, Result};

macro_rules! states {
    ($name:ident { $($variant:ident = $text:literal),* $(,)? }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $name {
            $($variant),*
        }

        impl $name {
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text),*
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                match text {
                    $($text => Ok(Self::$variant),)*
                    _ => Err(Error::conflict(format!("the state {text} is from a newer release"))
                        .hint("upgrade facetfs on this host")),
                }
            }
        }
    };
}

states!(GroupState {
    Triggered = "triggered",
    Created = "created",
    Queued = "queued",
    Dispatching = "dispatching",
    Complete = "complete",
    FailureCleanup = "failure_cleanup",
    Failed = "failed",
    Canceling = "canceling",
    Canceled = "canceled",
});

states!(JobState {
    Pending = "pending",
    Schedulable = "schedulable",
    Eligible = "eligible",
    Dispatched = "dispatched",
    Built = "built",
    JobFailed = "job_failed",
    DependencyFailed = "dependency_failed",
    JobLost = "job_lost",
    CancelPending = "cancel_pending",
    CancelComplete = "cancel_complete",
});

impl GroupState {
    pub(crate) fn has_ended(self) -> bool {
        matches!(self, Self::Complete | Self::Failed | Self::Canceled)
    }

    pub(super) fn may_become(self, next: Self) -> bool {
        use GroupState::{
            Canceled, Canceling, Complete, Created, Dispatching, Failed, FailureCleanup, Queued, Triggered,
        };
        match (self, next) {
            (Triggered, Created) | (Created, Queued) | (Queued, Dispatching) | (Dispatching, Complete) => {
                true
            }
            (Triggered | Created | Dispatching, FailureCleanup) | (FailureCleanup, Failed) => true,
            (Canceling, next) => next == Canceled,
            (live, Canceling) => !live.has_ended(),
            // A retry, of a group that had no jobs yet or of one that had.
            (Failed | Canceled, Created | Queued) => true,
            _ => false,
        }
    }
}

impl JobState {
    /// The states that a retry starts over from.
    pub(super) const UNSUCCESSFUL: [Self; 4] =
        [Self::JobFailed, Self::DependencyFailed, Self::JobLost, Self::CancelComplete];

    pub(super) fn may_become(self, next: Self) -> bool {
        use JobState::{
            Built, CancelComplete, CancelPending, DependencyFailed, Dispatched, Eligible, JobFailed, JobLost,
            Pending, Schedulable,
        };
        match (self, next) {
            (Pending, Schedulable) | (Schedulable | JobLost, Eligible) | (Eligible, Dispatched) => true,
            (Dispatched, Built | JobFailed | JobLost | CancelPending) | (Schedulable, DependencyFailed) => {
                true
            }
            (Pending | Schedulable | Eligible | CancelPending, CancelComplete) => true,
            (ended, Pending) => Self::UNSUCCESSFUL.contains(&ended),
            _ => false,
        }
    }
}
