//! Diamonds with a base, and copies by reference.

use super::{D, DIAMOND, SPLITS, host_with_diamond, host_with_repo, make_rich_tree, start_split};
use crate::support::{Backend, Host, Mount, assert_contains, random_bytes, wait_until};

fn start_from(host: &Host, dir: &str) -> String {
    let base = host.ok(&format!("bundle upload --repo r --path {dir} -m base"));
    host.ok(&format!("diamond initialize {D} --base latest"));
    base
}

#[test]
fn edits_and_deletions_merge_three_ways() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir -p src/{gone,revived,kept}; cd src; for f in gone/{a,b} revived/{a,b} kept/a deleted fought moded; do echo base > $f; done");
    let base = start_from(&host, "src");
    let _mount = host.mount("mnt", "");
    host.sh(&format!(
        "mkdir {SPLITS}/{{x,y}}; cd {SPLITS}
        rm -r x/gone x/revived x/deleted x/fought; chmod 600 x/moded; echo x > x/kept/new
        rm y/gone/a; echo y | tee y/revived/a y/fought y/moded; facetfs seal x; facetfs seal y"
    ));
    let commit = host.cmd(&format!("commit {DIAMOND} -m edit --no-conflicts")).run();
    assert_contains(&commit.stderr, "fought is kept: split y edited it, and x deleted it");
    assert_contains(&commit.stderr, "revived/a is kept");
    assert_eq!(
        host.sh("cd mnt/repos/r/latest; grep -r '' | sort; ls; stat -c %a moded").replace('\n', " "),
        "fought:y kept/a:base kept/new:x moded:y revived/a:y fought kept moded revived 600"
    );
    assert_eq!(host.json("bundle show --repo r --bundle latest")["parents"], serde_json::json!([base]));
}

#[test]
fn a_split_starts_as_the_base_and_a_write_reaches_every_hard_link() {
    let host = host_with_repo(Backend::Local);
    make_rich_tree(&host, "src");
    start_from(&host, "src");
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.sh("for d in src s; do echo more >> $d/link; truncate -s 1M $d/big; mv $d/a/b $d/moved; touch -d @1 $d/{link,big,a,moved,.}; done");
    mount.unmount();
    let _mount = host.mount("mnt", "");
    host.assert_same_tree("src", "s");
    host.ok("commit s -m edit");
    host.assert_same_tree("src", "mnt/repos/r/latest");
}

#[test]
fn add_lays_its_directory_over_the_base() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir -p src/d new/d; echo base | tee src/{a,d/b,d/c}; echo new | tee new/d/{c,e}");
    start_from(&host, "src");
    host.ok(&format!("diamond add {D} --path new"));
    host.ok(&format!("diamond commit {D} -m edit"));
    host.ok("bundle download --repo r --bundle latest --destination out");
    assert_eq!(host.sh("cd out; grep -r '' | sort"), "a:base\nd/b:base\nd/c:new\nd/e:new");
}

#[test]
fn a_base_a_copy_and_an_upload_from_the_mount_move_no_file_data() {
    let host = host_with_repo(Backend::Local);
    host.write("src/big", random_bytes(1, 16 << 20));
    host.write("src/medium", random_bytes(2, 100 << 10));
    start_from(&host, "src");
    let (cold, before) = (host.another("cold"), host.store_bytes());
    let mount = Mount::start(&cold, "mnt", cold.cmd("mount --foreground mnt"));
    start_split(&host);
    host.sh("cp mnt/repos/r/latest/big s/copy; cp s/medium s/second; mv s/big s/moved");
    cold.ok("commit s -m copies");
    cold.cmd("bundle upload --repo r --path mnt/repos/r/latest -m again")
        .env("FACETFS_STORE_TRACE", host.path("trace"))
        .ok();
    let uploader_read: u64 = host
        .read("trace")
        .lines()
        .filter(|line| line.starts_with("get "))
        .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
        .sum();
    assert!(uploader_read + mount.stats()["store_read_bytes"].as_u64().unwrap() < 64 << 10);
    assert!(host.store_bytes() < before + (64 << 10));
    host.sh("cd mnt/repos/r/latest; for f in copy moved; do cmp $f $OLDPWD/src/big; done; cmp second $OLDPWD/src/medium");
}

#[test]
fn a_copy_of_part_of_a_file_holds_only_that_part() {
    let host = host_with_repo(Backend::Local);
    let bytes = random_bytes(1, 3 << 20);
    host.write("src/big", &bytes);
    start_from(&host, "src");
    let _mount = host.mount("mnt", "");
    start_split(&host);
    let source = std::fs::File::open(host.path("s/big")).unwrap();
    for (name, lengths) in [("part", &[1000, 70_000][..]), ("whole", &[1 << 20, 2 << 20])] {
        let (target, mut offset) = (std::fs::File::create(host.path(format!("s/{name}"))).unwrap(), 0);
        for len in lengths {
            assert_eq!(
                rustix::fs::copy_file_range(&source, Some(&mut offset), &target, None, *len).unwrap(),
                *len
            );
        }
    }
    host.ok("commit s -m parts");
    assert!(std::fs::read(host.path("mnt/repos/r/latest/part")).unwrap() == bytes[..71_000]);
    assert!(std::fs::read(host.path("mnt/repos/r/latest/whole")).unwrap() == bytes);
}

#[test]
fn a_split_that_missed_its_commit_keeps_its_base_until_it_is_discarded() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir src new; echo base > src/file; echo new > new/file");
    let delete = format!("bundle delete --repo r --bundle {}", start_from(&host, "src"));
    let _mount = host.mount("mnt", "");
    start_split(&host);
    host.sh(&format!(
        "facetfs diamond add {D} --path new; facetfs diamond commit {D} -m new; facetfs gc --grace 0s"
    ));
    assert_contains(&host.fails(4, &delete), "which a mount still holds");
    assert_eq!(host.read("s/file"), "base\n");
    host.ok(&format!("diamond split discard {D} --split s"));
    host.ok(&delete);
}

#[test]
fn a_copy_whose_source_is_gone_holds_up_no_other_file() {
    let host = host_with_diamond(Backend::Local);
    host.write("src/big", random_bytes(1, 1 << 20));
    host.ok("bundle upload --repo r --path src -m source");
    let mount = host.mount("mnt", "");
    start_split(&host);
    host.sh(
        "exec 3> s/copy; cp mnt/repos/r/latest/big s/copy; facetfs bundle delete --repo r --bundle latest
        facetfs gc --grace 0s; facetfs gc --grace 0s; exec 3>&-; echo sound > s/other",
    );
    wait_until("the other file is uploaded", || mount.stats()["waiting_files"] == 0);
    assert_contains(&host.fails(5, "seal s"), "cannot upload copy");
    host.sh("rm s/copy; facetfs commit s -m rest");
    assert_eq!(host.read("mnt/repos/r/latest/other"), "sound\n");
}
