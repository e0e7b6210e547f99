use rustix::process::Signal;

use super::{Farm, items, on_both_databases, postgres, text, wait_for_exit};
use crate::support::{assert_contains, wait_until};

const COUNTED: &str = "command: 'echo $FACETFS_PACKAGE >>$SANDBOX/ran'";
/// It hangs in a child process until the file `go` is there.
const SLOW: &str =
    "command: 'echo started; test -e $SANDBOX/go || { sleep 1000 & echo $! >$SANDBOX/pid; wait; }'";

fn a_failure_marks_its_dependents_and_a_retry_redoes_only_those(farm: Farm) {
    let (host, bad) =
        (&farm.host, r#"command: 'test -e $SANDBOX/go || { printf "it''s \0broken\n"; exit 7; }'"#);
    let packages = format!(
        "bad: {{{bad}}}, child: {{build_deps: [bad], {COUNTED}}}, \
         grandchild: {{runtime_deps: [child], {COUNTED}}}, other: {{{COUNTED}}}"
    );
    let group = farm.submit(&packages, "");
    assert_contains(&host.fails(4, &format!("job retry {group}")), "it is queued");
    let mut watcher = host.cmd(&format!("job status {group} --watch --wait")).spawn();
    wait_until("the watcher has looked", || watcher.stdout().contains("queued"));
    farm.work();
    assert_contains(&watcher.fails(1), "has ended as failed");
    assert_contains(&watcher.stdout(), "exited with status 7");
    assert_contains(&watcher.stdout(), "bad was not built");
    let failed = "failed: bad=job_failed child=dependency_failed grandchild=dependency_failed other=built";
    assert_eq!(farm.states(&group), failed);
    assert_eq!(host.ok(&format!("job log {group} bad")), "it's \0broken");
    assert_contains(&host.fails(3, &format!("job log {group} child")), "dependency_failed");
    host.fails(3, &format!("job log {group} nobody"));
    host.fails(3, "job status nothing");
    host.fails(4, &format!("job cancel {group}"));

    host.write("go", "");
    host.ok(&format!("job retry {}", &group[..20]));
    farm.work();
    host.ok(&format!("job status {group} --wait"));
    assert_eq!(host.read("ran"), "other\nchild\ngrandchild\n");
    let history = host.json(&format!("job history {group}"));
    let of_group =
        items(&history).iter().filter(|step| step["job"].is_null()).map(|step| text(&step["state"]));
    let expected = "triggered created queued dispatching failure_cleanup failed queued dispatching complete";
    assert_eq!(of_group.collect::<Vec<_>>().join(" "), expected);
}

fn cancel_ends_the_whole_process_group(farm: Farm) {
    let group = farm.submit(&format!("a: {{{SLOW}}}, b: {{build_deps: [a], {COUNTED}}}"), "");
    let mut worker = farm.worker("--until-idle").spawn();
    let pid = farm.wait_for("pid");
    wait_until("the log is sent", || farm.host.ok("job log latest a") == "started");
    assert_contains(&farm.host.ok("job status latest"), &format!(":{}", worker.pid()));
    farm.host.ok(&format!("job cancel {group}"));
    worker.ok();
    wait_for_exit(&pid);
    assert_eq!(farm.states(&group), "canceled: a=cancel_complete b=cancel_complete");
    assert_eq!((&*farm.host.ok("job prune"), farm.kept()), ("", 1));
    assert_eq!((farm.host.ok("job prune --older-than 0s"), farm.kept()), (group.clone(), 0));
    assert_contains(&farm.host.fails(4, &format!("job retry {group}")), "pruned");
}

fn a_late_report_is_refused_and_the_retry_adopts_its_artifact(farm: Farm) {
    let group = farm.submit(&format!("a: {{{COUNTED}}}, b: {{build_deps: [a], {COUNTED}}}"), "");
    let mut late = farm.worker("--until-idle --lease 3s").pausing_at(&["job.finished"]).spawn();
    late.reach("job.finished");
    // Stopped inside a transaction, it would hold the lock and not merely go silent.
    wait_until("it is stopped between transactions", || {
        late.signal(Signal::STOP);
        let free = farm.host.program("timeout").args(["2", "facetfs", "job", "status", &group]).run().code
            == Some(0);
        if !free {
            late.signal(Signal::CONT);
        }
        free
    });
    farm.worker("--until-idle --state-dir state-other").ok();
    late.resume("job.finished").signal(Signal::CONT);
    late.ok();
    assert_contains(&late.stderr(), "is refused");
    assert_eq!((&*farm.states(&group), &*farm.host.read("ran")), ("complete: a=built* b=built", "a\nb\n"));
    assert_eq!(farm.status(&group)["jobs"][0]["attempts"], 2);
}

on_both_databases!(
    a_failure_marks_its_dependents_and_a_retry_redoes_only_those,
    cancel_ends_the_whole_process_group,
    a_late_report_is_refused_and_the_retry_adopts_its_artifact
);

#[test]
fn a_killed_worker_takes_its_command_along_and_the_next_clears_up() {
    let farm = Farm::sqlite();
    let group = farm.submit(&format!("a: {{{SLOW}}}"), "--attempts 1");
    let mut worker = farm.worker("--lease 2s").spawn();
    let pid = farm.wait_for("pid");
    worker.kill();
    wait_for_exit(&pid);
    assert_contains(&farm.leftovers(), "fuse.facetfs");
    farm.host.fails(1, &format!("job status {group} --wait"));
    assert_eq!(farm.states(&group), "failed: a=job_lost");
    farm.work();
    assert_eq!(farm.leftovers(), "");
}

#[test]
fn a_worker_that_is_told_to_stop_gives_its_job_back() {
    let farm = Farm::sqlite();
    let group = farm.submit(&format!("a: {{{SLOW}}}"), "--attempts 1");
    let mut worker = farm.worker("--lease 1h").spawn();
    let pid = farm.wait_for("pid");
    worker.signal(Signal::TERM);
    worker.ok();
    wait_for_exit(&pid);
    assert_eq!((&*farm.states(&group), &*farm.leftovers()), ("dispatching: a=eligible", ""));
}

#[test]
fn a_worker_may_die_between_any_two_steps() {
    for (point, runs) in
        [("job.claimed", 1), ("job.ran", 2), ("job.stored", 1), ("job.finished", 1), ("job.released", 1)]
    {
        let farm = Farm::sqlite();
        let group = farm.submit(&format!("a: {{{COUNTED}}}, b: {{build_deps: [a], command: 'true'}}"), "");
        assert_eq!(
            farm.worker("--until-idle --lease 2s").failing_at(point, "kill").run().code,
            None,
            "{point}"
        );
        farm.work();
        assert_eq!(farm.status(&group)["state"], "complete", "{point}");
        assert_eq!(
            (farm.host.read("ran").lines().count(), farm.kept(), &*farm.leftovers()),
            (runs, 0, ""),
            "{point}"
        );
    }
}

#[test]
fn a_submitter_may_die_or_be_canceled_between_any_two_steps() {
    let farm = Farm::sqlite();
    farm.host.write("graph.yaml", "{project: p, packages: {a: {command: 'true'}}}");
    let submit = || farm.host.cmd("job submit --graph graph.yaml");
    assert_eq!(submit().failing_at("job.created", "kill").run().code, None);
    assert_eq!(farm.host.json("job list")[0]["state"], "created");
    farm.work();
    assert_eq!(farm.states("latest"), "complete: a=built");
    for point in ["job.triggered", "job.inputs-kept"] {
        let mut paused = submit().pausing_at(&[point]).spawn();
        paused.reach(point);
        farm.host.ok("job cancel latest");
        assert_contains(&paused.resume(point).fails(4), "became canceled");
        assert_eq!((&*farm.states("latest"), farm.kept()), ("canceled:", 0));
    }
}

#[test]
fn an_output_that_is_no_directory_fails_the_job() {
    let farm = Farm::sqlite();
    let packages =
        "a: {command: 'rmdir $FACETFS_OUT; ln -s $FACETFS_DEPS $FACETFS_OUT'}, b: {command: 'kill -9 0'}";
    let group = farm.submit(packages, "");
    farm.work();
    let status = farm.status(&group);
    assert_contains(text(&status["jobs"][0]["cause"]), "no directory");
    assert_contains(text(&status["jobs"][1]["cause"]), "signal 9");
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn a_worker_waits_out_a_database_outage_and_no_message_has_the_password() {
    let mut farm = Farm::postgres();
    let group = farm.submit(&format!("a: {{{COUNTED}}}, b: {{build_deps: [a], {COUNTED}}}"), "");
    let mount = farm.host.mount("mnt", "");
    let mut worker = farm.worker("--until-idle --lease 1h").pausing_at(&["job.finished"]).spawn();
    worker.reach("job.finished");
    farm.server.as_mut().unwrap().stop();
    worker.resume("job.finished");
    wait_until("the worker notices", || worker.stderr().contains("trying again"));
    let outage = farm.host.fails(6, "job list");
    assert_contains(&farm.host.script("ls mnt/jobs").fails(2), "Input/output error");
    farm.server.as_mut().unwrap().resume();
    worker.ok();
    assert_eq!(farm.states(&group), "complete: a=built b=built");
    assert_eq!(farm.host.list("mnt/jobs"), [&*group, "latest"]);
    let wrong = farm.server.as_ref().unwrap().url().replace('@', "x@");
    for message in
        [outage, farm.host.fails(1, &format!("job list --database {wrong}")), worker.stderr(), mount.log()]
    {
        assert!(
            message.contains("postgres://127.0.0.1:") && !message.contains(postgres::PASSWORD),
            "{message}"
        );
    }
}
