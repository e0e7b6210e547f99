//! Splits: one writer's part of a diamond.
//!
//! Each run has a random attempt id, which fences earlier runs. A run that has marked its split done
//! reads the diamond again, and reports success only if every commit from then on must take the split.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::{Diamond, DiamondRef};
use super::state::{DEFAULT_LOCK_TIMEOUT, Event, Phase};
use crate::base::failpoint::failpoint;
use crate::base::id::{Token, new_ksuid};
use crate::base::name::name_type;
use crate::base::process::hostname;
use crate::base::units::{Time, now};
use crate::facets::repo::bundle::{self, BundleId, Origin};
use crate::storage::cas::pin::PinRecord;
use crate::storage::cas::{Writer, WriterId};
use crate::storage::host::Host;
use crate::storage::settings::Contributor;
use crate::storage::store::{Change, Slot, Store};
use crate::storage::transfer::{Source, UploadOptions};
use crate::storage::tree::{Snapshot, Uploaded, overlay};
use crate::{Error, ErrorKind, Result};

const OUTCOME_POLL: Duration = Duration::from_millis(100);

name_type!(pub(crate) SplitId, "split id");

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SplitRef {
    pub(crate) diamond: DiamondRef,
    pub(crate) id: SplitId,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SplitState {
    Running,
    Done,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Split {
    pub(crate) name: SplitRef,
    pub(crate) state: SplitState,
    pub(crate) attempt: Token,
    /// Earlier attempts, whose packs a rerun takes over.
    earlier_attempts: Vec<Token>,
    /// Whether a mount holds its files, which then outlive a commit that they missed.
    pub(crate) mounted: bool,
    /// The diamond's base, which a mounted split reads from even after the diamond is cleaned.
    pub(crate) base: Option<BundleId>,
    pub(crate) host: String,
    pub(crate) contributor: Contributor,
    pub(crate) tag: Option<String>,
    pub(crate) start: Time,
    pub(crate) end: Option<Time>,
    pub(crate) contents: Option<Contents>,
    /// A discarded split stays a root until it is cleaned, because a commit may have just read it.
    pub(crate) discarded: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub(crate) snapshot: Snapshot,
    pub(crate) times: Uploaded,
}

/// One run of a split.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) split: SplitRef,
    pub(crate) id: Token,
    pub(crate) base: Option<Snapshot>,
    earlier: Vec<Token>,
}

pub(crate) enum Start {
    /// A new split that `add` writes, with a generated id.
    Add,
    /// Another run of a running or failed split.
    Rerun(SplitId),
    /// A new split in a mount.
    Mount(SplitId),
}

impl SplitState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Done => "done",
            Self::Failed => "failed",
        }
    }
}

impl fmt::Display for SplitRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "split {} of diamond {}", self.id, self.diamond.id)
    }
}

impl SplitRef {
    pub(crate) fn key(&self) -> String {
        format!("{}/{}/split.yaml", self.diamond.splits_dir(), self.id)
    }

    pub(crate) fn find(&self, store: &Store) -> Result<Option<Split>> {
        Ok(store.read::<Split>(&self.key())?.filter(|split| !split.discarded))
    }

    pub(crate) fn get(&self, store: &Store) -> Result<Split> {
        self.find(store)?.ok_or_else(|| self.missing(store))
    }

    fn await_verdict(&self, store: &Store, attempt: Token) -> Result<()> {
        match outcome(store, &self.diamond)? {
            Outcome::Open => Ok(()),
            Outcome::Closed(Some(origin), _) if origin.splits.get(&*self.id) == Some(&attempt) => Ok(()),
            Outcome::Closed(_, why) => Err(self.left_out(why)),
        }
    }

    fn left_out(&self, why: Error) -> Error {
        why.context(format_args!("split {} is left out", self.id))
    }

    fn missing(&self, store: &Store) -> Error {
        self.diamond.get(store).err().unwrap_or_else(|| {
            Error::not_found(format!("there is no {self}"))
                .hint(format!("see `facetfs diamond split list {}`", self.diamond.flags()))
        })
    }
}

impl Split {
    /// [`Attempt::await_verdict`] for a split that is done.
    pub(crate) fn await_verdict(&self, store: &Store) -> Result<()> {
        self.name.await_verdict(store, self.attempt)
    }

    /// Whether it is neither done nor discarded. Its pins last for that long.
    pub(crate) fn is_unsealed(&self) -> bool {
        !self.discarded && self.state != SplitState::Done
    }

    pub(crate) fn is_in(&self, origin: &Origin) -> bool {
        origin.splits.get(&*self.name.id) == Some(&self.attempt)
    }
}

/// Also the discarded ones.
pub(super) fn list_records(store: &Store, diamond: &DiamondRef) -> Result<Vec<Split>> {
    store.read_each(&diamond.splits_dir(), "split.yaml")
}

/// Those that were not discarded.
pub(crate) fn list(store: &Store, diamond: &DiamondRef) -> Result<Vec<Split>> {
    Ok(list_records(store, diamond)?.into_iter().filter(|split| !split.discarded).collect())
}

/// Records a new run of a split, which fences the earlier ones.
pub(crate) fn start(
    store: &Store,
    diamond: &DiamondRef,
    how: Start,
    contributor: Contributor,
    tag: Option<String>,
) -> Result<Attempt> {
    let (rerun, mounted) = (matches!(how, Start::Rerun(_)), matches!(how, Start::Mount(_)));
    let id = match how {
        Start::Add => SplitId(new_ksuid()),
        Start::Rerun(id) | Start::Mount(id) => id,
    };
    let mut attempt = Attempt {
        split: SplitRef { diamond: diamond.clone(), id },
        id: Token::random(),
        base: None,
        earlier: Vec::new(),
    };
    let name = attempt.split.clone();
    store.update::<Split>(&name.key(), |slot| {
        let earlier = slot.get().filter(|split| !split.discarded);
        match earlier {
            None if rerun => return Err(name.missing(store)),
            Some(split) if rerun && split.state == SplitState::Done => {
                return Err(Error::conflict(format!("{name} is already done"))
                    .hint("leave out --split to add another, or discard this one"));
            }
            Some(_) if !rerun => {
                return Err(Error::conflict(format!("{name} already exists")).with_errno(Some(libc::EEXIST)));
            }
            _ => {}
        }
        // After the slot was read, so that no commit can still be using a discarded split that this replaces.
        let record = diamond.get(store)?;
        record.check_open()?;
        attempt.base = record.base_snapshot(store)?;
        attempt.earlier = earlier
            .iter()
            .flat_map(|split| split.earlier_attempts.iter().chain([&split.attempt]))
            .copied()
            .collect();
        Ok(Change::Put(Split {
            name: name.clone(),
            state: SplitState::Running,
            attempt: attempt.id,
            earlier_attempts: attempt.earlier.clone(),
            mounted,
            base: record.base,
            host: hostname(),
            contributor: contributor.clone(),
            tag: tag.clone().or_else(|| earlier?.tag.clone()),
            start: now(),
            end: None,
            contents: None,
            discarded: false,
        }))
    })?;
    failpoint("split.started").map(|()| attempt)
}

impl Attempt {
    /// Uploads a directory as the whole of this run. In a diamond with a base, it is laid over the base.
    pub(crate) fn add(&self, host: &Host, source: &Source, options: UploadOptions) -> Result<()> {
        let store = &host.store;
        if let Err(error) = self.upload_and_mark_done(host, source, options) {
            self.mark_failed(store);
            return Err(self.unless_too_late(store, error));
        }
        drop_pins(store, self.earlier.iter().chain([&self.id]));
        self.await_verdict(store)
    }

    fn upload_and_mark_done(&self, host: &Host, source: &Source, options: UploadOptions) -> Result<()> {
        let writer = Writer::for_split(&host.cas, self.id, self.split.key())?;
        writer.salvage(&self.earlier)?;
        let options = UploadOptions { skip_reserved: true, with_times: true, ..options };
        // Flushed on failure too, so that a rerun stores nothing twice.
        let mut timed = source.upload(&writer, &options).inspect_err(|_| drop(writer.flush()))?;
        if let Some(base) = &self.base {
            timed.tree = overlay(&writer, base, timed.tree)?;
        }
        let snapshot = Snapshot::drawing_on(&writer, timed.tree, &self.base)?;
        options.progress.check_stop()?;
        self.check_sealable(&host.store)?;
        self.mark_done(&writer, &Contents { snapshot, times: timed.times })
    }

    /// A finished diamond keeps its base no longer, so a run that is too late may find that gone.
    fn unless_too_late(&self, store: &Store, error: Error) -> Error {
        if error.kind() != ErrorKind::Corrupt {
            return error;
        }
        self.check_sealable(store).err().filter(|late| late.kind() == ErrorKind::Conflict).unwrap_or(error)
    }

    fn own<'a>(&self, slot: &'a Slot<Split>) -> Result<&'a Split> {
        match slot.get() {
            Some(split) if split.attempt != self.id => {
                Err(Error::conflict(format!("{} was taken over by a later run", self.split)))
            }
            Some(split) if !split.discarded => Ok(split),
            _ => Err(Error::conflict(format!("{} was discarded or cleaned away", self.split))),
        }
    }

    /// Whether this run has ended for good: discarded, taken over, or cleaned with its diamond.
    pub(crate) fn is_void(&self, store: &Store) -> Result<bool> {
        let slot = store.slot(&self.split.key())?;
        Ok(self.own(&slot).is_err() && (slot.get().is_some() || self.split.diamond.is_cleaned(store)?))
    }

    /// Refuses where the diamond can no longer take the split. A commit that is under way may still fail.
    pub(crate) fn check_sealable(&self, store: &Store) -> Result<()> {
        let diamond = self.split.diamond.get(store)?;
        if matches!(diamond.phase, Phase::Committing { .. }) {
            Ok(())
        } else {
            diamond.check_open().map_err(|error| self.split.left_out(error))
        }
    }

    /// Whether this run has marked the split done.
    pub(crate) fn is_done(&self, store: &Store) -> Result<bool> {
        Ok(self.own(&store.slot(&self.split.key())?)?.state == SplitState::Done)
    }

    /// Publishes the split's tree, which has passed through `writer`. It may be repeated.
    pub(crate) fn mark_done(&self, writer: &Writer, contents: &Contents) -> Result<()> {
        writer.publish(&self.split.key(), |slot| {
            let split = self.own(slot)?;
            Ok(match split.state {
                SplitState::Done if split.contents.as_ref() == Some(contents) => Change::Keep,
                SplitState::Done => {
                    return Err(Error::conflict(format!("{} is done, with other files", self.split)));
                }
                _ => Change::Put(Split {
                    state: SplitState::Done,
                    end: Some(now()),
                    contents: Some(contents.clone()),
                    ..split.clone()
                }),
            })
        })?;
        failpoint("split.done")
    }

    /// Best effort: a split that stays `running` is left out of a commit just the same.
    pub(crate) fn mark_failed(&self, store: &Store) {
        let _ = store.update(&self.split.key(), |slot| {
            let split = self.own(slot)?;
            Ok(match split.state {
                SplitState::Running => {
                    Change::Put(Split { state: SplitState::Failed, end: Some(now()), ..split.clone() })
                }
                _ => Change::Keep,
            })
        });
    }

    /// Succeeds if the split, which is done, is in the bundle or is sure to be in any that is made.
    pub(crate) fn await_verdict(&self, store: &Store) -> Result<()> {
        self.split.await_verdict(store, self.id)
    }
}

/// Best effort: a writer may lack the right to delete, and `gc` clears what is left.
pub(crate) fn drop_pins<'a>(store: &Store, writers: impl IntoIterator<Item = &'a WriterId>) {
    writers.into_iter().for_each(|writer| drop(store.objects().delete(&PinRecord::key(*writer))));
}

enum Outcome {
    /// No commit is under way, so the next one sees whatever was written before now.
    Open,
    /// The splits that were taken, if any, and why no more can be.
    Closed(Option<Origin>, Error),
}

/// Waits out a commit that has not decided yet, or clears its lock once that is stale.
fn outcome(store: &Store, name: &DiamondRef) -> Result<Outcome> {
    loop {
        let slot = store.slot::<Diamond>(&name.key())?;
        let diamond = match name.live(store, &slot) {
            Err(cleaned) if slot.is_tombstone() => {
                return Ok(Outcome::Closed(origin_in_bundles(store, name)?, cleaned));
            }
            diamond => diamond?,
        };
        match &diamond.phase {
            Phase::Initialized => return Ok(Outcome::Open),
            Phase::Committing { .. } => match name.apply(store, &Event::ClearStale(DEFAULT_LOCK_TIMEOUT)) {
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                _ => std::thread::sleep(OUTCOME_POLL),
            },
            phase => return Ok(Outcome::Closed(phase.origin().cloned(), diamond.refusal())),
        }
    }
}

/// What a cleaned diamond took, which only its bundle still knows.
fn origin_in_bundles(store: &Store, name: &DiamondRef) -> Result<Option<Origin>> {
    Ok(bundle::list(store, &name.repo)?
        .into_iter()
        .filter_map(|bundle| bundle.origin)
        .find(|origin| origin.diamond == *name.id))
}

/// Takes a split out of its diamond, unless a commit has taken it.
pub(crate) fn discard(store: &Store, name: &SplitRef) -> Result<()> {
    let set_discarded = |discarded| {
        let slot = store.update::<Split>(&name.key(), |slot| match slot.get() {
            Some(split) if split.discarded != discarded => {
                Ok(Change::Put(Split { discarded, ..split.clone() }))
            }
            Some(_) => Ok(Change::Keep),
            None => Err(name.missing(store)),
        })?;
        slot.into_record().ok_or_else(|| name.missing(store))
    };
    let split = set_discarded(true)?;
    failpoint("split.discarded")?;
    match outcome(store, &name.diamond)? {
        Outcome::Closed(Some(origin), why) if split.is_in(&origin) => {
            set_discarded(false)?;
            Err(why.context(format_args!("split {} cannot be discarded", name.id)))
        }
        _ => Ok(()),
    }
}

/// Discards a split unless it has been sealed or run again since it was `seen`. No commit can have taken it.
pub(super) fn discard_if_unsealed(store: &Store, seen: &Split) -> Result<bool> {
    let slot = store.update::<Split>(&seen.name.key(), |slot| {
        let same = slot.get().filter(|split| split.attempt == seen.attempt && split.is_unsealed());
        Ok(same.map_or(Change::Keep, |split| Change::Put(Split { discarded: true, ..split.clone() })))
    })?;
    Ok(slot.get().is_some_and(|split| split.discarded))
}
