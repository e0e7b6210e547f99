//! Commit: lock the diamond, merge its done splits, decide, and publish. It touches metadata only.
//!
//! The swap that stores the decision is the commit point. Until then the lock can be taken over, and
//! from then on anyone can finish. The lock is in the record, and is the only one.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::{Diamond, DiamondRef};
use super::split::{self, Split, SplitState};
use super::state::{Decision, Event, Phase};
use crate::base::failpoint::failpoint;
use crate::base::id::Token;
use crate::base::parallel::Ticker;
use crate::facets::repo::bundle::{Bundle, BundleId, Origin};
use crate::facets::repo::label::{self, LabelName};
use crate::facets::repo::{BundleMeta, latest};
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::settings::Contributor;
use crate::storage::store::Store;
use crate::storage::tree::{CHECKPOINTS_DIR, CONFLICTS_DIR, Dispute, FileName, Side, Snapshot, merge};
use crate::{Error, ErrorKind, Result};

const RENEW_INTERVAL: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(1);
/// How many disputed paths a message names. `bundle files` shows all that were kept.
const MAX_NAMED_PATHS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum OnConflict {
    KeepAsConflicts,
    KeepAsCheckpoints,
    Drop,
    Fail,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CommitRequest {
    pub(crate) message: String,
    pub(crate) label: Option<LabelName>,
    #[serde(default)]
    pub(crate) meta: BundleMeta,
    pub(crate) expect_splits: Option<usize>,
    pub(crate) lock_timeout: Duration,
    pub(crate) on_conflict: OnConflict,
    pub(crate) committer: Contributor,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Committed {
    pub(crate) bundle: BundleId,
    /// What the user should know: splits left out, conflicts, and a label that had moved on.
    pub(crate) warnings: Vec<String>,
}

/// Makes the diamond's one bundle, or finishes a commit that has decided.
pub(crate) fn commit(host: &Host, name: &DiamondRef, request: &CommitRequest) -> Result<Committed> {
    let token = Token::random();
    // Also after a lock that seemed to fail: its reply may only have been lost.
    let release = || drop(name.apply(&host.store, &Event::Release(token)));
    lock_and_commit(host, name, request, token).inspect_err(|_| release())
}

fn lock_and_commit(
    host: &Host,
    name: &DiamondRef,
    request: &CommitRequest,
    token: Token,
) -> Result<Committed> {
    let store = &host.store;
    let diamond = name.apply(store, &Event::Lock(token, request.lock_timeout))?;
    let mut renewal = keep_locked(store, name, token, request);
    failpoint("commit.locked")?;
    let mut warnings = Vec::new();
    let decision = if let Phase::Decided { decision, .. } = diamond.phase {
        warnings.push("finishing an earlier commit, whose message, label and meta stand".to_owned());
        *decision
    } else {
        let (writer, decision) = prepare(host, &diamond, request, &mut warnings)?;
        // On a slow store, a renewal would land within every try of this swap.
        drop(renewal);
        writer.publish(&name.key(), |slot| name.step(store, slot, &Event::Decide(token, &decision)))?;
        failpoint("commit.decided")?;
        renewal = keep_locked(store, name, token, request);
        decision
    };
    publish(store, name, &decision, &mut warnings)?;
    drop(renewal);
    Ok(Committed { bundle: decision.bundle.id, warnings })
}

fn keep_locked(store: &Store, name: &DiamondRef, token: Token, request: &CommitRequest) -> Ticker {
    let interval = (request.lock_timeout / 4).clamp(*RENEW_INTERVAL.start(), *RENEW_INTERVAL.end());
    let (store, name) = (store.clone(), name.clone());
    Ticker::start("commit-lock", interval, move || drop(name.apply(&store, &Event::Renew(token))))
}

/// Merges the splits, and returns the decision with the writer that must publish it.
fn prepare(
    host: &Host,
    diamond: &Diamond,
    request: &CommitRequest,
    warnings: &mut Vec<String>,
) -> Result<(Writer, Decision)> {
    let (store, name) = (&host.store, &diamond.name);
    let splits = take_splits(store, name, request.expect_splits, warnings)?;
    failpoint("commit.listed")?;
    let side = |split: &Split| {
        let contents = split
            .contents
            .clone()
            .ok_or_else(|| Error::corrupt(format!("{} is done but has no tree", split.name)))?;
        Ok(Side { name: FileName::new(&*split.name.id)?, snapshot: contents.snapshot, times: contents.times })
    };
    let sides: Vec<_> = splits.iter().map(side).collect::<Result<_>>()?;
    let losers_dir = match request.on_conflict {
        OnConflict::KeepAsConflicts => Some(CONFLICTS_DIR),
        OnConflict::KeepAsCheckpoints => Some(CHECKPOINTS_DIR),
        OnConflict::Drop | OnConflict::Fail => None,
    };
    // The splits and the base stay roots until the diamond is done, so the merge pins only its own pages.
    let (writer, base) = (Writer::without_reuse(&host.cas), diamond.base_snapshot(store)?);
    let merged = merge(&writer, base.as_ref(), &sides, losers_dir.map(FileName::new).transpose()?)?;
    if request.on_conflict == OnConflict::Fail && !merged.conflicts.is_empty() {
        let paths = describe(&merged.conflicts, &sides, |path, winner, losers| {
            format!("  {path}: splits {winner}, {losers}")
        });
        return Err(Error::conflict(format!("the splits of {name} conflict:\n{}", paths.join("\n")))
            .hint("discard a split, or commit without --no-conflicts"));
    }
    let fate = losers_dir.map_or("dropped".into(), |dir| format!("kept under {dir}/"));
    warnings.extend(describe(&merged.conflicts, &sides, |path, winner, losers| {
        format!("conflict at {path}: split {winner} wins over {losers} ({fate})")
    }));
    warnings.extend(describe(&merged.undeleted, &sides, |path, winner, losers| {
        format!("{path} is kept: split {winner} edited it, and {losers} deleted it")
    }));

    let snapshot = Snapshot::drawing_on(&writer, merged.tree, sides.iter().map(|side| &side.snapshot))?;
    let contributors: BTreeSet<_> = splits.iter().map(|split| split.contributor.clone()).collect();
    let origin = Origin {
        diamond: name.id.to_string(),
        splits: splits.iter().map(|split| (split.name.id.to_string(), split.attempt)).collect(),
    };
    let seen = |label: &LabelName| {
        label::generation(store, &name.repo, label).map(|generation| (label.clone(), generation))
    };
    let decision = Decision {
        label: request.label.as_ref().map(seen).transpose()?,
        latest_generation: latest::generation(store, &name.repo)?,
        committer: request.committer.clone(),
        bundle: Bundle {
            parents: diamond.base.iter().cloned().collect(),
            origin: Some(origin),
            meta: request.meta.clone(),
            ..Bundle::new(&name.repo, &request.message, contributors.into_iter().collect(), snapshot)
        },
    };
    failpoint("commit.merged").map(|()| (writer, decision))
}

fn take_splits(
    store: &Store,
    name: &DiamondRef,
    expected: Option<usize>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Split>> {
    let (done, others): (Vec<_>, Vec<_>) =
        split::list(store, name)?.into_iter().partition(|split| split.state == SplitState::Done);
    let others: Vec<_> =
        others.iter().map(|split| format!("split {} is {}", split.name.id, split.state.name())).collect();
    if done.len() < expected.unwrap_or(1).max(1) {
        let count = match expected.filter(|expected| *expected > 0) {
            Some(expected) => format!("{} of the {expected} expected splits done", done.len()),
            None => "no split that is done".to_owned(),
        };
        let states = if others.is_empty() { String::new() } else { format!(" ({})", others.join(", ")) };
        return Err(Error::conflict(format!("{name} has {count}{states}"))
            .hint("finish splits with `facetfs seal` or `facetfs diamond add`, then commit again"));
    }
    warnings.extend(others.iter().map(|state| format!("{state}, and is left out")));
    Ok(done)
}

fn describe(
    disputes: &[Dispute],
    sides: &[Side],
    line: impl Fn(String, String, String) -> String,
) -> Vec<String> {
    let names =
        |at: &[usize]| at.iter().map(|side| sides[*side].name.to_string()).collect::<Vec<_>>().join(", ");
    let named = disputes
        .iter()
        .take(MAX_NAMED_PATHS)
        .map(|dispute| line(dispute.path.to_string(), names(&[dispute.winner]), names(&dispute.losers)));
    let rest = disputes.len().checked_sub(MAX_NAMED_PATHS).filter(|rest| *rest > 0);
    named.chain(rest.map(|rest| format!("and {rest} more paths like these"))).collect()
}

/// Every step may be repeated, by any number of processes and at any later time.
fn publish(store: &Store, name: &DiamondRef, decision: &Decision, warnings: &mut Vec<String>) -> Result<()> {
    let bundle = &decision.bundle;
    store.create(&bundle.key(), bundle)?;
    failpoint("commit.bundle-stored")?;
    if let Some((label, seen)) = &decision.label {
        match label::set(store, &name.repo, label, &bundle.id, &decision.committer, Some(*seen)) {
            Ok(true) => {}
            Ok(false) => warnings.push(format!("label {label} was moved meanwhile, and stays where it is")),
            Err(error) if error.kind() == ErrorKind::NotFound => warnings.push(error.to_string()),
            Err(error) => return Err(error),
        }
    }
    failpoint("commit.labelled")?;
    latest::advance(store, bundle, Some(decision.latest_generation))?;
    failpoint("commit.latest-moved")?;
    match name.apply(store, &Event::Finish) {
        // Another process has finished it, and it has been cleaned since.
        Err(error) if error.kind() == ErrorKind::Conflict => Ok(()),
        finished => finished.map(drop),
    }
}
