use super::*;

#[test]
fn an_ignore_file_leaves_out_what_git_would() {
    let host = new_host();
    write_files(&host, "src", "a.o keep.o a.c top sub/top sub/a.o sub/b.tmp b.tmp build/keep.o sub/build");
    write_files(&host, "src", "doc/x/y.md doc/z.txt {a,b} a #c !d e1 ex");
    let top = "# objects\n*.o\n!keep.o\n/top\nbuild/\ndoc/**/*.md\n{a,b}\n\\#c\n\\!d\ne[0-9]  \n.*\n";
    for name in [".facetfsignore", ".gitignore"] {
        host.write(format!("src/{name}"), top);
        host.write(format!("src/sub/{name}"), "!a.o\n/b.tmp\n");
    }
    host.ok(&format!("{UPLOAD} --path src"));
    let by_git = host.sh("cd src; git init -q; git ls-files --others --exclude-standard | paste -sd' '");
    assert_eq!(by_git, "a a.c b.tmp doc/z.txt ex keep.o sub/a.o sub/build sub/top");
    assert_eq!(latest_files(&host), by_git);
}

#[test]
fn the_command_line_outranks_ignore_files_and_nothing_is_left_out_by_default() {
    let host = new_host();
    write_files(&host, "src", ".git/HEAD a.log b.log c sub/c");
    host.write("src/.gitignore", "*");
    host.ok(&format!("{UPLOAD} --path src"));
    assert_eq!(latest_files(&host), ".git/HEAD .gitignore a.log b.log c sub/c");

    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    host.write("src/.facetfsignore", utf16("\u{feff}*.log\r\n\r\n"));
    host.write("patterns", "\u{feff}.*\r\n");
    host.ok(&format!("{UPLOAD} --path src --exclude-from patterns --exclude !b.log --exclude ./c"));
    assert_eq!(latest_files(&host), "b.log sub/c");
    host.ok(&format!("{UPLOAD} --path src --no-ignore --exclude .*"));
    assert_eq!(latest_files(&host), "a.log b.log c sub/c");

    host.ok("diamond initialize --repo r --diamond d");
    host.sh(
        "echo '.*' | facetfs diamond add --repo r --diamond d --path src --exclude-from - --exclude sub/",
    );
    host.ok("diamond commit --repo r --diamond d -m test");
    assert_eq!(latest_files(&host), "c");

    host.ok("artifact put --project p --element e --strong-key k --files src");
    assert_contains(&column(&host, "artifact list-contents p/e/k", "path"), "a.log");
}

#[test]
fn patterns_that_cannot_be_read_fail_the_upload() {
    let host = new_host();
    host.write("src/sub/.facetfsignore", "fine\n[z-a]\n");
    assert_contains(&host.fails(2, &format!("{UPLOAD} --path src")), "src/sub: .facetfsignore: line 2");
    host.sh("ln -sf nowhere src/sub/.facetfsignore");
    assert_contains(&host.fails(1, &format!("{UPLOAD} --path src")), ".facetfsignore");
    host.fails(3, &format!("{UPLOAD} --path src --exclude-from missing"));
    host.sh("seq 10001 > many");
    assert_contains(&host.fails(2, &format!("{UPLOAD} --path src --exclude-from many")), "limit is 10000");
    assert_contains(
        &host.fails(2, &format!("{UPLOAD} --path src --exclude-from - --files -")),
        "standard input",
    );
    assert_eq!(host.ok("bundle list --repo r --json"), "[]");
}

#[test]
fn a_list_comes_from_a_pipe_with_newlines_or_nuls() {
    let host = new_host();
    write_files(&host, "src", "a b ab new\nline dir/c");
    let listed = |list: &str| {
        host.sh(&format!("printf '{list}' | facetfs {UPLOAD} --path src --files -"));
        latest_files(&host)
    };
    assert_eq!(listed(r"a\r\n./dir\n"), "a dir/c");
    assert_eq!(listed(r"./new\nline\0dir/c\0"), "dir/c new\nline");
    // The first is also "ab" in UTF-16, and the second is UTF-16 with no mark.
    assert_eq!(listed(r"a\0b\0"), "a b");
    assert_eq!(listed(r"a\0b\0\n\0"), "ab");
    let missing =
        host.script(&format!(r"printf 'a\0gone\0' | facetfs {UPLOAD} --path src --files -")).fails(3);
    assert_contains(&missing, "standard input, path 2");
}
