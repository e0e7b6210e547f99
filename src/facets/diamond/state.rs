//! A diamond's states, and the one function that says which may follow which.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::id::Token;
use crate::base::units::{Time, age, now};
use crate::facets::repo::bundle::{Bundle, BundleId, Origin};
use crate::facets::repo::label::LabelName;
use crate::storage::settings::Contributor;

pub(crate) const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// A commit's claim on a diamond. Its age only decides when another may try: the token fences.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub(super) token: Token,
    /// `None` once the holder has given up.
    renewed: Option<Time>,
}

impl Lock {
    fn fresh(token: Token) -> Self {
        Self { token, renewed: Some(now()) }
    }

    fn is_stale(&self, timeout: Duration) -> bool {
        self.renewed.is_none_or(|renewed| age(renewed) >= timeout)
    }
}

/// Everything needed to finish a commit, so that anyone can.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub(crate) bundle: Bundle,
    pub(super) committer: Contributor,
    /// The label to move, and its generation when this was decided.
    pub(super) label: Option<(LabelName, u64)>,
    pub(super) latest_generation: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub(crate) enum Phase {
    Initialized,
    Committing {
        lock: Lock,
    },
    /// The commit point, which is never undone.
    Decided {
        lock: Lock,
        decision: Box<Decision>,
    },
    Done {
        bundle: BundleId,
        origin: Option<Origin>,
    },
    Canceling,
    Canceled,
}

pub(super) enum Event<'a> {
    /// A commit begins, or takes over from one whose lock is older than the timeout.
    Lock(Token, Duration),
    Renew(Token),
    /// The holder has failed.
    Release(Token),
    /// Someone who waits for an outcome gives up on an undecided commit.
    ClearStale(Duration),
    Decide(Token, &'a Decision),
    Finish,
    Cancel(Duration),
    FinishCancel,
}

impl Phase {
    /// The state after `event`, or `None` if this state refuses it.
    pub(super) fn after(&self, event: &Event<'_>) -> Option<Self> {
        use {
            Event::{Cancel, ClearStale, Decide, Finish, FinishCancel, Lock, Release, Renew},
            Phase::{Canceled, Canceling, Committing, Decided, Done, Initialized},
        };
        Some(match (self, event) {
            (Initialized, Lock(token, _)) => Committing { lock: self::Lock::fresh(*token) },
            (Committing { lock }, Lock(token, timeout)) if lock.is_stale(*timeout) => {
                Committing { lock: self::Lock::fresh(*token) }
            }
            (Committing { lock }, Renew(token)) if lock.token == *token => {
                Committing { lock: self::Lock::fresh(*token) }
            }
            (Committing { lock }, Release(token)) if lock.token == *token => Initialized,
            (Committing { lock }, ClearStale(timeout)) if lock.is_stale(*timeout) => Initialized,
            (Committing { lock }, Decide(token, decision)) if lock.token == *token => {
                Decided { lock: self::Lock::fresh(*token), decision: Box::new((*decision).clone()) }
            }
            (Decided { lock, decision }, Lock(token, timeout)) if lock.is_stale(*timeout) => {
                Decided { lock: self::Lock::fresh(*token), decision: decision.clone() }
            }
            (Decided { lock, decision }, Renew(token)) if lock.token == *token && lock.renewed.is_some() => {
                Decided { lock: self::Lock::fresh(*token), decision: decision.clone() }
            }
            (Decided { lock, decision }, Release(token)) if lock.token == *token => {
                Decided { lock: self::Lock { renewed: None, ..*lock }, decision: decision.clone() }
            }
            (Decided { decision, .. }, Finish) => {
                Done { bundle: decision.bundle.id.clone(), origin: decision.bundle.origin.clone() }
            }
            (Initialized, Cancel(_)) => Canceling,
            (Committing { lock }, Cancel(timeout)) if lock.is_stale(*timeout) => Canceling,
            (Canceling, FinishCancel) => Canceled,
            (Done { .. }, Finish) | (Canceling | Canceled, Cancel(_)) | (Canceled, FinishCancel) => {
                self.clone()
            }
            _ => return None,
        })
    }

    /// The name that users see.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Initialized => "initialized",
            Self::Committing { .. } | Self::Decided { .. } => "committing",
            Self::Done { .. } => "done",
            Self::Canceling => "canceling",
            Self::Canceled => "canceled",
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        matches!(self, Self::Done { .. } | Self::Canceled)
    }

    /// The splits that the commit took, once that is decided.
    pub(crate) fn origin(&self) -> Option<&Origin> {
        match self {
            Self::Decided { decision, .. } => decision.bundle.origin.as_ref(),
            Self::Done { origin, .. } => origin.as_ref(),
            _ => None,
        }
    }
}
