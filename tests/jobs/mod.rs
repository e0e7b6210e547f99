//! Manifest builds, with real workers, databases and mounts.

mod addresses;
mod builds;
mod daily;
mod failures;
mod habitat;
mod incremental;
mod inputs;
mod interruptions;
mod pooling;
mod postgres;
mod staleness;

use serde_json::Value;

use crate::support::{Cmd, Host, wait_until};

/// Defines `NAME::sqlite` and `NAME::postgres` for each `fn NAME(farm: Farm)`.
macro_rules! on_both_databases {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn sqlite() {
                super::$name($crate::jobs::Farm::sqlite());
            }

            #[test]
            #[ignore = "needs PostgreSQL: make test-all"]
            fn postgres() {
                super::$name($crate::jobs::Farm::postgres());
            }
        }
    )*};
}
use on_both_databases;

/// A store and its database. Commands find the sandbox in `$SANDBOX`.
struct Farm {
    host: Host,
    server: Option<postgres::Server>,
}

impl Farm {
    fn on(host: Host) -> Self {
        Self { host, server: None }
    }

    fn sqlite() -> Self {
        Self::on(Host::local())
    }

    fn postgres() -> Self {
        let (host, server) = (Host::local(), postgres::Server::start());
        host.write("home/.config/facetfs/config.yaml", format!("database: {}", server.url()));
        Self { host, server: Some(server) }
    }

    fn server(&self) -> &postgres::Server {
        self.server.as_ref().expect("it is on PostgreSQL")
    }

    /// `packages` is the YAML under that key, in flow style.
    fn submit(&self, packages: &str, arguments: &str) -> String {
        self.host.write("graph.yaml", format!("project: p\npackages: {{{packages}}}\n"));
        self.host.ok(&format!("job submit --graph graph.yaml {arguments}"))
    }

    fn worker(&self, arguments: &str) -> Cmd {
        self.host.cmd(&format!("job worker {arguments}")).env("SANDBOX", self.host.path(""))
    }

    fn work(&self) {
        self.worker("--until-idle").ok();
    }

    fn build(&self, packages: &str, arguments: &str) -> String {
        let group = self.submit(packages, arguments);
        self.work();
        group
    }

    /// Of a job of the latest group.
    fn log(&self, job: &str) -> String {
        self.host.ok(&format!("job log latest {job}"))
    }

    fn status(&self, group: &str) -> Value {
        self.host.json(&format!("job status {group}"))
    }

    /// The group's state, and then `name=state` for each job, with `*` if it was cached.
    fn states(&self, group: &str) -> String {
        let status = self.status(group);
        let job = |job: &Value| {
            format!(
                " {}={}{}",
                text(&job["name"]),
                text(&job["state"]),
                if job["cached"] == true { "*" } else { "" }
            )
        };
        format!("{}:{}", text(&status["state"]), items(&status["jobs"]).iter().map(job).collect::<String>())
    }

    /// The first line that a command writes to a file of the sandbox.
    fn wait_for(&self, file: &str) -> String {
        let read = || std::fs::read_to_string(self.host.path(file)).unwrap_or_default();
        wait_until(&format!("{file} is written"), || read().ends_with('\n'));
        read().trim().to_owned()
    }

    /// The workers' mounts and directories.
    fn leftovers(&self) -> String {
        self.host.sh(r#"grep -F "$PWD/state" /proc/mounts || true; find state* -path '*/workers/*' -prune"#)
    }

    /// The records that keep trees for groups.
    fn kept(&self) -> usize {
        self.host.sh("find store -path 'store/jobs/*.yaml'").lines().count()
    }
}

impl Drop for Farm {
    /// Killed workers leave dead mounts, which would keep the sandbox from being removed.
    fn drop(&mut self) {
        let mounts = std::fs::read_to_string("/proc/mounts").unwrap();
        let points = mounts.lines().filter_map(|line| line.split(' ').nth(1)).map(std::path::Path::new);
        points
            .filter(|point| point.starts_with(self.host.path("")))
            .for_each(|it| drop(facetfs_mount::detach(it)));
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no array"))
}

fn wait_for_exit(pid: &str) {
    let is_gone =
        || std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "));
    wait_until(&format!("process {pid} ends"), is_gone);
}
