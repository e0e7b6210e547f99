use super::*;

#[test]
fn cat_prints_exact_bytes_and_follows_links_only_within_the_bundle() {
    let host = new_host();
    make_rich_tree(&host, "src");
    host.sh("cd src; ln -s a/b to; ln -s ../../numbers a/b/up; ln -s /etc/passwd out; ln -s loop loop");
    host.ok(&format!("{UPLOAD} --path src"));
    host.sh(&format!(
        "facetfs bundle cat {LATEST} big /sparse zero to/up | cmp - <(cd src; cat big sparse zero numbers)"
    ));
    assert_eq!(host.sh(&format!("facetfs bundle cat {LATEST} numbers | head -n 1")), "1");
    for (code, path, cause) in [
        (3, "gone", "has no gone"),
        (2, "a", "is a directory"),
        (2, "out", "/etc/passwd"),
        (2, "a/dangling/../..", "outside"),
        (2, "loop", "40 links"),
    ] {
        assert_contains(&host.fails(code, &format!("bundle cat {LATEST} {path}")), cause);
    }
    let full = host.script(&format!("facetfs bundle cat {LATEST} numbers > /dev/full")).fails(1);
    assert_contains(&full, "No space");
}

#[test]
fn files_and_download_take_paths() {
    let host = new_host();
    write_files(&host, "src", "a/b/c a/d ab z");
    host.ok(&format!("{UPLOAD} --path src"));
    assert_eq!(column(&host, &format!("bundle files {LATEST} a/"), "path"), "a/b/c a/d");
    assert_eq!(column(&host, &format!("bundle files {LATEST} ab"), "path"), "ab");
    host.fails(3, &format!("bundle files {LATEST} a/gone"));

    host.fails(3, &format!("bundle download {LATEST} --destination out z gone"));
    assert!(!host.path("out").exists());
    host.ok(&format!("bundle download {LATEST} --destination out a/b z"));
    write_files(&host, "out", "a/b/extra a/mine mine");
    host.ok(&format!("bundle download {LATEST} --destination out --delete a/b"));
    assert_eq!(host.sh("cd out; find * -type f | sort | paste -sd' '"), "a/b/c a/mine mine z");
}

#[test]
fn a_diff_with_a_directory_equals_that_with_its_upload() {
    let host = new_host();
    make_rich_tree(&host, "src");
    host.write("src/.facetfsignore", "*.o");
    host.ok(&format!("{UPLOAD} --path src --label old"));
    host.write("src/a/new.o", "");
    assert_eq!(host.ok("bundle diff --repo r old ./src --json"), "[]");
    host.sh(
        "cd src; cp -p numbers ../was; printf 2 1<> numbers; touch -r ../was numbers; chmod 600 big
        rm -r a/b fifo; echo file > a/b; mkdir -p fifo/new; ln -sf elsewhere a/dangling; setfattr -x user.color a",
    );
    let stored = host.store_bytes();
    let with_dir = host.ok("bundle diff --repo r old src");
    assert_eq!(host.store_bytes(), stored);
    assert_contains(&with_dir, "modified  file       numbers");
    host.ok(&format!("{UPLOAD} --path src"));
    assert_eq!(with_dir, host.ok("bundle diff --repo r old latest"));
    for newer in ["latest", "--path src"] {
        let rest =
            column(&host, &format!("bundle diff --repo r old {newer} --exclude a --exclude fifo"), "path");
        assert_eq!(rest, "big numbers");
    }
    host.fails(3, "bundle diff --repo r old ./gone");
}
