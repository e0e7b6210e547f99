//! Everyday mistakes, each with a message that names its cause and the next step.

use std::fmt::Write;

use crate::support::Host;

/// `S` stands for a running split, and `D` for its diamond.
const MISTAKES: &[&str] = &[
    "facetfs repo list --store typo",
    "facetfs repo list --store ftp://host/path",
    "facetfs bundle list --repo dmeo",
    "facetfs repo create --repo demo",
    "facetfs repo create --repo 'my repo'",
    "facetfs repo delete --repo demo",
    "facetfs bundle upload --repo demo --path missing -m x",
    "facetfs bundle upload --repo demo --path src/file -m x",
    "facetfs bundle upload --repo demo --path src -m x --label latest",
    "facetfs bundle download --repo demo --bundle stabel --destination out",
    "facetfs bundle download --repo demo --bundle stable --destination src",
    "facetfs bundle delete --repo demo --bundle stable",
    "facetfs label get --repo demo --label beta",
    "facetfs mount mnt",
    "facetfs mount nowhere",
    "facetfs mount src --cache-size lots",
    "cd mnt && facetfs unmount .",
    "facetfs unmount src",
    "touch mnt/repos/demo/latest/new",
    "facetfs seal mnt/repos/demo/latest",
    "facetfs seal src",
    "facetfs seal D",
    "exec 3> S/log && facetfs seal S",
    "facetfs commit D -m x",
    "facetfs diamond initialize --repo demo --diamond run",
    "facetfs diamond add --repo demo --diamond nur --path src",
    "facetfs diamond add --repo demo --diamond run --path src --split arm",
    "facetfs diamond cancel --repo demo --diamond run --timeout 0s",
    "facetfs gc --grace 1",
];

#[test]
fn each_mistake_names_its_cause_and_the_next_step() {
    let (host, mut transcript) = (Host::local(), String::new());
    let _mount = host.mount("mnt", "");
    host.write("src/file", "");
    let bundle = host.sh("mkdir -p mnt/repos/demo/diamonds/run/splits/x86; facetfs bundle upload --repo demo --path src -m x --label stable");
    for mistake in MISTAKES {
        let command = mistake.replace(" S", " D/splits/x86").replace(" D", " mnt/repos/demo/diamonds/run");
        let outcome = host.script(&command).run();
        assert_eq!(outcome.stdout, "", "{command}");
        writeln!(transcript, "$ {command}\n{}\n[exit {}]\n", outcome.stderr, outcome.code.unwrap()).unwrap();
    }
    let sandbox = host.store.strip_suffix("/store").unwrap();
    insta::assert_snapshot!("mistakes", transcript.replace(sandbox, "<dir>").replace(&bundle, "<bundle>"));
}
