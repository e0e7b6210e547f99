//! Folds the log into a run, which takes the place of the newest runs that are not much larger than it.
//!
//! Packed content is not passed through the fold's writer. The old head and the segments are roots until the
//! swap, and they name all of it.

use std::sync::Arc;

use super::head::{HEAD_KEY, Head, Run};
use super::key::Key;
use super::replica::{RemoteCache, State};
use super::run::Trees;
use super::table::{Change, Position};
use super::value::Value;
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::units::now;
use crate::storage::cas::{IndexId, Writer, merge_hints};
use crate::storage::store;

/// Runs keep what was removed or replaced from `gc`. Past one part in this many, all are rewritten as one.
const TOLERATED_DEAD_SHARE: u64 = 25;

struct Plan {
    head: Arc<Head>,
    position: Position,
    kept_runs: usize,
    changes: Vec<(Key, Change)>,
    /// In the order of their uploads, in which they are likely to be read too.
    small: Vec<Value>,
    hints: Arc<[IndexId]>,
}

impl Plan {
    fn of(State { tail, table }: &State) -> Option<Self> {
        let head = tail.place.head.clone().filter(|head| head.through() < tail.place.position)?;
        let changes_after = |runs: &[Run]| table.changes_since(runs.last().map_or(0, |run| run.through));
        let (mut kept, mut count) = (&head.runs[..], changes_after(&head.runs).count() as u64);
        while let [older @ .., newest] = kept
            && newest.trees.len() <= 2 * count
        {
            (kept, count) = (older, count + newest.trees.len());
        }
        let put_bytes = |(_, change)| if let Change::Put(content, _) = change { content.size } else { 0 };
        let named: u64 =
            changes_after(kept).map(put_bytes).chain(kept.iter().map(|run| run.trees.bytes())).sum();
        if named.saturating_sub(table.bytes()) > table.bytes() / TOLERATED_DEAD_SHARE {
            kept = &[];
        }
        let small = tail.edits().filter_map(|edit| {
            let (Change::Put(content, _), bytes) = (edit.change, edit.small.clone()?) else { return None };
            (table.get(&edit.key)?.content == content).then(|| Value::held(edit.key, content, bytes))
        });
        Some(Self {
            position: tail.place.position,
            kept_runs: kept.len(),
            changes: changes_after(kept).collect(),
            small: small.collect(),
            hints: tail.hints.clone(),
            head,
        })
    }
}

impl RemoteCache {
    pub(super) fn fold_if(&self, is_due: impl Fn(&State) -> bool) -> Result<()> {
        if !is_due(&self.state.read()) {
            return Ok(());
        }
        let _turn = self.folding.lock();
        self.catch_up()?;
        let plan = Some(self.state.read()).filter(|state| is_due(state)).and_then(|state| Plan::of(&state));
        let Some(plan) = plan else { return Ok(()) };
        self.unless_denied(|| self.fold(plan))?;
        self.catch_up()
    }

    fn fold(&self, plan: Plan) -> Result<()> {
        let writer = Writer::new(&self.host.cas)?;
        for value in &plan.small {
            value.pass_through(&writer)?;
        }
        let mut runs = plan.head.runs[..plan.kept_runs].to_vec();
        runs.push(Run { through: plan.position, trees: Trees::write(&writer, plan.changes)? });
        let hints = merge_hints(&[&[writer.hints()?, plan.hints.to_vec()].concat()]);
        failpoint("cache.folded")?;
        writer.publish::<Head>(HEAD_KEY, |slot| {
            // If another server has folded meanwhile, the segments may have stopped being roots.
            let is_same = |head: &&Head| head.id == plan.head.id && head.through() == plan.head.through();
            Ok(slot.get().filter(is_same).map_or(store::Change::Keep, |head| {
                store::Change::Put(Head {
                    runs: runs.clone(),
                    hints: hints.clone(),
                    folded: now(),
                    ..head.clone()
                })
            }))
        })?;
        Ok(())
    }
}
