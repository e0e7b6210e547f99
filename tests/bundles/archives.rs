use super::*;

const ALL_METADATA: &str = "--xattrs --xattrs-include='*' --acls --numeric-owner";

fn root_of_latest(host: &Host) -> serde_json::Value {
    host.json(&format!("bundle show {LATEST}"))["root"].clone()
}

/// A rich tree, with what an archive has to spell in special ways.
fn make_awkward_tree(host: &Host) {
    make_rich_tree(host, "src");
    host.sh(
        r#"cd src; long=$(printf 'n%.0s' {1..200}); mkdir $long; echo x > "$long/$(printf '\377')"; ln $long/* zlink
        ln -s $long/$long far; setfattr -n 'user.a=b%41' -v 0x0a000a3d big; truncate -s 1M $long/hole
        for at in {1..40}; do echo $at | dd of=many bs=100K seek=$at status=none; done
        if [ "$(id -u)" = 0 ]; then chown 4000000000:3000000 many; fi"#,
    );
}

#[test]
fn gnu_tar_unpacks_an_export_to_the_same_tree() {
    let host = new_host();
    make_awkward_tree(&host);
    host.ok(&format!("{UPLOAD} --path src"));
    let root = root_of_latest(&host);
    host.ok(&format!("bundle export {LATEST} --format tar --output out.tar"));
    host.sh(&format!("tar -C src -df out.tar; mkdir out; tar -C out -xpf out.tar {ALL_METADATA}"));
    host.assert_same_tree("src", "out");
    assert!(std::fs::metadata(host.path("out.tar")).unwrap().len() < 5 * MIB as u64);

    let other = host.with_new_store("other").another("other");
    other.ok("repo create --repo r");
    other.ok(&format!("{UPLOAD} --tar out.tar"));
    assert_eq!(root_of_latest(&other), root);
    other.sh(&format!("facetfs bundle export {LATEST} | cmp - out.tar"));
    other.sh(&format!("facetfs bundle export {LATEST} | head -c 1"));
    assert_contains(&host.fails(1, &format!("bundle export {LATEST} --output /dev/full")), "No space");
}

#[test]
fn an_archive_from_gnu_tar_gives_the_tree_that_it_was_made_of() {
    let host = new_host();
    make_awkward_tree(&host);
    host.ok(&format!("{UPLOAD} --path src --label dir"));
    let root = root_of_latest(&host);
    for options in [
        "--sparse-version=1.0 -z",
        "--sparse-version=0.1",
        "--sparse-version=0.0 --xattrs-exclude='system.*'",
    ] {
        host.sh(&format!(
            "tar -C src -cS --format=posix {ALL_METADATA} {options} . | facetfs {UPLOAD} --tar -"
        ));
        assert_eq!(root_of_latest(&host), root, "{options}: {}", host.ok("bundle diff --repo r dir latest"));
    }
    // This format has no xattrs, and whole seconds.
    host.sh(&format!("tar -C src -cSf old.tar --format=gnu .; mkdir plain; tar -C plain -xpf old.tar; facetfs {UPLOAD} --path plain"));
    let root = root_of_latest(&host);
    host.ok(&format!("{UPLOAD} --tar old.tar"));
    assert_eq!(root_of_latest(&host), root);
}

#[test]
fn later_members_win_and_excluded_ones_are_not_stored() {
    let host = new_host();
    write_files(&host, "src", "a/f .conflicts/x");
    host.write("src/cache/big", random_bytes(1, MIB));
    host.sh("cd src; ln a/f g; tar -cf ../t.tar a/f g cache .conflicts; rm a/f; echo new > a/f; tar -rf ../t.tar a/f");
    host.sh(&format!("xz -0 < t.tar | facetfs {UPLOAD} --tar - --exclude cache/"));
    assert_eq!(latest_files(&host), "a/f g");
    assert_eq!(host.ok(&format!("bundle cat {LATEST} a/f g")), "new\na/f");
    assert!(host.store_bytes() < 100_000);
    assert_contains(&host.fails(2, &format!("{UPLOAD} --tar t.tar --exclude a")), "hard link to a/f");
}

#[test]
fn an_archive_that_is_unsafe_or_damaged_is_refused() {
    let host = new_host();
    host.write("f", random_bytes(1, 5000));
    host.sh("ln f hard; ln -s /tmp link; tar -cf good.tar f");
    for (archive, cause) in [
        ("tar -cP f --transform 's,^,../,'", "leads outside"),
        ("tar -cP f --transform 's,^,a/../../,'", "leads outside"),
        ("tar -cP f --transform 's,^,/,'", "leads outside"),
        ("tar -cP f --transform 's,^,/etc/,'", "leads outside"),
        ("tar -c link f --transform 's,^f$,link/f,'", "leads through link"),
        ("tar -cP f hard --transform 's,^f$,../f,RS' --transform 's,^../f$,f,rSH'", "leads outside"),
        ("head -c 3000 good.tar", "ends too soon"),
        ("head -c 5632 good.tar", "ends too soon"),
        ("gzip < good.tar | head -c -4", "cannot be read"),
        ("cat good.tar good.tar", "more after"),
        ("head -c 5632 good.tar; cat f", "checksum"),
        ("cat f", "not a tar archive"),
        ("true", "not a tar archive"),
    ] {
        host.sh(&format!("({archive}) > bad.tar"));
        assert_contains(&host.fails(2, &format!("{UPLOAD} --tar bad.tar")), cause);
    }
    assert_eq!(host.ok("bundle list --repo r --json"), "[]");
}

#[test]
fn an_export_that_fails_leaves_the_old_output() {
    let host = new_host();
    host.write("src/f", random_bytes(1, MIB));
    host.ok(&format!("{UPLOAD} --path src"));
    host.write("out/t.tar", "old");
    host.sh("find store/packs -type f -size +500k -delete");
    host.fails(5, &format!("bundle export {LATEST} --output out/t.tar"));
    assert_eq!((host.list("out").len(), host.read("out/t.tar")), (1, "old".to_owned()));
}

#[test]
#[ignore = "needs root, debootstrap and the host's Debian mirror: make test-all"]
fn a_debian_root_passes_through_tar_and_back() {
    let host = new_host();
    // The first stage alone unpacks every package.
    host.debootstrap("--foreign", "root").ok();
    host.sh("setcap cap_net_raw+p root/usr/bin/perl");
    host.sh(&format!("tar -C root -cS --format=posix {ALL_METADATA} . | facetfs {UPLOAD} --tar -"));
    host.ok(&format!("bundle export {LATEST} --output root.tar"));
    assert_eq!(host.sh("tar -C root --compare -f root.tar 2>&1"), "");
    host.sh(&format!("mkdir out; tar -C out -xpf root.tar {ALL_METADATA}"));
    host.assert_same_tree("root", "out");
    assert_eq!(host.sh("chroot out sh -c 'echo runs'"), "runs");
}
