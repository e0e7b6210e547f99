use serde_json::json;

use super::{Farm, text};
use crate::support::assert_contains;

const GRAPH: &str = "project: core
target: x86_64-linux
packages:
  glibc:
  gcc: {build_deps: [make], runtime_deps: [glibc], command: true}
  make: {build_deps: [gcc], command: true}
  7: {build_deps: [make], command: true}
";

#[test]
fn a_plan_is_printed_in_three_forms_however_the_graph_was_saved() {
    let host = &Farm::sqlite().host;
    host.write("graph.yaml", GRAPH);
    let plan = "job plan --graph graph.yaml --trigger make --rounds 2";
    let table = "\
JOB     DEPENDS ON                           ALSO WAITS FOR
gcc.1   glibc (last good), make (last good)  -
make.1  gcc.1, glibc (last good)             -
gcc.2   glibc (last good), make.1            -
make.2  gcc.2, glibc (last good)             -
7       make.2                               -";
    assert_eq!(host.ok(plan), table);
    assert_contains(&host.ok(&format!("{plan} --dot")), "\"make.1\" -> \"gcc.2\";");
    let manifest = host.json(plan);
    assert_eq!(manifest["jobs"][4]["deps"], json!([{"package": "make", "job": "make.2"}]));
    host.write("manifest.json", manifest.to_string());
    assert_eq!(host.json("job plan --manifest manifest.json"), manifest);
    let windows = format!("\u{feff}{}", GRAPH.replace('\n', "\r\n"));
    host.write("graph.yaml", windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(host.json(plan), manifest);
}

#[test]
fn a_package_may_be_named_like_the_round_of_another() {
    let host = &Farm::sqlite().host;
    host.write("graph.yaml", "{project: p, packages: {python3: {build_deps: [python3]}, python3.1: {}}}");
    let plan = host.json("job plan --graph graph.yaml --rounds 2");
    assert_eq!([0, 1, 2].map(|at| text(&plan["jobs"][at]["name"])), ["python3..1", "python3.2", "python3.1"]);
}

#[test]
fn a_habitat_manifest_may_be_unsorted_and_come_from_a_spreadsheet() {
    let host = &Farm::sqlite().host;
    let rows = "core/b\tcore/b/1/N-1\t\"core/a/1/N-0, core/a/1/N-0,x/cc/9/2020\"\r\n\t\t\r\ncore/a\tcore/a/1/N-0\t\r\n";
    host.write("manifest.txt", rows);
    let plan = host.json("job plan --manifest manifest.txt");
    let deps = json!([{"package": "core/a", "job": "core/a/1/N-0"}, {"package": "x/cc", "job": null}]);
    assert_eq!((text(&plan["project"]), &plan["jobs"][0]["deps"]), ("core", &deps));
}

#[test]
fn bad_input_is_named_and_fails_its_group() {
    let farm = Farm::sqlite();
    let graph = |packages: &str| ("--graph", format!("project: p\npackages: {{{packages}}}"));
    let manifest = |text: &str| ("--manifest", text.to_owned());
    let cases = [
        (graph("a: {build_deps: [zlib]}"), "package a depends on the unknown package zlib"),
        (graph("a: {runtime_deps: [b]}, b: {runtime_deps: [a]}"), "cycle: a -> b -> a"),
        (graph("a: {}, a: {}"), "package a is defined twice"),
        (graph("a: {deps: []}"), "unknown field `deps`"),
        (graph("../a: {}"), "not a valid package name"),
        (graph("a/b: {}, a-b: {}"), "share one artifact name"),
        (graph("a: {}"), "package a has no command"),
        (graph("a: {command: \"\\0\"}"), "NUL"),
        (graph("a: {env: {A=B: c}}"), "no name for a variable"),
        (graph("a: {env: {FACETFS_OUT: /}}"), "which the worker sets"),
        (graph("a: {timeout: 30}"), "is not a duration"),
        (graph("a: {timeout: 0s}"), "lets nothing run"),
        (graph("a: {host_paths: [/usr]}"), "but no sandbox"),
        (graph("a: {sandbox: true, host_paths: [usr]}"), "cannot be a host path"),
        (graph(""), "nothing to build"),
        (manifest("c/a\tc/a/1/N-0\tc/a/1/N-0\n"), "cycle: c/a/1/N-0 -> c/a/1/N-0"),
        (manifest("c/a\tc/a/1/N-0\tc/b/1/N-9\n"), "line 1: the dependency c/b/1/N-9 is unknown"),
        (manifest("c/a\tc/a/1/N-0\nc/a\tc/a/1/N-0\n"), "two jobs named"),
        (manifest("c/a\tc/a/1/N-0\nc/b c/b/1/N-1\n"), "line 2: expected a package"),
        (manifest("{project: p, jobs: [{name: a, package: a, after: [b]}]}"), "unknown job b"),
        (manifest(&"c/a\tc/a/1/N-0\n".repeat(100_001)), "limit of 100000"),
    ];
    for ((flag, input), cause) in cases {
        farm.host.write("input", input);
        assert_contains(&farm.host.fails(2, &format!("job submit {flag} input")), cause);
        let status = farm.status("latest");
        assert_eq!(status["state"], "failed");
        assert_contains(text(&status["cause"]), cause);
    }
    farm.host.write("input", graph("a: {source: gone, command: 'true'}").1);
    assert_contains(&farm.host.fails(3, "job submit --graph input"), "the source of a");
    assert_contains(&farm.host.fails(2, "job plan --graph input --trigger b"), "the trigger b");
    farm.host.write("text.db", "this is no database, though it is long enough to have a header");
    farm.host.fails(5, "job list --database text.db");
}
