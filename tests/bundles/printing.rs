use super::*;

/// What a command shows on a terminal of 80 columns.
fn on_terminal(host: &Host, arguments: &[&str]) -> String {
    let spawn =
        "import pty, sys; pty.spawn(['sh', '-c', 'stty cols 80; exec facetfs \"$@\"', '-', *sys.argv[1:]])";
    host.program("python3").args(["-c", spawn]).args(arguments).ok().replace("\r\n", "\n")
}

#[test]
fn tables_fit_a_terminal_and_their_short_ids_work() {
    let host = new_host();
    let (long, key) = ("word ".repeat(30), blake3::hash(b"key").to_string());
    host.write(format!("src/{}", "n".repeat(200)), "");
    let id = host.cmd("bundle upload --repo r --path src --label stable --meta a=b -m").arg(&long).ok();
    host.ok(&format!("artifact put --project p --element e --strong-key {key} --files src"));
    host.sh("facetfs diamond initialize --repo r --diamond d --base stable; facetfs diamond add --repo r --diamond d --path src");
    for command in [
        "bundle list --repo r",
        "bundle show --repo r --bundle stable",
        "bundle files --repo r --bundle stable",
        "label list --repo r",
        "diamond list --repo r",
        "diamond split list --repo r --diamond d",
        "diamond split list files --repo r --diamond d",
        "artifact list",
        "du",
    ] {
        let shown = on_terminal(&host, &command.split(' ').collect::<Vec<_>>());
        assert!(shown.lines().count() > 1 && !shown.contains("error"), "{command}:\n{shown}");
        assert!(shown.lines().all(|line| line.len() <= 80), "{command}:\n{shown}");
    }
    assert_contains(&on_terminal(&host, &["bundle", "list", "--repo", "r"]), &format!("\n{}  ", &id[..12]));
    assert_contains(&on_terminal(&host, &["artifact", "list"]), &format!("\np/e/{}  ", &key[..12]));
    assert_contains(&host.ok("artifact list"), &key);
    assert_eq!(host.json(&format!("artifact show p/e/{}", &key[..12]))["strong_key"], key);
}

#[test]
fn a_prefix_names_an_artifact_only_if_it_is_unique_and_was_never_a_key() {
    let host = new_host();
    for keys in ["v1", "v10", "ab1 --weak-key ab1w", "ab2 --weak-key weak"] {
        host.ok(&format!("artifact put --project p --element e --failed --strong-key {keys}"));
    }
    let meant = |key| host.json(&format!("artifact show p/e/{key}"))["strong_key"].clone();
    assert_eq!([meant("v1"), meant("we")], ["v1", "ab2"]);
    assert_contains(&host.fails(2, "artifact delete p/e/ab"), "could be p/e/ab1 or p/e/ab2");
    host.ok("artifact delete p/e/v1 p/e/ab2");
    host.fails(3, "artifact delete p/e/v1");
    assert_eq!([meant("v"), meant("ab")], ["v10", "ab1"]);
    let other = host.with_new_store("other");
    assert_eq!(other.ok(&format!("artifact pull p/e/a --remote {}", host.store)), "p/e/ab1");
}

#[test]
fn a_usage_error_shows_control_characters_as_text() {
    let host = new_host();
    for command in ["bundle list --repo a", "bundle list --repo r --a", "a", "completions a", "gc --grace a"]
    {
        let command = format!("{command}\x1b]0;title\x07\nfake");
        let shown = on_terminal(&host, &command.split(' ').collect::<Vec<_>>());
        assert_contains(&shown, r"a\u{1b}]0;title\u{7}\nfake");
        assert!(!shown.contains(['\x1b', '\x07']), "{shown:?}");
    }
}

#[test]
fn a_dash_never_becomes_a_directory() {
    let host = new_host();
    host.write("src/f", "");
    host.ok(&format!("{UPLOAD} --path src"));
    host.ok("artifact put --project p --element e --strong-key k --files src");
    for command in [
        "bundle download --repo r --bundle latest --destination -",
        "artifact checkout p/e/k --directory=-",
        "artifact export --buildstream-cache -",
        "init --store -",
        "--state-dir - repo list",
        "job list --database -",
        "mount -",
    ] {
        assert_contains(&host.fails(2, command), "cannot be standard input or output");
    }
    assert!(!host.path("-").exists());
    host.ok(&format!("bundle download {LATEST} --destination ./-"));
    assert_eq!(host.list("-"), ["f"]);
}
