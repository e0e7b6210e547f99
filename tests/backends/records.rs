//! Conditional writes, listings and keys.

use serde_json::Value;

use super::objects::Objects;
use super::service::{BUCKET, Kind, Service};
use crate::support::{Cmd, Host, Running};

const RACERS: usize = 6;
/// A page has 1,000 at most, except on Azure.
const MORE_THAN_A_PAGE: usize = 1010;

/// One field of each row, sorted.
fn column(rows: &Value, field: &str) -> Vec<String> {
    let mut texts: Vec<_> =
        rows.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap().to_owned()).collect();
    texts.sort();
    texts
}

/// Starts a command on each of several hosts at once.
fn race(host: &Host, command: impl Fn(&Host, usize) -> Cmd) -> Vec<Running> {
    (0..RACERS).map(|racer| command(&host.another(&racer.to_string()), racer).spawn()).collect()
}

fn upload(host: &Host) -> String {
    host.write("in/file", "text");
    host.ok("bundle upload --repo r --path in -m test")
}

pub fn init_happens_once_and_doctor_passes(service: &Service) {
    let host = service.host("init");
    let objects = Objects::of(service, &host);
    let format = objects.get("facetfs.yaml");
    host.another("second").ok("init");
    assert_eq!(objects.get("facetfs.yaml"), format);
    let checks = host.json("doctor");
    for id in ["store_read", "store_write", "conditional_writes", "store_delete", "clock"] {
        let check = checks.as_array().unwrap().iter().find(|check| check["id"] == id).unwrap();
        assert_eq!(check["state"], "ok", "{check}");
    }
    assert!(objects.sizes("tmp").is_empty());
}

pub fn one_of_many_creates_wins(service: &Service) {
    let host = service.host("create");
    for repo in ["a", "b", "c"] {
        let create =
            |host: &Host, racer| host.cmd(&format!("repo create --repo {repo} --description {racer}"));
        let outcomes: Vec<_> = race(&host, create).iter_mut().map(Running::wait).collect();
        let mut codes: Vec<_> = outcomes.iter().map(|outcome| outcome.code.unwrap()).collect();
        let winner = codes.iter().position(|&code| code == 0);
        codes.sort_unstable();
        assert_eq!(codes, [vec![0], vec![4; RACERS - 1]].concat(), "{outcomes:#?}");
        let repos = host.json("repo list");
        let stored = repos.as_array().unwrap().iter().find(|row| row["id"] == repo).unwrap();
        assert_eq!(stored["description"], winner.unwrap().to_string());
    }
}

pub fn no_racing_replace_is_lost(service: &Service) {
    let host = service.host("replace");
    host.write("in/file", "text");
    let upload = |host: &Host, _| host.cmd("bundle upload --repo r --path in -m test");
    let mut bundles: Vec<_> = race(&host, upload).iter_mut().map(Running::ok).collect();
    let set = |host: &Host, racer: usize| {
        host.cmd("label set --repo r --label contended --bundle").arg(&bundles[racer])
    };
    for mut racer in race(&host, set) {
        racer.ok();
    }
    bundles.sort();
    assert_eq!(column(&host.json("label history --repo r --label contended"), "bundle"), bundles);
    assert_eq!(column(&host.json("bundle list --repo r"), "id"), bundles);
}

pub fn listings_go_past_one_page(service: &Service) {
    let host = service.host("pages");
    let objects = Objects::of(service, &host);
    let bundle = upload(&host);
    host.ok(&format!("label set --repo r --label r --bundle {bundle}"));
    let mut names: Vec<_> = (0..MORE_THAN_A_PAGE).map(|number| format!("n+{number:04}")).collect();
    let copy_for_each_name = |key: fn(&str) -> String| {
        let record = String::from_utf8(objects.get(&key("r"))).unwrap();
        let renamed = |name| record.replacen("name: r\n", &format!("name: {name}\n"), 1).into_bytes();
        objects.put_all(names.iter().map(|name| (key(name), renamed(name))));
    };
    copy_for_each_name(|name| format!("labels/r/{name}.yaml"));
    copy_for_each_name(|name| format!("repos/{name}/repo.yaml"));
    names.push("r".into());
    // The first lists objects, and the second their common prefixes.
    assert!(column(&host.json("label list --repo r"), "id") == names);
    assert!(column(&host.json("repo list"), "id") == names);
}

pub fn odd_names_stay_apart(service: &Service) {
    let prefix = match service.kind {
        Kind::Directory => "odd/a b+c&d=é%",
        _ => "odd/a%20b+c&d=%C3%A9%25",
    };
    let host = service.host(prefix);
    let bundle = upload(&host);
    let mut names = ["a+b", "a-b", "a.b", "a..", "A", "a", "a.yaml", "0", &"x".repeat(128)];
    for name in names {
        host.ok(&format!("label set --repo r --label {name} --bundle {bundle}"));
        host.ok(&format!("repo create --repo {name}"));
    }
    names.sort_unstable();
    assert_eq!(column(&host.json("label list --repo r"), "id"), names);
    host.ok("repo delete --repo a");
    host.ok("repo delete --repo r --force");
    let kept: Vec<_> = names.into_iter().filter(|&name| name != "a").collect();
    assert_eq!(column(&host.json("repo list"), "id"), kept);
    service.host_at(&service.url(BUCKET, "odd/a")).fails(3, "repo list");
}
