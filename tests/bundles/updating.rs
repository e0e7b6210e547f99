use super::*;

const UPDATE: &str = "bundle download --repo r --bundle latest --destination out --delete";

#[test]
fn any_tree_becomes_any_other() {
    let (host, mut random) = (new_host(), fastrand::Rng::with_seed(16));
    host.sh("mkdir src out");
    for _ in 0..12 {
        for dir in ["src", "out"] {
            let mut script = format!("cd {dir}; set +e\n");
            for _ in 0..14 {
                let [path, other] =
                    [(); 2].map(|()| *random.choice(&["a", "b", "c", "a/a", "a/b", "b/a"]).unwrap());
                let number = random.u8(1..4);
                script += &match random.u8(..9) {
                    0 => format!("rm -rf {path}; mkdir {path}"),
                    1 | 2 => format!("rm -rf {path}; echo {number} > {path}; touch -d @{number} {path}"),
                    3 | 4 => format!("ln -fT {other} {path}"),
                    5 => format!("rm -rf {path}; ln -s none{number} {path}"),
                    6 => format!("chmod 7{number}0 {path}"),
                    7 => format!("setfattr -n user.{number} -v x {path}"),
                    _ => format!("setfacl -d -m u:{number}:rx {path}"),
                };
                script.push('\n');
            }
            host.sh(&format!("{script}true"));
        }
        host.ok(&format!("{UPLOAD} --path src --label wanted"));
        host.ok(UPDATE);
        host.ok(&format!("{UPLOAD} --path out"));
        host.assert_same_tree("src", "out");
        let root = |name| host.json(&format!("bundle show --repo r --bundle {name}"))["root"].clone();
        assert_eq!(root("latest"), root("wanted"));
    }
}

#[test]
fn an_update_fetches_only_what_differs_and_keeps_what_is_right() {
    let host = new_host();
    make_rich_tree(&host, "src");
    let mut large = random_bytes(5, 16 * MIB);
    host.write("src/large", &large);
    host.ok(&format!("{UPLOAD} --path src"));
    host.ok(UPDATE);
    let inodes = "stat -c %i out/{big,link,a/link,a/dangling,numbers}";
    let before = host.sh(inodes);
    assert!(bytes_moved(&host, UPDATE, ("get", "packs/")) < 10_000);

    large.insert(MIB, 7);
    host.write("src/large", &large);
    host.sh("touch src/numbers");
    host.ok(&format!("{UPLOAD} --path src"));
    let fetched = bytes_moved(&host, UPDATE, ("get", "packs/"));
    assert!((100_000..2 * MIB).contains(&fetched), "{fetched}");
    assert_eq!(host.sh(inodes), before);
    host.sh("printf 2 1<> out/numbers; touch -r src/numbers out/numbers");
    host.ok(UPDATE);
    host.assert_same_tree("src", "out");
}

#[test]
fn an_update_that_fails_leaves_the_old_file_whole() {
    let host = new_host();
    host.write("src/f", random_bytes(1, MIB));
    host.write("out/f", "old");
    host.ok(&format!("{UPLOAD} --path src"));
    host.sh("find store/packs -type f -size +500k -delete");
    host.fails(5, UPDATE);
    assert_eq!((host.list("out"), host.read("out/f")), (vec!["f".to_owned()], "old".to_owned()));
}

#[test]
fn an_update_changes_nothing_outside_its_destination() {
    let host = new_host();
    write_files(&host, "src", "dir/file file same");
    host.ok(&format!("{UPLOAD} --path src"));
    write_files(&host, "outside", "file other same");
    host.sh("chmod 600 outside/same; mkdir -p out/extra; ln outside/same out/same; ln -s ../outside out/dir
        ln -s ../outside/file out/file; ln -s ../outside out/link; ln -s ../../outside out/extra/link
        cp -a outside before");
    host.ok(UPDATE);
    host.assert_same_tree("src", "out");
    host.assert_same_tree("before", "outside");

    for point in ["out/dir", "out/extra/deep"] {
        let script = format!("mkdir -p {point}; mount --bind outside {point}; facetfs {UPDATE}");
        assert_contains(&host.contained_script(&script).fails(4), "it is a mount point");
        host.assert_same_tree("before", "outside");
    }
}

#[test]
fn an_update_keeps_what_is_excluded_and_the_store() {
    let host = new_host();
    write_files(&host, "src", "a b.log");
    host.ok(&format!("{UPLOAD} --path src"));
    write_files(&host, "out", "old/c.log old/d .git/HEAD");
    host.ok(&format!("{UPDATE} --exclude *.log --exclude /.git"));
    assert_eq!(host.sh("cd out; find . -type f | sort | paste -sd' '"), "./.git/HEAD ./a ./old/c.log");

    host.fails(2, &format!("bundle download {LATEST} --destination store/packs --delete"));
    host.ok(&format!("bundle download {LATEST} --destination . --delete"));
    assert_eq!(host.list(""), ["a", "b.log", "state", "store"]);
    host.ok("verify --read-data");
}

#[test]
#[ignore = "needs root: make test-all"]
fn an_ordinary_user_updates_read_only_directories_and_passes_devices_through_tar() {
    let host = new_host();
    host.script_by(1, "true").ok();
    host.sh("mkdir dev; mknod dev/null c 1 3; chown 7:8 dev/null; tar -cf dev.tar dev; chown -R 1 .");
    let script = format!(
        "mkdir -p src/a/b src/c; echo 1 | tee src/a/b/f src/c/f > /dev/null; chmod -R a-w src
        facetfs {UPLOAD} --path src > /dev/null; facetfs {UPDATE}
        chmod -R u+w src; rm -r src/a; echo 2 > src/c/f; chmod -R a-w src
        facetfs {UPLOAD} --path src > /dev/null; facetfs {UPDATE}
        facetfs {UPLOAD} --tar dev.tar > /dev/null; facetfs bundle export {LATEST} | tar -tv ./dev/null"
    );
    let listed = host.script_by(1, &script).ok();
    assert!(listed.starts_with('c') && listed.contains(" 7/8 ") && listed.contains(" 1,3 "), "{listed}");
    host.assert_same_tree("src", "out");
}
