//! The real clients. They succeed whether or not their cache works, so hits are counted.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;
use crate::support::free_port;

const BUILD_FILE: &str = r#"
[genrule(name = "noise%d" % size, outs = ["o/%d" % size], cmd = "head -c %d /dev/urandom > $@" % size)
 for size in [0, 10, 200, 3000, 40000, 500000, 6000000]]
genrule(name = "folder", outs = ["o/folder"], cmd = "mkdir -p $@/a/b; date +%N > $@/a/b/time")
genrule(name = "sum", srcs = ["o/10", "o/6000000"], outs = ["o/sum"], cmd = "cksum $(SRCS) > $@; date +%N >> $@")
"#;

/// Builds from nothing, and leaves the outputs in the directory `name`.
fn bazel(host: &Host, name: &str, cache: &str) -> String {
    host.write("project/WORKSPACE", "");
    host.write("project/BUILD", BUILD_FILE);
    let log = host.sh(&format!(
        "cd project; USER=test bazel --batch --nohome_rc --output_user_root=$PWD/../bazel --output_base=$PWD/../bazel/{name} build //:all \
         --remote_cache={cache} --experimental_repository_disable_download --spawn_strategy=local 2>&1; cp -rL bazel-bin/o ../{name}"
    ));
    assert!(
        !log.lines().any(|line| line.starts_with("WARNING") && line.to_lowercase().contains("remote")),
        "{log}"
    );
    log
}

#[test]
#[ignore = "needs Bazel and moto: make test-all"]
fn bazel_shares_results_between_two_servers_while_gc_runs() {
    let host = Host::new(Backend::S3);
    let servers = ["a", "b"].map(|name| Server::start(&host.another(name), ""));
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..200).take_while(|_| !is_done.load(SeqCst)) {
                host.another("gc").ok("gc --grace 0s");
            }
        });
        assert_contains(&bazel(&host, "built", &format!("grpc://{}", servers[0].address())), "9 local");
        assert_contains(&bazel(&host, "over-http", &servers[1].url), "9 remote cache hit");
        is_done.store(true, SeqCst);
    });
    host.sh("diff -r built over-http");
    host.ok("verify --read-data");
}

/// Compiles two files on each of two hosts, and gives the compiler cache's statistics on the second.
fn compile_twice(script: impl Fn(&str) -> String) -> String {
    let host = Host::local();
    host.write("a.c", "int a(void) { return 1; }\n");
    host.write("b.c", "int b(void) { return 2; }\n");
    let [_, statistics] = ["first", "second"].map(|name| {
        let server = Server::start(&host.another(name), "");
        let statistics = host.sh(&format!("export HOME=$PWD/home-{name}; {}", script(&server.url)));
        host.sh(&format!("mkdir {name}; mv a.o b.o {name}"));
        statistics
    });
    host.sh("diff -r first second");
    statistics
}

#[test]
#[ignore = "needs ccache: make test-all"]
fn ccache_hits_in_every_layout() {
    for place in ["kv/cc|layout=subdirs", "kv/cc|layout=flat", "|layout=bazel"] {
        let statistics = compile_twice(|url| {
            format!(
                "export CCACHE_REMOTE_STORAGE='{url}/{place}|connect-timeout=20000'
                 ccache gcc -c a.c; ccache gcc -c b.c; ccache --print-stats"
            )
        });
        assert_contains(&statistics, "direct_cache_hit\t2\n");
        assert_contains(&statistics, "remote_storage_error\t0\n");
    }
}

#[test]
#[ignore = "needs sccache: make test-all"]
fn sccache_hits_over_webdav() {
    let statistics = compile_twice(|url| {
        format!(
            "export SCCACHE_WEBDAV_ENDPOINT={url}/kv/rust/ SCCACHE_SERVER_PORT={}
             trap 'sccache --stop-server > /dev/null' EXIT
             sccache gcc -c a.c; sccache gcc -c b.c
             sccache --show-stats --stats-format json",
            free_port()
        )
    });
    let statistics: serde_json::Value = serde_json::from_str(&statistics).unwrap();
    assert_eq!(statistics["stats"]["cache_hits"]["counts"]["C/C++"], 2);
}

#[test]
#[ignore = "needs BuildStream and bubblewrap: make test-all"]
fn buildstream_pulls_what_it_pushed_and_what_was_imported() {
    let pushed = Host::local();
    let imported = pushed.with_new_store("imported");
    pushed
        .program("cp")
        .arg("-r")
        .arg(crate::support::in_checkout("fixtures/artifacts/project"))
        .arg(".")
        .ok();
    pushed.sh("sh project/make-base.sh");
    let bst = |cache: &str, server: &Server, arguments: &str| {
        let remote = format!("{{servers: [{{url: '{}', push: true}}]}}", server.url);
        let directory = pushed.path(cache).display().to_string();
        let settings = format!(
            "cachedir: {directory}\ncache: {{reserved-disk-space: 1M}}\nartifacts: {remote}\nsource-caches: {remote}\n"
        );
        pushed.write("bst.conf", settings);
        pushed.sh(&format!("bst --config bst.conf --no-colors -C project {arguments} 2>&1"))
    };
    let checkout = |name: &str| {
        format!("artifact checkout image.bst --deps none --no-integrate --directory $PWD/{name}-files")
    };
    let server = Server::start(&pushed, "");
    bst("built", &server, "--cache-buildtrees always build image.bst");
    bst("built", &server, &checkout("built"));
    assert_eq!(pushed.json("artifact list").as_array().unwrap().len(), 3);
    imported.ok("artifact import --buildstream-cache built");
    imported.ok("artifact trim --buildtree --logs");

    for (name, host) in [("from-pushed", &pushed), ("from-imported", &imported)] {
        collect(host);
        let server = Server::start(&host.another(name), "");
        let log = bst(name, &server, "--pull-buildtrees artifact pull --deps all image.bst");
        assert_contains(&log, "processed 3, skipped 0, failed 0");
        bst(name, &server, &checkout(name));
        pushed.sh(&format!("diff -r --no-dereference built-files {name}-files"));
    }
}
