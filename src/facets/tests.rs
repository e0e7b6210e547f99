//! Every interleaving of collectors and a writer that reuses dead chunks, at their fail points.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::ALL;
use super::repo::bundle::{self, Bundle};
use crate::base::failpoint;
use crate::storage::cas::Writer;
use crate::storage::gc::roots::directories;
use crate::storage::gc::{GcOptions, VerifyOptions, collect, verify};
use crate::storage::host::Host;
use crate::storage::store::Change;
use crate::storage::tree::{Body, Draft, Meta, Node, Snapshot, TreePath};
use crate::{ErrorKind, Result};

type Actor = (&'static [&'static str], fn(&Host) -> Result<()>);

fn publish(host: &Host) -> Result<()> {
    let (writer, mut draft) = (Writer::new(&host.cas)?, Draft::default());
    draft.insert(
        &TreePath::parse("file")?,
        Node::new(Meta::default(), Body::File(writer.put_bytes(b"dead, then wanted again")?)),
    )?;
    let bundle = Bundle::new(
        &"r".parse()?,
        "",
        Vec::new(),
        Snapshot::of(&writer, draft.store(&writer, &Meta::default())?)?,
    );
    writer.publish(&bundle.key(), |_| Ok(Change::Put(bundle.clone()))).map(drop)
}

fn gc_with(host: &Host, pin_timeout: Duration) -> Result<()> {
    collect(host, ALL, &GcOptions { grace: Duration::ZERO, pin_timeout, dry_run: false }).map(drop)
}

fn gc(host: &Host) -> Result<()> {
    gc_with(host, Duration::MAX)
}

/// A thread that runs only while it is told to, from one of its fail points to the next.
struct Stepped {
    go: Sender<()>,
    /// `Some` once it has ended.
    stopped: Receiver<Option<Result<()>>>,
    result: Option<Result<()>>,
}

impl Stepped {
    fn start(host: &Host, (points, work): Actor) -> Self {
        let ((go, resumed), (stop, stopped), host) = (channel(), channel(), host.clone());
        std::thread::spawn(move || {
            resumed.recv().unwrap();
            let (ended, mut ahead) = (stop.clone(), points);
            failpoint::intercept_on_this_thread(move |name| {
                if let Some(at) = ahead.iter().position(|point| *point == name) {
                    ahead = &ahead[at + 1..];
                    stop.send(None).unwrap();
                    resumed.recv().unwrap();
                }
            });
            ended.send(Some(work(&host))).unwrap();
        });
        Self { go, stopped, result: None }
    }

    fn step(&mut self) {
        self.go.send(()).unwrap();
        self.result = self.stopped.recv().unwrap();
    }
}

/// Runs every schedule of `actors`, the first of which is the writer, on a store whose only content is
/// dead. `prepare` comes first, and may step them.
fn explore(actors: &[Actor], prepare: impl Fn(&Host, &mut [Stepped])) {
    // In memory where possible, because each schedule syncs dozens of files.
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let (host, mut outcomes) = (Host::for_test(dir.path()), (0, 0));
    let mut untried = vec![Vec::new()];
    while let Some(mut schedule) = untried.pop() {
        directories(ALL).for_each(|name| drop(std::fs::remove_dir_all(dir.path().join("store").join(name))));
        publish(&host).unwrap();
        let bundles = || bundle::list(&host.store, &"r".parse().unwrap()).unwrap();
        let dead = bundles().remove(0);
        bundle::delete_all(&host.store, &dead.repo, vec![dead.id], |_| Ok(Default::default())).unwrap();
        let mut threads: Vec<_> = actors.iter().map(|actor| Stepped::start(&host, *actor)).collect();
        prepare(&host, &mut threads);
        schedule.iter().for_each(|actor: &usize| threads[*actor].step());
        while let [first, others @ ..] =
            &(0..threads.len()).filter(|at| threads[*at].result.is_none()).collect::<Vec<_>>()[..]
        {
            untried.extend(others.iter().map(|other| [&schedule[..], &[*other]].concat()));
            schedule.push(*first);
            threads[*first].step();
        }
        let results: Vec<_> = threads.into_iter().map(|thread| thread.result.unwrap()).collect();
        assert!(results[1..].iter().all(Result::is_ok), "{schedule:?}: {results:?}");
        match &results[0] {
            Ok(()) => outcomes.0 += 1,
            Err(error) if error.kind() == ErrorKind::Conflict => outcomes.1 += 1,
            Err(error) => panic!("{schedule:?}: {error}"),
        }
        let report = verify(&host, ALL, &VerifyOptions { read_data: true, repair_from: None }).unwrap();
        assert!(report.problems.is_empty(), "{schedule:?}: {:?}", report.problems);
        assert_eq!(bundles().len(), usize::from(results[0].is_ok()), "{schedule:?}");
    }
    println!("the writer published in {} schedules and failed loudly in {}", outcomes.0, outcomes.1);
    assert!(outcomes.0 > 0 && outcomes.1 > 0, "the schedules must reach both ends");
}

const WRITER: Actor = (&["writer.learned", "writer.pinned", "writer.confirmed"], publish);

#[test]
fn a_writer_survives_one_run_that_condemns_and_one_that_deletes() {
    let points = &[
        "gc.surveyed",
        "gc.repacked",
        "gc.claimed",
        "gc.pins-read",
        "gc.surveyed",
        "gc.doomed",
        "gc.deleted",
    ];
    explore(&[WRITER, (points, |host| gc(host).and_then(|()| gc(host)))], |_, _| ());
}

#[test]
#[ignore = "long: make test-all"]
fn a_writer_survives_two_runs_at_once() {
    const COLLECTOR: Actor = (&["gc.surveyed", "gc.doomed"], gc);
    // It takes every other run for dead, and so takes over claims.
    const IMPATIENT: Actor = (COLLECTOR.0, |host| gc_with(host, Duration::ZERO));
    explore(&[WRITER, COLLECTOR, IMPATIENT], |host, threads| {
        threads[0].step();
        gc(host).unwrap();
    });
}

#[test]
fn a_writer_whose_pin_is_revoked_has_published_or_cannot() {
    let points = &["gc.surveyed", "gc.revoked", "gc.repacked", "gc.surveyed"];
    explore(&[WRITER, (points, |host| (0..2).try_for_each(|_| gc_with(host, Duration::ZERO)))], |_, _| ());
}
