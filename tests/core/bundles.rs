use std::fs;
use std::os::unix::fs::MetadataExt;

use super::{host_with_repo, make_rich_tree};
use crate::on_both_backends;
use crate::support::{Backend, Host, assert_contains, random_bytes};

fn upload(host: &Host, dir: &str) -> String {
    host.ok(&format!("bundle upload --repo r --path {dir} -m test"))
}

fn everything_survives_upload_download_and_mount(backend: Backend) {
    let host = host_with_repo(backend);
    make_rich_tree(&host, "src");
    let id = upload(&host, "src");

    host.another("download").ok("bundle download --repo r --bundle latest --destination out");
    host.assert_same_tree("src", "out");
    let _mount = host.another("mount").mount("mnt", "");
    host.assert_same_tree("src", &format!("mnt/repos/r/bundles/{id}"));
    for copy in ["out/sparse", "mnt/repos/r/latest/sparse"] {
        assert!(fs::metadata(host.path(copy)).unwrap().blocks() <= 16, "{copy} is not sparse");
    }
    assert_eq!(host.sh("stat -c %h mnt/repos/r/latest/{link,a,zero}"), "3\n3\n1");
    let digest = host.sh("getfattr --only-values -n user.facetfs.blake3 mnt/repos/r/latest/big");
    assert_eq!(digest, blake3::hash(&random_bytes(1, 3 << 20)).to_string());
}

fn the_same_content_is_stored_once(backend: Backend) {
    let host = host_with_repo(backend);
    let mut bytes = random_bytes(2, 24 << 20);
    host.write("src/big", &bytes);
    upload(&host, "src");
    let first = host.store_bytes();
    upload(&host.another("b"), "src");
    let second = host.store_bytes();
    assert!(second - first < 4096, "the same tree added {}", second - first);
    bytes.insert(5 << 20, 7);
    host.write("src/big", &bytes);
    upload(&host, "src");
    assert!(host.store_bytes() - second < 2 << 20);
}

on_both_backends!(everything_survives_upload_download_and_mount, the_same_content_is_stored_once);

#[test]
fn a_bundle_is_named_by_id_prefix_label_or_latest() {
    let host = host_with_repo(Backend::Local);
    host.write("src/f", "1");
    let first = host.ok("bundle upload --repo r --path src -m one --label stable");
    host.write("src/f", "2");
    host.write("src/g", "");
    let second = host.ok("bundle upload --repo r --path src -m two --parent stable");
    let id_of = |name: &str| {
        host.json(&format!("bundle show --repo r --bundle {name}"))["id"].as_str().unwrap().to_owned()
    };
    assert_eq!(
        [id_of("stable"), id_of(&first[..20]), id_of("latest")],
        [first.clone(), first.clone(), second.clone()]
    );
    assert_contains(
        &host.fails(2, &format!("bundle show --repo r --bundle {}", &first[..1])),
        "2 bundles begin with",
    );
    let shown = host.json("bundle show --repo r --bundle latest");
    assert_eq!(
        (&shown["parents"][0], &shown["contributors"][0]["email"]),
        (&first.clone().into(), &"test@example.com".into())
    );
    assert_eq!(
        host.ok("bundle diff --repo r stable latest"),
        "CHANGE    TYPE  PATH\nmodified  file  f\nadded     file  g"
    );

    host.ok("label set --repo r --label stable --bundle latest");
    host.ok("label delete --repo r --label stable");
    host.fails(3, "label get --repo r --label stable");
    let history = host.json("label history --repo r --label stable");
    assert_eq!([0, 1, 2].map(|at| history[at]["bundle"].as_str()), [None, Some(&*second), Some(&*first)]);
    host.ok("bundle delete --repo r --bundle latest");
    assert_eq!(id_of("latest"), first);
}

#[test]
fn a_download_never_leaves_its_destination() {
    let host = host_with_repo(Backend::Local);
    host.write("src/dir/file", "new");
    host.write("src/file", "new");
    upload(&host, "src");
    host.write("outside/file", "old");
    host.sh("mkdir out; ln -s ../outside out/dir; ln -s ../outside/file out/file; echo mine > out/other");
    assert_contains(
        &host.fails(4, "bundle download --repo r --bundle latest --destination out"),
        "not empty",
    );
    host.ok("bundle download --repo r --bundle latest --destination out --force");
    assert_eq!(
        ["outside/file", "out/dir/file", "out/file", "out/other"].map(|path| host.read(path)),
        ["old", "new", "new", "mine\n"]
    );
}

#[test]
fn a_file_that_changes_while_it_is_read_fails_the_upload_by_name() {
    let host = host_with_repo(Backend::Local);
    host.write("src/growing", random_bytes(3, 64 << 20));
    let _writer = host.script("touch started; while :; do echo more >> src/growing; done").spawn();
    crate::support::wait_until("the writer runs", || host.path("started").exists());
    assert_contains(
        &host.fails(1, "bundle upload --repo r --path src -m test"),
        "src/growing: it changed while it was read",
    );
    assert_eq!(host.json("bundle list --repo r"), serde_json::json!([]));
}

#[test]
fn a_change_that_keeps_size_and_mtime_is_still_uploaded() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir src; echo old > src/f; touch -d 2020-01-01 src/f; sleep 3.1");
    upload(&host, "src");
    host.sh("echo new > src/f; touch -d 2020-01-01 src/f");
    upload(&host, "src");
    host.ok("bundle download --repo r --bundle latest --destination out");
    assert_eq!(host.read("out/f"), "new\n");
}

#[test]
fn reserved_names_are_left_out_at_the_root_and_only_there() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir -p src/{.conflicts,.checkpoints,.datamon,sub/.conflicts}; touch src/{.conflicts,sub/.conflicts}/f");
    upload(&host, "src");
    let files = host.json("bundle files --repo r --bundle latest --dirs");
    let paths: Vec<_> = files.as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap()).collect();
    assert_eq!(paths, ["sub", "sub/.conflicts", "sub/.conflicts/f"]);
}

#[test]
fn nesting_works_up_to_the_limit_and_is_refused_past_it() {
    let host = host_with_repo(Backend::Local);
    host.write(format!("src/{}f", "d/".repeat(1024)), "deep");
    upload(&host, "src");
    host.ok("bundle download --repo r --bundle latest --destination out");
    assert_eq!(host.read(format!("out/{}f", "d/".repeat(1024))), "deep");
    host.write(format!("src/{}f", "d/".repeat(1025)), "deeper");
    assert_contains(&host.fails(2, "bundle upload --repo r --path src -m test"), "limit of 1024");
    host.sh("rm -rf src out");
}

#[test]
fn a_damaged_or_missing_local_index_is_rebuilt() {
    let host = host_with_repo(Backend::Local);
    make_rich_tree(&host, "src");
    upload(&host, "src");
    for (round, damage) in [
        "for f in state/*/index/db/*.sst; do echo junk | dd of=$f conv=notrunc; done",
        "echo junk | tee state/*/index/db/{CURRENT,MANIFEST*}",
        "rm -r state",
    ]
    .iter()
    .enumerate()
    {
        host.sh(damage);
        host.ok(&format!("bundle download --repo r --bundle latest --destination out{round}"));
        host.assert_same_tree("src", &format!("out{round}"));
    }
}

#[test]
fn a_label_and_a_delete_that_race_never_leave_a_dangling_label() {
    let host = host_with_repo(Backend::Local);
    host.write("src/f", "");
    let id = upload(&host, "src");
    let mut delete =
        host.cmd("bundle delete --repo r --bundle latest").pausing_at(&["bundle-delete.checked"]).spawn();
    delete.reach("bundle-delete.checked");
    host.ok("label set --repo r --label keep --bundle latest");
    assert_contains(&delete.resume("bundle-delete.checked").fails(4), "has the label keep");
    assert_eq!(host.json("bundle show --repo r --bundle keep")["id"], id);

    let mut set =
        host.cmd("label set --repo r --label late --bundle latest").pausing_at(&["label.written"]).spawn();
    set.reach("label.written");
    host.ok("bundle delete --repo r --bundle latest --force");
    set.resume("label.written").fails(3);
    assert_eq!(host.json("label list --repo r"), serde_json::json!([]));
}

#[test]
fn prune_keeps_the_newest_the_labelled_and_the_bases() {
    let host = host_with_repo(Backend::Local);
    host.write("src/f", "");
    let ids = [(); 5].map(|()| upload(&host, "src"));
    host.ok(&format!("label set --repo r --label keep --bundle {}", ids[0]));
    host.ok(&format!("diamond initialize --repo r --diamond d --base {}", ids[1]));
    assert_eq!(host.ok("bundle prune --repo r --keep 1 --older-than 1h"), "");
    assert_eq!(host.ok("bundle prune --repo r --keep 1"), ids[2..4].join("\n"));
    assert_contains(
        &host.fails(4, &format!("bundle delete --repo r --bundle {} --force", ids[1])),
        "base of diamond d",
    );
    host.fails(4, "repo delete --repo r");
    host.ok("repo delete --repo r --force");
    host.ok("repo create --repo r");
    assert_eq!(
        ["bundle", "label", "diamond"].map(|kind| host.ok(&format!("{kind} list --repo r --json"))),
        ["[]"; 3]
    );
}

#[test]
fn settings_come_from_flags_then_the_environment_then_files_however_saved() {
    let host = host_with_repo(Backend::Local);
    let other = host.with_new_store("other");
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    host.write("home/.config/facetfs/config.yaml", utf16(format!("\u{feff}store: {}\r\n\r\n", other.store)));
    host.write(
        "etc/facetfs/config.yaml",
        "store: /nonexistent\ncontributor: {name: System, email: s@example.com}\n",
    );
    let store_in = |command: crate::support::Cmd| {
        serde_json::from_str::<serde_json::Value>(&command.env("XDG_CONFIG_DIRS", host.path("etc")).ok())
            .unwrap()["store"]
            .clone()
    };
    assert_eq!(store_in(host.cmd("status --json").env("FACETFS_STORE", "")), other.store);
    assert_eq!(store_in(host.cmd("status --json")), host.store);
    assert_eq!(store_in(host.cmd("status --json --store other")), other.store);
    host.write("home/.config/facetfs/config.yaml", "\nstroe: x\n");
    let error = host.fails(2, "status");
    assert!(error.contains("stroe") && error.contains("line 2"), "{error}");
}

#[test]
fn a_newer_format_is_refused_by_name_and_the_default_store_makes_itself() {
    let host = Host::local();
    host.sh("sed -i 's/^format: 1/format: 2/' store/facetfs.yaml");
    assert_contains(&host.fails(1, "repo list"), "has format 2");
    host.cmd("repo create --repo r").env("FACETFS_STORE", "").ok();
    assert!(host.path("home/.local/share/facetfs/store/repos/r/repo.yaml").exists());
}
