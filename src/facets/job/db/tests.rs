//! The state machines against an SQLite database, with a clock that the tests turn.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::database::{MIGRATIONS, millis, schema_version};
use super::dispatch::Lease;
use super::moves::GroupKey;
use super::*;
use crate::facets::job::graph::tests::random_graph;
use crate::facets::job::manifest::{Manifest, Priority};
use crate::facets::job::name::Target;
use crate::facets::job::output::Output;
use crate::facets::job::state::{GroupState, JobState};
use crate::storage::cas::Digest;
use crate::storage::store::StoreId;
use crate::storage::tree::{Dir, Meta, Snapshot, Tree};

const LEASE: Duration = Duration::from_secs(10);
const ATTEMPTS: u32 = 2;

struct Rig {
    database: Database,
    time: Arc<AtomicI64>,
    _dir: tempfile::TempDir,
}

fn store() -> StoreId {
    "0".repeat(2 * size_of::<StoreId>()).parse().unwrap()
}

fn built() -> Outcome {
    let digest = Digest::of(b"");
    let dir = Dir { root: digest, shape: digest, subdirs: 0, files: 0, bytes: 0, linked: 0 };
    let files = Snapshot { tree: Tree { dir, meta: Meta::default() }, hints: Vec::new() };
    Outcome::Built { output: Box::new(Output { key: "k".into(), files }), cached: false, replaces: None }
}

/// From `job:need,need` words.
fn manifest(jobs: &str) -> Manifest {
    let job = |word: &str| {
        let (name, needs) = word.split_once(':').unwrap_or((word, ""));
        format!("{{name: {name}, package: {name}, after: [{needs}]}},")
    };
    Manifest::parse(&format!("{{project: p, jobs: [{}]}}", jobs.split(' ').map(job).collect::<String>()))
        .unwrap()
}

impl Rig {
    fn new() -> Self {
        let (dir, time) = (tempfile::tempdir().unwrap(), Arc::new(AtomicI64::new(1)));
        let mut database = Database::create(Location::Sqlite(dir.path().join("a ?%#.db")), store()).unwrap();
        database.connection.lock().as_mut().unwrap().script("PRAGMA synchronous = OFF").unwrap();
        let clock = time.clone();
        database.clock = Some(Arc::new(move || clock.load(Relaxed)));
        Self { database, time, _dir: dir }
    }

    fn pass(&self, time: Duration) {
        self.time.fetch_add(millis(time), Relaxed);
    }

    fn trigger(&self, priority: Priority) -> GroupKey {
        self.database.trigger(Policy { priority, attempts: ATTEMPTS, rebuild: false }, LEASE).unwrap().0
    }

    fn submit(&self, manifest: &Manifest, priority: Priority) -> GroupKey {
        let group = self.trigger(priority);
        self.database.store_manifest(group, manifest, &BTreeMap::new()).unwrap();
        self.database.queue(group).unwrap();
        group
    }

    fn claim(&self) -> Option<Claim> {
        self.database.claim(&Scope { target: Target::of_this_host(), group: None }, LEASE).unwrap()
    }

    fn state(&self, group: GroupKey) -> String {
        self.database.status(group).unwrap().summary.group.state
    }

    fn sql(&self, script: &str) {
        self.database.write(|turn| turn.sql.script(script)).unwrap();
    }

    /// Builds all that can be, and returns the names in order.
    fn drain(&self) -> String {
        let build = |claim: Claim| {
            assert_eq!(self.database.report(claim.lease, &built()).unwrap(), Standing::Held);
            claim.job.name.to_string()
        };
        std::iter::from_fn(|| self.claim().map(build)).collect::<Vec<_>>().join(" ")
    }

    /// Replays the history, which must be legal and must lead to the present.
    fn audit(&self, group: GroupKey, manifest: &Manifest) {
        let (needs, mut states) = (manifest.edges().unwrap().needs, BTreeMap::new());
        let at = |name: &str| manifest.jobs.iter().position(|job| *job.name == *name).unwrap();
        let (mut group_state, mut last_time) = (None::<GroupState>, Default::default());
        for step in self.database.history(group).unwrap() {
            assert!(std::mem::replace(&mut last_time, step.time) <= step.time && !step.worker.is_empty());
            let Some(job) = step.job.as_deref().map(at) else {
                let next = step.state.parse().unwrap();
                assert!(group_state.replace(next).is_none_or(|last| last.may_become(next)));
                continue;
            };
            let next: JobState = step.state.parse().unwrap();
            let last = states.insert(job, next);
            assert_eq!(last.map(JobState::name), step.from.as_deref());
            assert!(last.is_none_or(|last| last.may_become(next)));
            if matches!(next, JobState::Eligible | JobState::Dispatched) {
                assert_eq!(group_state, Some(GroupState::Dispatching));
                assert!(needs[job].iter().all(|need| states[need] == JobState::Built));
            } else if next == JobState::DependencyFailed {
                assert!(needs[job].iter().any(|need| JobState::UNSUCCESSFUL.contains(&states[need])));
            }
        }
        let status = self.database.status(group).unwrap();
        assert_eq!(group_state.unwrap().name(), status.summary.group.state);
        assert!(
            status
                .jobs
                .iter()
                .enumerate()
                .all(|(at, job)| job.is(states[&at]) && job.attempts <= ATTEMPTS.into())
        );
        let all = |holds: fn(&JobState) -> bool| states.values().all(holds);
        assert_eq!(group_state == Some(GroupState::Complete), all(|state| *state == JobState::Built));
        if status.summary.group.has_ended() {
            assert!(all(|state| *state == JobState::Built || JobState::UNSUCCESSFUL.contains(state)));
        }
    }
}

#[test]
fn random_events_keep_every_rule_and_a_retry_completes_every_group() {
    let mut seen = HashMap::<String, usize>::new();
    for seed in 0..40 {
        let (rig, random) = (Rig::new(), &mut fastrand::Rng::with_seed(seed));
        let manifests = [(); 2].map(|()| random_graph(random, 6).plan(&[], 2).unwrap());
        let groups = [
            rig.submit(&manifests[0], Priority::Creation),
            rig.submit(&manifests[1], Priority::CriticalPath),
        ];
        // Each attempt, with the time at which its lease ends.
        let mut held = Vec::<(Lease, i64)>::new();
        for _ in 0..80 {
            let (now, group) = (rig.time.load(Relaxed), groups[random.usize(..2)]);
            match random.u8(..24) {
                0..8 => held.extend(rig.claim().map(|claim| (claim.lease, now + millis(LEASE)))),
                8..16 if !held.is_empty() => {
                    let (lease, ends) = held.swap_remove(random.usize(..held.len()));
                    let outcome = match random.u8(..10) {
                        0 => Outcome::Failed { key: "k".into(), cause: "no".into() },
                        1 => Outcome::Broken("disk full".into()),
                        2 => Outcome::Stopped,
                        _ => built(),
                    };
                    let standing = rig.database.report(lease, &outcome).unwrap();
                    assert_eq!(standing == Standing::Lost, ends <= now, "seed {seed}");
                }
                16..18 if !held.is_empty() => {
                    let (lease, ends) = random.choice(held.iter_mut()).unwrap();
                    assert_eq!(
                        rig.database.renew(*lease, LEASE, &LogNews::default()).unwrap() == Standing::Lost,
                        *ends <= now
                    );
                    *ends = if *ends <= now { *ends } else { now + millis(LEASE) };
                }
                18..21 => rig.pass(LEASE / 2),
                21 if random.bool() => {
                    let refused = matches!(&*rig.state(group), "complete" | "failed");
                    assert_eq!(rig.database.cancel(group).is_err(), refused, "seed {seed}");
                }
                22 => {
                    let allowed = matches!(&*rig.state(group), "canceled" | "failed");
                    assert_eq!(rig.database.retry(group).is_ok(), allowed, "seed {seed}");
                }
                _ => rig.database.patrol().unwrap(),
            }
        }
        rig.pass(LEASE);
        rig.drain();
        for (group, manifest) in groups.into_iter().zip(&manifests) {
            rig.audit(group, manifest);
            if rig.state(group) != "complete" {
                rig.database.retry(group).unwrap();
                rig.drain();
            }
            assert_eq!(rig.state(group), "complete", "seed {seed}");
            rig.audit(group, manifest);
            rig.database
                .history(group)
                .unwrap()
                .into_iter()
                .for_each(|step| *seen.entry(step.state).or_default() += 1);
        }
    }
    assert_eq!(seen.len(), 9 + 10, "some state was never reached: {seen:?}");
}

#[test]
fn the_oldest_group_goes_first_and_the_next_starts_only_for_an_idle_worker() {
    let rig = Rig::new();
    let elsewhere =
        rig.submit(&Manifest { target: "other".parse().unwrap(), ..manifest("z") }, Priority::Creation);
    rig.submit(&manifest("a b c:a"), Priority::Creation);
    let second = rig.submit(&manifest("x y"), Priority::Creation);
    let (a, b) = (rig.claim().unwrap(), rig.claim().unwrap());
    assert_eq!((&*a.job.name, &*b.job.name, &*rig.state(second)), ("a", "b", "queued"));
    assert_eq!(&*rig.claim().unwrap().job.name, "x");
    for _ in 0..2 {
        assert_eq!(rig.database.report(a.lease, &built()).unwrap(), Standing::Held);
    }
    assert_eq!((&*rig.drain(), &*rig.state(elsewhere)), ("c y", "queued"));
}

#[test]
fn the_critical_path_goes_first_when_asked() {
    let (rig, manifest) = (Rig::new(), manifest("leaf small big s1:small b1:big b2:b1"));
    rig.submit(&manifest, Priority::Creation);
    assert_eq!(rig.drain(), "leaf small big s1 b1 b2");
    rig.submit(&manifest, Priority::CriticalPath);
    assert_eq!(rig.drain(), "big small b1 leaf s1 b2");
}

#[test]
fn a_job_that_is_always_lost_is_given_up() {
    let rig = Rig::new();
    let group = rig.submit(&manifest("a b:a"), Priority::Creation);
    for _ in 0..ATTEMPTS {
        assert_eq!(&*rig.claim().unwrap().job.name, "a");
        rig.pass(LEASE);
    }
    assert!(rig.claim().is_none());
    let states: Vec<_> = rig.database.status(group).unwrap().jobs.into_iter().map(|job| job.state).collect();
    assert_eq!((&*states.join(" "), &*rig.state(group)), ("job_lost dependency_failed", "failed"));
}

#[test]
fn the_watchdog_ends_or_continues_what_nobody_else_would() {
    let rig = Rig::new();
    let stuck = rig.submit(&manifest("a b:a"), Priority::Creation);
    let claim = rig.claim().unwrap();
    rig.sql("UPDATE jobs SET state = 'built' WHERE name = 'a'");
    let [silent, created, damaged] = [(); 3].map(|()| rig.trigger(Priority::Creation));
    rig.database.store_manifest(created, &manifest("a"), &BTreeMap::new()).unwrap();
    rig.database.store_manifest(damaged, &manifest("a:b b:a"), &BTreeMap::new()).unwrap();
    rig.database.patrol().unwrap();
    assert_eq!(
        [stuck, silent, created, damaged].map(|it| rig.state(it)),
        ["failed", "triggered", "queued", "failed"]
    );
    rig.pass(LEASE);
    rig.database.patrol().unwrap();
    assert_eq!((claim.lease.group, &*rig.state(silent)), (stuck, "failed"));
}

#[test]
fn a_group_without_jobs_can_be_canceled() {
    let rig = Rig::new();
    let [triggered, created] = [(); 2].map(|()| rig.trigger(Priority::Creation));
    rig.database.store_manifest(created, &manifest("a"), &BTreeMap::new()).unwrap();
    for group in [triggered, created] {
        rig.database.cancel(group).unwrap();
        assert_eq!(rig.state(group), "canceled");
    }
    assert!(rig.database.store_manifest(triggered, &manifest("a"), &BTreeMap::new()).is_err());
    assert!(rig.database.retry(triggered).is_err());
    rig.database.retry(created).unwrap();
    assert_eq!(rig.drain(), "a");
}

#[test]
fn an_upgrade_keeps_history_and_this_release_still_lists_and_works() {
    let rig = Rig::new();
    let group = rig.submit(&manifest("a b:a"), Priority::Creation);
    rig.drain();
    let steps = rig.database.history(group).unwrap().len();
    let later = [MIGRATIONS, &["ALTER TABLE jobs ADD COLUMN memory BIGINT NOT NULL DEFAULT 0"]].concat();
    let upgraded = Database::at(rig.database.location.clone()).prepare(store(), &later).unwrap();
    assert_eq!(upgraded.read(schema_version).unwrap(), later.len());
    assert_eq!(upgraded.history(group).unwrap().len(), steps);
    rig.sql("UPDATE job_groups SET state = 'archived'; UPDATE jobs SET state = 'promoted', memory = 1");

    let older = Database::open(rig.database.location.clone(), store()).unwrap().unwrap();
    assert_eq!(older.summaries().unwrap()[0].group.state, "archived");
    assert_eq!(older.status(group).unwrap().summary.counts["promoted"], 2);
    rig.submit(&manifest("c"), Priority::Creation);
    assert_eq!(rig.drain(), "c");
}
