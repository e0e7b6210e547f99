use std::fs;

use super::{Farm, items, on_both_databases, text};
use crate::on_both_backends;
use crate::support::{Backend, Host, assert_contains};

fn a_c_cycle_converges_and_runs_from_the_mount(farm: Farm) {
    let host = &farm.host;
    host.program("cp")
        .args(["-r", concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/jobs/bootstrap"), "src"])
        .ok();
    let _mount = host.mount("mnt", "");
    assert!(host.list("mnt/jobs").is_empty() && items(&host.json("job list")).is_empty());
    assert!(!host.path("home/.local").exists(), "a listing made a database");
    let submit = |arguments: &str| {
        host.cmd(&format!("job submit --graph src/packages.yaml {arguments} --command"))
            .arg("echo $FACETFS_PACKAGE >>$SANDBOX/ran; sh build.sh")
            .ok()
    };

    let group = submit("");
    host.sh("mv src away");
    farm.worker("--until-idle --slots 2 --state-dir state-worker").ok();
    host.sh("mv away src");
    assert_contains(&host.ok(&format!("job status {group} --wait")), "embed, tmpl: converged");
    let expected = "complete: libsum=built embed.1=built tmpl.1=built embed.2=built tmpl.2=built \
                    embed.3=built* tmpl.3=built* hello=built";
    assert_eq!(farm.states(&group), expected);
    assert_eq!(
        host.sh(&format!("mnt/jobs/{group}/hello/artifact/files/bin/hello")),
        "Hello from a build cycle!"
    );
    assert_eq!(host.sh("mnt/artifacts/demo/tmpl/newest-*/files/bin/tmpl 2>&1 || true"), "usage: tmpl VALUE");
    assert_eq!(host.list(format!("mnt/jobs/{group}")).len(), 8 + 2);
    assert_contains(&host.read(format!("mnt/jobs/{group}/status.yaml")), "state: complete");
    assert_contains(&host.read(format!("mnt/jobs/{group}/hello/artifact/meta/dependencies.yaml")), "libsum:");
    assert_contains(&host.read(format!("mnt/jobs/{group}/hello/artifact/meta/build-result.yaml")), "host: ");
    let log = host.ok(&format!("job log {group} hello"));
    assert_contains(&log, "+ cc -O1");
    assert_eq!(host.read(format!("mnt/jobs/{group}/hello/log")).trim_end(), log);

    // Neither new times nor the manifest as the mount shows it run anything.
    let ran = host.read("ran");
    host.sh("find src -exec touch -d 2001-01-01 {} +");
    let again = [
        submit(""),
        host.ok(&format!("job submit --manifest mnt/jobs/{group}/manifest.yaml --source-dir src")),
    ];
    farm.work();
    assert!(again.iter().all(|group| farm.status(group)["state"] == "complete"));
    assert_eq!(host.read("ran"), ran);

    // A comment changes no output, so the rebuild stops at its package.
    host.sh("echo '/* a comment */' >>src/libsum/sum.c; : >ran");
    submit("--trigger libsum");
    farm.work();
    assert_eq!((&*host.read("ran"), text(&farm.status("latest")["state"])), ("libsum\n", "complete"));
    assert_eq!((&*farm.leftovers(), farm.kept()), ("", 0));
}

on_both_databases!(a_c_cycle_converges_and_runs_from_the_mount);

fn a_command_gets_a_private_source_and_its_closure_read_only(backend: Backend) {
    let farm = Farm::on(Host::new(backend));
    let script = r#"set -eu; cd "$FACETFS_DEPS"; echo * $(cat */name); ! touch lib/x 2>/dev/null || exit 1
        cd - >/dev/null; echo changed >data; stat -c %a data; cut -d' ' -f5 /proc/$PPID/stat | grep -cx $PPID
        echo "${FACETFS_DATABASE-unset}"; sleep 1000 & echo $! >"$SANDBOX/straggler""#;
    farm.host.write("app/build.sh", script);
    farm.host.sh("echo original >app/data; chmod 444 app/data");
    let name = "command: 'echo $FACETFS_PACKAGE >$FACETFS_OUT/name'";
    let graph = format!(
        "project: p\npackages: {{app: {{source: app, build_deps: [tool], command: 'sh build.sh; exit $?'}}, \
         tool: {{build_deps: [cc], runtime_deps: [lib], {name}}}, lib: {{runtime_deps: [base], {name}}}, \
         base: {{{name}}}, cc: {{{name}}}}}"
    );
    farm.host.write("graph.yaml", graph);
    farm.host.ok("job submit --graph graph.yaml --database sqlite:own.db");
    farm.worker("--until-idle").env("FACETFS_DATABASE", "own.db").ok();
    assert_eq!(
        farm.host.ok("job log latest app --database own.db"),
        "base lib tool base lib tool\n644\n1\nunset"
    );
    assert_eq!(farm.host.read("app/data"), "original\n");
    super::wait_for_exit(&farm.wait_for("straggler"));
    assert_contains(
        &farm.host.with_new_store("other").fails(4, "job list --database own.db"),
        "serves the store",
    );
}

on_both_backends!(a_command_gets_a_private_source_and_its_closure_read_only);

#[test]
fn a_cycle_that_keeps_changing_is_said_not_to_converge() {
    let farm = Farm::sqlite();
    let group = farm
        .submit("a: {build_deps: [a], command: '(cat $FACETFS_DEPS/a/n || :; echo) >$FACETFS_OUT/n'}", "");
    assert!(farm.status(&group)["cycles"][0]["converged"].is_null());
    farm.work();
    assert_eq!(farm.status(&group)["cycles"][0]["converged"], false);
    assert_contains(&farm.host.ok(&format!("job status {group}")), "the last round changed a");
}

#[test]
fn the_last_good_artifact_follows_reverts_failures_targets_and_seeds() {
    let farm = Farm::sqlite();
    let build = |lib: &str, arguments: &str| {
        farm.submit(&format!("lib: {{command: '{lib}'}}"), arguments);
        farm.worker(&format!("--until-idle {arguments}")).ok();
    };
    let seen = || {
        let group = farm.submit(
            "lib: {}, app: {build_deps: [lib], command: 'cat $FACETFS_DEPS/lib/v || :'}",
            "--trigger app",
        );
        farm.work();
        farm.host.ok(&format!("job log {group} app"))
    };
    assert_contains(&seen(), "No such file");
    for version in ["1", "2", "1"] {
        build(&format!("echo {version} >$FACETFS_OUT/v"), "");
        assert_eq!(seen(), version);
    }
    build("false", "");
    build("echo foreign >$FACETFS_OUT/v", "--target riscv64-linux");
    assert_eq!(seen(), "1");
    farm.host.write("seed/v", "seed");
    farm.host.ok("artifact put --project p --element lib --strong-key seed --files seed");
    assert_eq!(seen(), "seed");
}

#[test]
fn a_group_keeps_what_it_built_even_if_the_artifact_is_deleted() {
    let farm = Farm::sqlite();
    let packages = "a: {command: 'echo kept >$FACETFS_OUT/f'}, \
                    b: {build_deps: [a], command: 'test -e $SANDBOX/go && cat $FACETFS_DEPS/a/f'}";
    let group = farm.submit(packages, "");
    farm.work();
    farm.host.ok(&format!("artifact delete {}", text(&farm.status(&group)["jobs"][0]["artifact"])));
    assert_eq!(farm.kept(), 2);
    fs::write(farm.host.path("go"), "").unwrap();
    farm.host.ok(&format!("job retry {group}"));
    farm.work();
    assert_eq!((&*farm.host.ok(&format!("job log {group} b")), farm.kept()), ("kept", 0));
}
