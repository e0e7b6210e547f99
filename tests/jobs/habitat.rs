//! A real manifest of 721 jobs, on four workers that keep being killed.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::time::Duration;

use super::{Farm, items, text};

/// Each output names its job, and each run notes the jobs whose outputs it was given.
const COMMAND: &str = r#"echo "$FACETFS_INSTANCE" >"$FACETFS_OUT/id"
    echo "$FACETFS_INSTANCE" $(cat "$FACETFS_DEPS"/*/id 2>/dev/null) >>"$SANDBOX/ran""#;

fn manifest() -> Option<PathBuf> {
    let Some(data) = std::env::var_os("FACETFS_PUBLIC_DATA") else {
        eprintln!("skipped: FACETFS_PUBLIC_DATA is not set");
        return None;
    };
    Some(std::path::absolute(data).unwrap().join("habitat/manifest_data.txt"))
}

/// Each instance's dependencies within the manifest.
fn edges_in(file: &str) -> HashMap<&str, BTreeSet<&str>> {
    let rows: HashMap<_, _> =
        file.lines().map(|line| line.split_once('\t').unwrap().1.split_once('\t').unwrap()).collect();
    rows.iter()
        .map(|(&job, deps)| (job, deps.split(',').filter(|dep| rows.contains_key(dep)).collect()))
        .collect()
}

#[test]
fn its_edges_are_read_once_each() {
    let Some(path) = manifest() else { return };
    let plan = Farm::sqlite().host.json(&format!("job plan --manifest {}", path.display()));
    let (mut depths, mut edges, mut external) = (HashMap::<&str, usize>::new(), 0, BTreeSet::new());
    for job in items(&plan["jobs"]) {
        let (inner, outer): (Vec<_>, Vec<_>) =
            items(&job["deps"]).iter().partition(|dep| !dep["job"].is_null());
        edges += inner.len();
        external.extend(outer.iter().map(|dep| text(&dep["package"])));
        let depth = inner.iter().map(|dep| depths[text(&dep["job"])]).max().unwrap_or(0) + 1;
        depths.insert(text(&job["name"]), depth);
    }
    assert_eq!((depths.len(), edges, external.len(), depths.values().max()), (721, 5590, 24, Some(&48)));
}

fn each_job_is_built_once_and_in_order(farm: Farm) {
    let Some(path) = manifest() else { return };
    let file = std::fs::read_to_string(&path).unwrap();
    let (host, edges) = (&farm.host, edges_in(&file));
    let group = host.cmd("job submit --attempts 20 --manifest").arg(&path).args(["--command", COMMAND]).ok();
    let start =
        |n: usize| farm.worker(&format!("--until-idle --lease 3s --state-dir state-{}", n % 2)).spawn();
    let (mut workers, mut random, mut kills) = ([0, 1, 2, 3].map(start), fastrand::Rng::with_seed(6), 0);
    while !workers.iter_mut().any(|worker| worker.has_ended()) {
        std::thread::sleep(Duration::from_millis(random.u64(500..3000)));
        let victim = random.usize(..4);
        workers[victim].kill();
        workers[victim] = start(victim);
        kills += 1;
    }
    workers.iter_mut().for_each(|worker| drop(worker.ok()));
    host.ok(&format!("job status {group} --wait"));

    let (history, mut built, mut lost) =
        (host.json(&format!("job history {group}")), BTreeSet::new(), HashMap::new());
    for step in items(&history).iter().filter(|step| !step["job"].is_null()) {
        let job = text(&step["job"]);
        match text(&step["state"]) {
            "dispatched" => {
                assert!(edges[job].is_subset(&built) && !built.contains(job), "{job} is out of turn")
            }
            "built" => assert!(built.insert(job), "{job} was built twice"),
            "job_lost" => *lost.entry(job).or_insert(0) += 1,
            _ => {}
        }
    }
    let (ran, mut runs) = (host.read("ran"), HashMap::new());
    for line in ran.lines() {
        let (job, given) = line.split_once(' ').unwrap_or((line, ""));
        // A command that outlives its worker by a moment finds the mount gone, and its run does not count.
        let (count, last) = runs.entry(job).or_insert((0, BTreeSet::new()));
        (*count, *last) = (*count + 1, given.split_whitespace().collect());
    }
    for (job, (count, given)) in &runs {
        assert!(*count <= 1 + lost.get(job).unwrap_or(&0), "{job} ran again without having been lost");
        assert_eq!(*given, edges[job], "{job}");
    }
    assert_eq!((built.len(), runs.len(), items(&host.json("artifact list")).len()), (721, 721, 721));
    assert!(!lost.is_empty(), "no kill hit a job");
    assert_eq!((&*farm.leftovers(), farm.kept()), ("", 0));
    eprintln!("{kills} kills, {} attempts lost, {} runs", lost.values().sum::<usize>(), ran.lines().count());
}

#[test]
#[ignore = "needs a few minutes: make test-all"]
fn on_sqlite() {
    each_job_is_built_once_and_in_order(Farm::sqlite());
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn on_postgres() {
    each_job_is_built_once_and_in_order(Farm::postgres());
}
