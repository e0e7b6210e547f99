//! One attempt at one job: it adopts an artifact, or runs the command and stores what that left.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::command::{self, Script};
use super::db::{Claim, Database, Materials, Outcome};
use super::kept;
use super::links::refuse_outside_links;
use super::output::Output;
use super::patience::patiently;
use super::results::{self, Ending, Run};
use super::sandbox::{self, Sandbox};
use super::workshop::Bench;
use crate::base::error::IoContext;
use crate::base::failpoint::failpoint;
use crate::base::progress::Progress;
use crate::facets::artifact::{Artifact, ArtifactRef};
use crate::storage::host::Host;
use crate::{Error, ErrorKind, Result};

pub(super) struct Attempt<'a> {
    pub(super) host: &'a Host,
    pub(super) database: &'a Database,
    pub(super) claim: &'a Claim,
    pub(super) bench: &'a Bench<'a>,
    /// It is stopped once the job is not this worker's to finish.
    pub(super) progress: &'a Progress,
    pub(super) canceled: &'a AtomicBool,
    pub(super) worker_stopping: &'a AtomicBool,
}

/// An artifact, or why the job fails.
type Made = std::result::Result<Artifact, String>;

fn failure_of(status: ExitStatus) -> Option<String> {
    match status.code() {
        Some(0) => None,
        Some(code) => Some(format!("the command exited with status {code}")),
        None => Some(format!("the command was killed by signal {}", status.signal().unwrap_or(0))),
    }
}

/// A link could lead an upload into this process's own mount.
fn is_real_dir(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// Whether every attempt would meet it, so that it comes from the job and not from the worker.
fn is_unstorable(error: &Error) -> bool {
    error.kind() == ErrorKind::BadInput || error.errno() == Some(libc::EACCES)
}

impl Attempt<'_> {
    fn is_stopped(&self) -> bool {
        self.worker_stopping.load(Relaxed) || self.progress.check_stop().is_err()
    }

    fn patiently<T>(&self, work: impl FnMut() -> Result<T>) -> Result<T> {
        patiently(|| self.is_stopped(), work)
    }

    pub(super) fn build(&self) -> Result<Outcome> {
        let materials = self.patiently(|| self.database.materials(self.claim))?;
        self.build_from(&materials).or_else(|error| {
            if !self.canceled.load(Relaxed) || !self.bench.log().exists() {
                return Err(error);
            }
            self.put_failure(&materials, "the job was canceled", None, &Progress::default())
        })
    }

    fn build_from(&self, materials: &Materials) -> Result<Outcome> {
        let input_key = results::input_key(self.claim, materials);
        let name = self.patiently(|| results::success_name(self.database, self.claim, &input_key))?;
        let found = self.patiently(|| results::find_success(&self.host.store, &name))?;
        let cached = found.is_some();
        let artifact = match found.map_or_else(|| self.make(materials, name), |artifact| Ok(Ok(artifact)))? {
            Ok(artifact) => artifact,
            Err(cause) => return self.fail(materials, &cause),
        };
        failpoint("job.stored")?;
        if materials.is_read {
            self.patiently(|| kept::keep_output(self.host, self.claim, artifact.files()))?;
        }
        let replaces = self.claim.rebuild.then_some(input_key);
        Ok(Outcome::Built { output: Box::new(Output::from(&artifact)), cached, replaces })
    }

    fn make(&self, materials: &Materials, name: ArtifactRef) -> Result<Made> {
        self.patiently(|| self.bench.lay_out(self.host, materials, self.claim.job.sandbox, self.progress))?;
        let log = self.bench.log();
        let file = File::options().create(true).append(true).open(&log).at("create", &log)?;
        if let Some(source) = materials.source.as_ref().filter(|_| self.claim.is_of_first_release) {
            match self.patiently(|| refuse_outside_links(&source.reader(&self.host.cas), &source.tree.dir)) {
                Err(error) if error.kind() == ErrorKind::BadInput => {
                    return Ok(Err(format!("its source: {error}")));
                }
                checked => checked?,
            }
        }
        let failure = self.run(file)?;
        failpoint("job.ran")?;
        if let Some(cause) = failure {
            return Ok(Err(cause));
        } else if !is_real_dir(&self.bench.out()) {
            return Ok(Err("the command left no directory at FACETFS_OUT".into()));
        }
        let run = Run { name, log, ending: Ending::Success { out: self.bench.out() } };
        match self.patiently(|| results::put(self.host, self.claim, materials, &run, self.progress)) {
            Err(error) if is_unstorable(&error) => Ok(Err(format!("its output cannot be stored: {error}"))),
            stored => stored.map(Ok),
        }
    }

    /// Returns why the command failed, if it did.
    fn run(&self, log: File) -> Result<Option<String>> {
        let (job, bench) = (&self.claim.job, self.bench);
        let (out, deps): (PathBuf, PathBuf) = if job.sandbox {
            (sandbox::OUT.into(), sandbox::DEPS.into())
        } else {
            (bench.out(), bench.deps())
        };
        let mut env: Vec<(&str, &OsStr)> = vec![
            ("FACETFS_PACKAGE", job.package.as_ref()),
            ("FACETFS_INSTANCE", job.instance.as_deref().unwrap_or_default().as_ref()),
            ("FACETFS_TARGET", self.claim.target.as_ref()),
            ("FACETFS_OUT", out.as_os_str()),
            ("FACETFS_DEPS", deps.as_os_str()),
        ];
        env.extend(job.env.iter().map(|(name, value)| (name.as_str(), OsStr::new(value))));
        let text = job.command.as_deref().ok_or_else(|| Error::bad_input("it has no command"))?;
        let script = if job.sandbox {
            let sandbox = Sandbox::new(bench, job.host_paths.as_deref(), &env);
            sandbox.try_out()?;
            Script::confined(text, &sandbox)
        } else {
            Script::on_host(text, &env)
        };
        let started = Instant::now();
        let passed_timeout = || job.timeout.filter(|timeout| started.elapsed() > timeout.0);
        let should_stop = || self.is_stopped() || passed_timeout().is_some();
        let status =
            command::run(script, &bench.source(), log, should_stop).at("run sh in", bench.source())?;
        match (status, passed_timeout()) {
            // It may have seen the mount go, or the signal that stops the worker.
            _ if self.worker_stopping.load(Relaxed) => Err(Error::other("interrupted")),
            (Some(status), _) => Ok(failure_of(status)),
            (None, Some(timeout)) if !self.is_stopped() => {
                Ok(Some(format!("the command timed out after {timeout}")))
            }
            (None, _) => Err(Error::other("interrupted")),
        }
    }

    /// Stores a failure with its build tree, or without one that cannot be stored.
    fn fail(&self, materials: &Materials, cause: &str) -> Result<Outcome> {
        let buildtree = Some(self.bench.source()).filter(|dir| is_real_dir(dir));
        self.bench.open_up_source();
        let failed = self.put_failure(materials, cause, buildtree, self.progress).or_else(|error| {
            tracing::warn!("the build tree of job {} is not kept: {error}", self.claim.job.name);
            self.put_failure(materials, cause, None, self.progress)
        })?;
        failpoint("job.stored").map(|()| failed)
    }

    fn put_failure(
        &self,
        materials: &Materials,
        cause: &str,
        buildtree: Option<PathBuf>,
        progress: &Progress,
    ) -> Result<Outcome> {
        let name = results::failure_name(self.claim)?;
        let run = Run { name, log: self.bench.log(), ending: Ending::Failure { cause, buildtree } };
        self.patiently(|| results::put(self.host, self.claim, materials, &run, progress))?;
        Ok(Outcome::Failed { key: run.name.key.to_string(), cause: cause.to_owned() })
    }
}
