//! `job run`, followed logs, and what a package may say about its command.

use std::net::TcpListener;

use rustix::process::Signal;

use super::{Farm, on_both_databases, text, wait_for_exit};
use crate::support::{assert_contains, wait_until};

const UNTIL_GO: &str = "until test -e $SANDBOX/go; do sleep 0.05; done";

#[test]
fn run_builds_its_own_group_and_tells_of_each_job() {
    let farm = Farm::sqlite();
    let (host, other) = (&farm.host, farm.submit("z: {command: 'true'}", ""));
    let _mount = host.mount("mnt", "");
    host.write("graph.yaml", "{project: p, packages: {a: {command: 'true'}, c: {build_deps: [b], command: 'true'}, \
                              b: {build_deps: [a], command: 'echo half >b.o; chmod 0 b.o; echo why; exit 3'}}}");
    let ran = host.cmd("job run --graph graph.yaml").run();
    assert_eq!((ran.code, ran.stdout.trim()), (Some(1), text(&farm.status("latest")["id"])));
    assert_contains(
        &ran.stderr,
        "[1/3] a is built\n[2/3] b failed: the command exited with status 3\n    why\n",
    );
    assert_contains(&ran.stderr, "[3/3] c is skipped");
    assert_eq!(host.read("mnt/jobs/latest/b/artifact/buildtree/b.o"), "half\n");

    assert_contains(&host.cmd("job run --graph graph.yaml --command true").run().stderr, "[1/3] a is cached");
    assert_eq!(host.sh("readlink mnt/jobs/latest"), text(&farm.status("latest")["id"]));
    assert_eq!((&*farm.states(&other), &*farm.leftovers()), ("queued: z=pending", ""));
}

#[test]
fn a_signal_cancels_a_run_whose_job_keeps_its_whole_log() {
    let farm = Farm::sqlite();
    let command = r#"trap "echo last; exit" TERM; seq 5000; sleep 1000 & echo $! >$SANDBOX/pid; wait"#;
    farm.host.write("graph.yaml", format!("{{project: p, packages: {{a: {{command: '{command}'}}}}}}"));
    let mut run = farm.host.cmd("job run --graph graph.yaml").env("SANDBOX", farm.host.path("")).spawn();
    let pid = farm.wait_for("pid");
    run.signal(Signal::INT);
    assert_contains(&run.fails(1), "has ended as canceled");
    wait_for_exit(&pid);
    assert_eq!(farm.log("a"), farm.host.sh("seq 5000; echo last"));
}

fn a_followed_log_comes_as_it_grows_and_byte_for_byte(farm: Farm) {
    let early = r#"seq 100000; printf "\377\0early\n""#;
    farm.submit(&format!("a: {{command: '{early}; {UNTIL_GO}; echo late'}}"), "");
    let mut follower = farm.host.script("facetfs job log latest a --follow >followed").spawn();
    let mut worker = farm.worker("--until-idle").spawn();
    wait_until("the first part has come", || {
        std::fs::read(farm.host.path("followed")).is_ok_and(|log| log.ends_with(b"early\n"))
    });
    assert_eq!(farm.host.sh("facetfs job log latest a --follow | head -n 1"), "1");
    farm.host.write("go", "");
    worker.ok();
    follower.ok();
    farm.host.sh(&format!(
        "{{ {early}; echo late; }} | cmp - followed; facetfs job log latest a -f | cmp - followed"
    ));
}

on_both_databases!(a_followed_log_comes_as_it_grows_and_byte_for_byte);

#[test]
fn variables_are_text_and_part_of_the_key() {
    let farm = Farm::sqlite();
    let run = |value: &str, timeout: &str| {
        let package = format!(
            r#"{{env: {{B: {value}, PATH: /nowhere}}, timeout: {timeout}, command: 'echo "$A $B"'}}"#
        );
        farm.host.write(
            "graph.yaml",
            format!("{{project: p, env: {{A: 1.10, B: shared}}, packages: {{a: {package}}}}}"),
        );
        farm.host.ok("job run --graph graph.yaml");
        format!("{} {}", farm.states("latest"), farm.log("a"))
    };
    assert_eq!(run("'$(id) $A'", "1h"), "complete: a=built 1.10 $(id) $A");
    assert_eq!(run("yes", "1h"), "complete: a=built 1.10 yes");
    assert_eq!(run("yes", "2h"), "complete: a=built* 1.10 yes");
}

#[test]
fn a_command_that_passes_its_timeout_fails_even_if_it_exits_well() {
    let farm = Farm::sqlite();
    farm.build(r#"a: {timeout: 1s, command: 'trap "exit 0" TERM; echo began; sleep 1000 & wait'}"#, "");
    assert_eq!(farm.status("latest")["jobs"][0]["cause"], "the command timed out after 1s");
    assert_eq!((&*farm.states("latest"), &*farm.log("a")), ("failed: a=job_failed", "began"));
}

#[test]
#[ignore = "needs bubblewrap: make test-all"]
fn a_sandbox_shows_only_what_the_graph_names() {
    let farm = Farm::sqlite();
    let (host, listener) = (&farm.host, TcpListener::bind("127.0.0.1:0").unwrap());
    let (named, hidden) = (host.write("named/file", "named\n"), host.write("hidden", ""));
    let (named, hidden, port) = (named.display(), hidden.display(), listener.local_addr().unwrap().port());
    let script = format!(
        r#"sees() {{ if "$@" >/dev/null 2>&1; then echo yes; else echo no; fi; }}
        echo $(cat $FACETFS_DEPS/lib/v) $(sees cat {named}) $(sees touch {named}) $(sees cat {hidden}) \
            $(sees bash -c ': </dev/tcp/127.0.0.1/{port}') $(sees printenv SANDBOX) $GIVEN
        touch made /tmp/made $FACETFS_OUT/made"#
    );
    host.write("app/build.sh", script);
    let lib = "lib: {sandbox: true, command: 'echo $PWD >$FACETFS_OUT/v'}";
    let paths = format!("sandbox: true, host_paths: [/usr, {}]", host.path("named").display());
    for (fields, seen) in [
        ("sandbox: false", "yes yes yes yes yes"),
        ("sandbox: true", "no no no no no"),
        (&*paths, "yes no no no no"),
    ] {
        let app = "source: app, build_deps: [lib], env: {GIVEN: given}, command: sh -e build.sh";
        farm.build(&format!("{lib}, app: {{{app}, {fields}}}"), "");
        assert_eq!(farm.log("app"), format!("/facetfs/source {seen} given"));
        assert_eq!(farm.status("latest")["state"], "complete");
    }

    let slow = r#"trap "sleep 0.5; echo cleaned up; exit" TERM; sleep 1000 & wait"#;
    farm.build(&format!("a: {{sandbox: true, timeout: 2s, command: '{slow}'}}"), "");
    assert_eq!(farm.log("a"), "cleaned up");
    farm.build("a: {sandbox: true, host_paths: [/usr, /no/such], command: 'true'}", "--attempts 1");
    assert_contains(text(&farm.status("latest")["jobs"][0]["cause"]), "cannot make the sandbox");
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn those_who_wait_outlast_a_restart_of_the_database() {
    let mut farm = Farm::postgres();
    let command = format!("echo began; echo >$SANDBOX/began; {UNTIL_GO}");
    farm.host.write("graph.yaml", format!("{{project: p, packages: {{a: {{command: '{command}'}}}}}}"));
    let run =
        farm.host.cmd("job run --graph graph.yaml --lease 1h").env("SANDBOX", farm.host.path("")).spawn();
    farm.wait_for("began");
    let (status, log) =
        (farm.host.cmd("job status latest --wait --watch"), farm.host.cmd("job log latest a --follow"));
    let mut waiting = [run, status.spawn(), log.spawn()];
    wait_until("all have connected", || waiting.iter().all(|it| !it.stdout().is_empty()));
    farm.server.as_mut().unwrap().stop();
    farm.host.write("go", "");
    wait_until("all have noticed", || waiting.iter().all(|it| it.stderr().contains("trying again")));
    farm.server.as_mut().unwrap().resume();
    waiting.iter_mut().for_each(|it| drop(it.ok()));
    assert_eq!(waiting[2].stdout(), "began");
}
