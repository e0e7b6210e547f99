//! Whatever happened before, an incremental build equals a build from nothing.

use std::collections::{BTreeMap, BTreeSet};

use super::{Farm, items, text};
use crate::support::Host;

const PACKAGES: [&str; 4] = ["base", "lib", "cc", "app"];
/// Each output is the package's source and its dependencies' outputs. `cc` builds itself, and converges.
/// A `sick` package fails in a line that is not its last, and `cc` only once it has built itself.
const GRAPH: &str = r#"project: p
target: t
packages:
  base: {source: base}
  lib: {source: lib, runtime_deps: [base]}
  cc: {source: cc, build_deps: [cc, base]}
  app: {source: app, build_deps: [lib, cc]}
"#;
const COMMAND: &str = r#"cat v > "$FACETFS_OUT/v"
test ! -e "$SANDBOX/sick-$FACETFS_PACKAGE" || { test $FACETFS_PACKAGE = cc && ! grep -qsf v "$FACETFS_DEPS/cc/v"; } || rm "$FACETFS_OUT/v" missing
for dep in $(ls "$FACETFS_DEPS" | grep -vx $FACETFS_PACKAGE); do sed "s/^/$dep: /" "$FACETFS_DEPS/$dep/v"; done >> "$FACETFS_OUT/v""#;

struct Story {
    farm: Farm,
    random: fastrand::Rng,
    /// What was edited since the last comparison, even if it was then reverted.
    edited: BTreeSet<&'static str>,
    groups: Vec<String>,
    told: Vec<String>,
}

fn group_of(host: &Host, verb: &str, arguments: &str) -> String {
    let command = host.cmd(&format!("job {verb} --graph graph.yaml --rounds 2 {arguments} --command"));
    command.arg(COMMAND).env("SANDBOX", host.path("")).ok()
}

/// The digest of the files at each package's `newest-t`, if that has not expired.
fn newest(host: &Host) -> BTreeMap<&'static str, String> {
    let digest = |package| {
        let shown = host.cmd(&format!("artifact show p/{package}/newest-t --json")).run();
        let artifact: serde_json::Value = serde_json::from_str(&shown.stdout).ok()?;
        Some((package, text(&artifact["content_digest"]).to_owned()))
    };
    PACKAGES.into_iter().filter_map(digest).collect()
}

impl Story {
    fn triggers(&self) -> String {
        self.edited.iter().map(|package| format!("--trigger {package} ")).collect::<String>()
            + "--trigger app"
    }

    fn step(&mut self) {
        let (host, package) = (&self.farm.host, self.random.choice(PACKAGES).unwrap());
        let group = self.random.choice(&self.groups).cloned().unwrap_or_default();
        let told = match self.random.u8(..12) {
            // With so few versions, many edits are reverts.
            0..4 => {
                let version = format!("{package} {}\n", self.random.u8(..3));
                host.write(format!("{package}/v"), &version);
                self.edited.insert(package);
                self.groups.push(group_of(host, "submit", &self.triggers()));
                format!("edit and submit {version}")
            }
            4 => self.work(""),
            5..7 => self.work(package),
            7 => format!("cancel {group}: {:?}", host.cmd(&format!("job cancel {group}")).run().code),
            8..10 => format!("retry {group}: {:?}", host.cmd(&format!("job retry {group}")).run().code),
            10 => format!(
                "delete {package}: {:?}",
                host.cmd(&format!("artifact delete p/{package}/newest-t")).run().code
            ),
            _ => format!(
                "expire {}",
                host.ok(&format!("artifact expire --max-size {}", self.random.u8(..100)))
            ),
        };
        self.told.push(told);
    }

    fn work(&self, sick: &str) -> String {
        let mark = self.farm.host.write(format!("sick-{sick}"), "");
        self.farm.worker("--until-idle --target t --slots 2").ok();
        std::fs::remove_file(mark).unwrap();
        format!("work with sick {sick:?}")
    }

    fn compare(&mut self, seed: u64) {
        let (host, fresh) =
            (&self.farm.host, self.farm.host.with_new_store(&format!("fresh-{}", self.told.len())));
        group_of(&fresh, "run", "");
        let expected = newest(&fresh);
        assert_eq!(expected.len(), PACKAGES.len());

        let builds_as_expected = |triggers: &str| {
            let status = self.farm.status(&group_of(host, "run", triggers));
            let last_rounds: BTreeMap<_, _> = items(&status["jobs"])
                .iter()
                .map(|job| (text(&job["package"]), text(&job["content_digest"])))
                .collect();
            for (package, digest) in last_rounds {
                assert_eq!(digest, expected[package], "{package}, seed {seed}: {:#?}", self.told);
            }
        };
        builds_as_expected(&self.triggers());
        // Older groups now finish after it, and must displace nothing.
        for group in &self.groups {
            host.cmd(&format!("job retry {group}")).run();
        }
        self.work("");
        builds_as_expected("--trigger app");
        assert_eq!(newest(host), expected, "seed {seed}: {:#?}", self.told);
        self.edited.clear();
        self.groups.clear();
    }
}

fn tell(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let farm = Farm::sqlite();
        farm.host.write("graph.yaml", GRAPH);
        for package in PACKAGES {
            farm.host.write(format!("{package}/v"), format!("{package} 0\n"));
        }
        let groups = vec![group_of(&farm.host, "run", "")];
        let random = fastrand::Rng::with_seed(seed);
        let mut story = Story { farm, random, edited: BTreeSet::new(), groups, told: Vec::new() };
        for _ in 0..2 {
            (0..10).for_each(|_| story.step());
            story.compare(seed);
        }
    }
}

#[test]
fn after_edits_reverts_retries_cancels_and_expiries() {
    tell(4..6);
}

#[test]
#[ignore = "needs a minute: make test-all"]
fn for_more_seeds() {
    tell(0..4);
}
