//! Each way in which a result could pass for what it is not.

use super::{Farm, on_both_databases, text};
use crate::support::{assert_contains, in_checkout};

const COPY: &str = "source: lib, command: 'cp v $FACETFS_OUT'";
const APP: &str = "app: {build_deps: [lib], command: 'cat $FACETFS_DEPS/lib/v'}";

impl Farm {
    /// The version of `lib` that a group gets which does not build it.
    fn last_good_lib(&self) -> String {
        self.build(&format!("lib: {{}}, {APP}"), "--trigger app");
        self.log("app")
    }

    fn newest_lib(&self) -> String {
        self.host.sh("rm -rf out; facetfs artifact checkout p/lib/newest-$(uname -m)-linux --directory out >&2; cat out/v")
    }
}

#[test]
fn a_command_ends_at_its_first_failing_line_and_is_not_cached() {
    let farm = Farm::sqlite();
    for _ in 0..2 {
        farm.build(r#"a: {command: "echo one\nfalse\necho two"}"#, "");
        assert_eq!((&*farm.states("latest"), &*farm.log("a")), ("failed: a=job_failed", "one"));
    }
}

fn last_good_follows_the_order_of_submission(farm: Farm) {
    let lib = "lib: {source: lib, command: 'test -e $SANDBOX/go; cp v $FACETFS_OUT'}";
    farm.host.write("lib/v", "old");
    let old = farm.build(lib, "");
    farm.host.write("go", "");
    for version in ["good", "bad", "good"] {
        farm.host.write("lib/v", version);
        farm.build(lib, "");
    }
    farm.host.ok(&format!("job retry {old}"));
    farm.work();
    assert_eq!(farm.states(&old), "complete: lib=built");
    assert_eq!([farm.last_good_lib(), farm.newest_lib()], ["good", "good"]);

    // Nothing older stands in for one that is gone.
    farm.host.sh("facetfs artifact delete p/lib/newest-$(uname -m)-linux");
    farm.host.script("facetfs artifact show p/lib/newest-$(uname -m)-linux").fails(3);
    assert_contains(
        &farm.host.fails(3, "job submit --graph graph.yaml --trigger app"),
        "lib has no last good",
    );
}

fn a_cycle_counts_only_once_all_of_it_is_built(farm: Farm) {
    let cycle = "lib: {source: lib, build_deps: [tool], command: 'cp v $FACETFS_OUT'}, \
                 tool: {build_deps: [lib], command: '! grep -q broken $FACETFS_DEPS/lib/v'}";
    for version in ["good", "broken"] {
        farm.host.write("lib/v", version);
        farm.build(cycle, "--rounds 1");
    }
    assert_eq!(farm.states("latest"), "failed: lib.1=built tool.1=job_failed");
    assert_eq!([farm.last_good_lib(), farm.newest_lib()], ["good", "good"]);
}

fn a_rebuild_runs_again_and_later_groups_adopt_its_result(farm: Farm) {
    let packages = format!("lib: {{command: 'cp $SANDBOX/tool $FACETFS_OUT/v'}}, {APP}");
    farm.host.write("tool", "1");
    let first = farm.build(&packages, "");
    farm.host.write("tool", "2");
    for (arguments, states) in [("--rebuild", "lib=built app=built"), ("", "lib=built* app=built*")] {
        farm.build(&packages, arguments);
        assert_eq!((farm.states("latest"), &*farm.log("app")), (format!("complete: {states}"), "2"));
    }
    assert_eq!(farm.host.ok(&format!("job log {first} app")), "1");
    farm.host.sh("rm tool");
    farm.build(&packages, "--rebuild");
    assert_contains(&farm.states("latest"), "lib=job_failed");
}

on_both_databases!(
    last_good_follows_the_order_of_submission,
    a_cycle_counts_only_once_all_of_it_is_built,
    a_rebuild_runs_again_and_later_groups_adopt_its_result
);

#[test]
fn a_seed_starts_every_target_and_yields_to_a_later_group() {
    let farm = Farm::sqlite();
    farm.host.write("lib/v", "built");
    farm.build(&format!("lib: {{{COPY}}}"), "");
    farm.host.write("seed/v", "seed");
    farm.host.ok("artifact put --project p --element lib --strong-key seed --files seed");
    farm.host.ok("job run --graph graph.yaml --target other");
    assert_eq!(farm.last_good_lib(), "seed");
    farm.build(&format!("lib: {{{COPY}}}"), "");
    assert_eq!((&*farm.states("latest"), &*farm.last_good_lib()), ("complete: lib=built*", "built"));
}

#[test]
fn a_missing_dependency_is_built_with_what_lies_between_and_nothing_else() {
    let farm = Farm::sqlite();
    let packages = "ssl: {command: 'true'}, curl: {runtime_deps: [ssl], command: 'true'}, \
                    app: {build_deps: [curl], command: 'echo $(ls $FACETFS_DEPS)'}, \
                    other: {build_deps: [ssl], command: 'true'}";
    farm.build(packages, "--trigger app");
    assert_eq!(farm.states("latest"), "complete: ssl=built curl=built app=built");
    farm.host.ok(&format!("artifact delete {}", text(&farm.status("latest")["jobs"][0]["artifact"])));
    farm.build(packages, "--trigger app");
    assert_eq!(farm.states("latest"), "complete: ssl=built curl=built* app=built*");
    assert_eq!(farm.log("app"), "curl ssl");
}

#[test]
fn a_link_that_leaves_its_source_is_refused_however_it_gets_out() {
    let farm = Farm::sqlite();
    farm.host.sh("mkdir -p lib/a/b; echo 1 >lib/v; cd lib
        ln -s ../../v a/b/up; ln -s . here; ln -s loop loop; ln -s made/../v later; ln -s /dev/null masked");
    farm.submit(&format!("lib: {{{COPY}}}"), "");
    for target in ["/etc/hostname", "../../x", "../here/../x", "missing/../../../x"] {
        farm.host.sh(&format!("ln -sfn {target} lib/a/out"));
        assert_contains(&farm.host.fails(2, "job submit --graph graph.yaml"), "the link a/out leads out");
    }
    farm.host.ok("job submit --graph graph.yaml --exclude out");
}

#[test]
fn what_is_excluded_rebuilds_nothing_and_git_is_hinted_at() {
    let farm = Farm::sqlite();
    farm.host.sh("mkdir -p lib/.git; touch lib/v lib/x.o lib/notes; echo notes >patterns");
    farm.submit("lib: {source: lib, command: 'echo $(ls -A)'}", "");
    let submit =
        || farm.host.cmd("job submit --graph graph.yaml --exclude *.o --exclude-from patterns").run().stderr;
    assert_contains(&submit(), "holds .git");
    farm.host.write("lib/.facetfsignore", ".git/\n");
    assert_eq!(submit(), "");
    farm.host.sh("date | tee lib/.git/index lib/x.o lib/notes");
    submit();
    farm.work();
    assert_eq!((&*farm.states("latest"), &*farm.log("lib")), ("complete: lib=built*", ".facetfsignore v"));
}

#[test]
fn a_habitat_line_is_keyed_by_its_plan_or_else_never_adopted() {
    let farm = Farm::sqlite();
    farm.host
        .write("manifest.txt", "core/a\tcore/a/1/N-0\t\ncore/b\tcore/b/1/N-1\t\ncore/c\tcore/c/1/2020\t\n");
    let cached = |plan: &str| {
        farm.host.write("plans/a/plan.sh", plan);
        farm.host.ok("job run --manifest manifest.txt --source-dir plans --command ls");
        [0, 1, 2].map(|at| farm.status("latest")["jobs"][at]["cached"] == true)
    };
    assert_eq!(
        [cached("1"), cached("1"), cached("2")],
        [[false; 3], [true, false, true], [false, false, true]]
    );
    assert_eq!(farm.log("core/a"), "plan.sh");
}

#[test]
fn a_saved_manifest_replays_its_sources_or_is_refused() {
    let farm = Farm::sqlite();
    let (host, _mount) = (&farm.host, farm.host.mount("mnt", ""));
    host.write("lib/v", "recorded");
    farm.build("lib: {source: lib, command: 'rev v'}", "");
    host.sh("cp mnt/jobs/latest/manifest.yaml saved.yaml; cp -a lib copy; echo current >lib/v");
    for file in ["mnt/jobs/latest/manifest.yaml", "saved.yaml"] {
        host.ok(&format!("job run --manifest {file} --rebuild"));
        assert_eq!(farm.log("lib"), "dedrocer");
    }
    host.sh("facetfs artifact expire --max-size 0; facetfs gc --grace 0s; facetfs gc --grace 0s");
    assert_contains(&host.fails(3, "job submit --manifest saved.yaml"), "no longer has it as recorded");
    host.sh("mkdir old; mv copy old/lib; facetfs job run --manifest saved.yaml --source-dir old");
    assert_eq!(farm.log("lib"), "dedrocer");
}

/// Gives PostgreSQL the first release's tables, with the rows of its frozen SQLite database.
const INTO_POSTGRES: &str = r#"{
    sed 's/\$SERIAL/BIGSERIAL PRIMARY KEY/' "$CHECKOUT"/src/facets/job/migrations/0001_*.sql
    echo 'CREATE TABLE schema_versions (version BIGINT PRIMARY KEY, applied BIGINT NOT NULL);'
    for table in schema_versions settings job_groups manifests inputs jobs edges last_good transitions; do
        echo "COPY $table FROM STDIN CSV;"; sqlite3 -csv jobs.sqlite "SELECT * FROM $table"; echo '\.'
    done
    for table in job_groups transitions; do echo "SELECT setval('${table}_seq_seq', MAX(seq)) FROM $table;"; done
} | psql -Xq -v ON_ERROR_STOP=1 "$URL""#;

fn results_of_the_first_release_stay_readable_and_are_not_adopted(farm: Farm) {
    let host = &farm.host;
    let script = |text| host.script(text).env("CHECKOUT", in_checkout(""));
    script(r#"rm -r store state; cp -r "$CHECKOUT"/fixtures/v1/{store,jobs.sqlite} ."#).ok();
    if let Some(server) = &farm.server {
        script(INTO_POSTGRES).env("URL", server.url()).ok();
    } else {
        host.write(
            "home/.config/facetfs/config.yaml",
            format!("database: {}", host.path("jobs.sqlite").display()),
        );
    }
    let (old, _mount) = (text(&host.json("job list")[0]["id"]).to_owned(), host.mount("mnt", ""));
    assert_contains(
        &host.fails(2, &format!("job submit --manifest mnt/jobs/{old}/manifest.yaml")),
        "--source-dir",
    );
    let key_of_b = |group: &str| farm.status(group)["jobs"][1]["artifact"].clone();

    host.write(
        "graph.yaml",
        "{project: jobs, target: any, packages: {b: {command: 'true'}, \
                              c: {build_deps: [b], command: 'ls $FACETFS_DEPS/b'}}}",
    );
    let group = host.ok("job run --graph graph.yaml --trigger c");
    assert_eq!(farm.states(&group), "complete: b=built c=built");
    assert_eq!(host.sh(&format!("cat mnt/artifacts/{}/files/second", text(&key_of_b(&old)))), "two");
    assert_eq!(host.ok(&format!("job log {old} a.1")), "built");
}

on_both_databases!(results_of_the_first_release_stay_readable_and_are_not_adopted);
