//! Confines a command with bubblewrap, to keep out of a build what its key does not cover.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::workshop::Bench;
use crate::base::text::show;
use crate::{Error, Result};

const PROGRAM: &str = "bwrap";
/// The same in every run, so a build that records them still converges.
const SOURCE: &str = "/facetfs/source";
pub(super) const OUT: &str = "/facetfs/out";
pub(super) const DEPS: &str = "/facetfs/deps";

/// Links into `/usr` on most hosts, without which no program of `/usr` finds its loader.
const TOP_LEVEL: [&str; 5] = ["/bin", "/sbin", "/lib", "/lib32", "/lib64"];
/// With [`TOP_LEVEL`], what a graph that names no host path gets.
const SYSTEM: [&str; 3] = ["/usr", "/etc/alternatives", "/etc/ld.so.cache"];
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The words of a command line that runs, in the sandbox, the words that follow.
pub(super) struct Sandbox(Vec<OsString>);

impl Sandbox {
    pub(super) fn new(bench: &Bench<'_>, host_paths: Option<&[PathBuf]>, env: &[(&str, &OsStr)]) -> Self {
        let mut sandbox = Self(Vec::new());
        sandbox.add(["--unshare-all", "--cap-drop", "ALL", "--hostname", "facetfs"]);
        sandbox.add(["--proc", "/proc", "--dev", "/dev"]);
        sandbox.mount("--bind", bench.tmp(), "/tmp");
        match host_paths {
            Some(paths) => sandbox.show(paths),
            None => SYSTEM.iter().chain(&TOP_LEVEL).for_each(|it| sandbox.mount("--ro-bind-try", it, it)),
        }
        sandbox.mount("--bind", bench.source(), SOURCE);
        sandbox.mount("--bind", bench.out(), OUT);
        sandbox.mount("--ro-bind", bench.deps(), DEPS);
        sandbox.add(["--remount-ro", "/"]);
        sandbox.add(["--chdir", SOURCE, "--clearenv", "--setenv", "PATH", PATH, "--setenv", "HOME", "/tmp"]);
        for &(name, value) in env {
            sandbox.add([OsStr::new("--setenv"), OsStr::new(name), value]);
        }
        sandbox
    }

    fn add(&mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        self.0.extend(words.into_iter().map(|word| word.as_ref().to_owned()));
    }

    fn mount(&mut self, how: &str, from: impl AsRef<OsStr>, to: impl AsRef<OsStr>) {
        self.add([OsStr::new(how), from.as_ref(), to.as_ref()]);
    }

    fn show(&mut self, paths: &[PathBuf]) {
        for link in TOP_LEVEL {
            if let Ok(target) = Path::new(link).read_link()
                && !paths.iter().any(|path| path.starts_with(link))
            {
                self.mount("--symlink", target, link);
            }
        }
        // One below another is shown already, and could be a link that nothing can be mounted on.
        let is_outermost =
            |path: &&PathBuf| !paths.iter().any(|above| above != *path && path.starts_with(above));
        paths.iter().filter(is_outermost).for_each(|path| self.mount("--ro-bind", path, path));
    }

    /// Tells a worker that cannot make this sandbox from a command that fails in it.
    pub(super) fn try_out(&self) -> Result<()> {
        let tried = Command::new(PROGRAM).args(&self.0).args(["sh", "-c", ":"]).stdin(Stdio::null()).output();
        let cause = match tried {
            Ok(tried) if tried.status.success() => return Ok(()),
            Ok(tried) => show(tried.stderr.trim_ascii()),
            Err(cause) => format!("{PROGRAM}, of the package bubblewrap, does not start: {cause}"),
        };
        Err(Error::other(format!("this worker cannot make the sandbox: {cause}")))
    }

    /// The sandbox keeps `descriptor` open until its last process has ended.
    pub(super) fn command_line(&self, descriptor: &str) -> Vec<OsString> {
        [PROGRAM, "--sync-fd", descriptor].into_iter().map(OsString::from).chain(self.0.clone()).collect()
    }
}
