//! The command line. Each file parses one group of commands, calls a feature, and prints.

mod artifact;
mod attach;
mod boot;
mod build;
mod bundle;
mod choosing;
mod config;
mod context;
mod diamond;
mod diamond_args;
mod doctor;
mod files;
mod fstab;
mod job;
mod label;
mod maintenance;
mod manual;
mod mount;
mod output;
mod progress;
mod repo;
mod serve;
mod split;
mod status;
mod table;
mod usage;

use std::cell::{OnceCell, RefCell};
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};

use crate::Result;
use crate::base::log::{self, Audience};
use crate::base::parallel;
use crate::storage::settings::Settings;
use crate::storage::store::Store;
use context::Context;

/// A program that waits for a read cannot be told why, and a worker waits out an outage in its own way.
const DAEMON_RETRY_TIME: Duration = Duration::from_secs(30);

/// A FUSE file system over content-addressed storage, for build and PXE hosts
#[derive(Parser)]
#[command(name = "facetfs", version, max_term_width = 100)]
#[command(after_help = "Example:
  facetfs mount mnt
  mkdir -p mnt/repos/demo/diamonds/run-417/splits/x86
  cp -a out/. mnt/repos/demo/diamonds/run-417/splits/x86/
  facetfs commit mnt/repos/demo/diamonds/run-417/splits/x86 -m Nightly --label stable")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: config::GlobalArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Make a store, after proving that its backend honours conditional writes
    #[command(after_help = "Example:\n  facetfs init --store s3://builds/facetfs")]
    Init,
    Status(status::Status),
    Doctor(doctor::Doctor),
    Mount(mount::Mount),
    Attach(attach::Attach),
    Unmount(mount::Unmount),
    Reload(mount::Reload),
    Seal(mount::Seal),
    Commit(mount::Commit),
    Prefetch(mount::Prefetch),
    #[command(subcommand)]
    Repo(repo::Command),
    #[command(subcommand)]
    Bundle(bundle::Command),
    #[command(subcommand)]
    Label(label::Command),
    #[command(subcommand)]
    Diamond(diamond::Command),
    #[command(subcommand)]
    Boot(boot::Command),
    #[command(subcommand)]
    Artifact(artifact::Command),
    #[command(subcommand)]
    Build(build::Command),
    #[command(subcommand)]
    Job(job::Command),
    Serve(serve::Serve),
    Gc(maintenance::Gc),
    Verify(maintenance::Verify),
    Du(maintenance::Du),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  facetfs completions bash > ~/.local/share/bash-completion/completions/facetfs"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    #[command(hide = true)]
    Manual(manual::Manual),
}

impl Command {
    fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Init => init(context),
            Self::Status(command) => command.run(context),
            Self::Doctor(command) => command.run(context),
            Self::Manual(command) => command.run(Cli::command()),
            Self::Mount(command) => command.run(context),
            Self::Attach(command) => command.run(context),
            Self::Unmount(command) => command.run(),
            Self::Reload(command) => command.run(),
            Self::Seal(command) => command.run(),
            Self::Commit(command) => command.run(context),
            Self::Prefetch(command) => command.run(),
            Self::Serve(command) => command.run(context),
            Self::Gc(command) => command.run(context),
            Self::Verify(command) => command.run(context),
            Self::Du(command) => command.run(context),
            Self::Repo(command) => command.run(context),
            Self::Bundle(command) => command.run(context),
            Self::Label(command) => command.run(context),
            Self::Diamond(command) => command.run(context),
            Self::Job(command) => command.run(context),
            Self::Artifact(command) => command.run(context),
            Self::Build(command) => command.run(context),
            Self::Boot(command) => command.run(context),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "facetfs", &mut script);
                output::write(&script)
            }
        }
    }

    /// A slip in the configuration must not stand between a user and a running mount.
    fn needs_settings(&self) -> bool {
        !matches!(
            self,
            Self::Unmount(_)
                | Self::Reload(_)
                | Self::Seal(_)
                | Self::Prefetch(_)
                | Self::Completions { .. }
                | Self::Manual(_)
        )
    }

    fn audience(&self) -> Audience {
        match self {
            Self::Mount(_) | Self::Attach(_) | Self::Serve(_) | Self::Job(job::Command::Worker(_)) => {
                Audience::Log
            }
            _ => Audience::Person,
        }
    }
}

fn init(context: &Context) -> Result<()> {
    let url = context.settings.store_url()?;
    if !Store::init(&url, &context.settings.pacing())? {
        output::note(format_args!("{url} is a store already, and is unchanged"));
    }
    output::line(context.store()?.format().id)
}

/// Mounts, downloads and deep trees hold many files open.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(1 << 16).max(limit.current.unwrap_or(0));
    let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
}

/// By default glibc returns each freed chunk buffer to the kernel, and faults it in again for the next.
fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in
        [(libc::M_MMAP_THRESHOLD, 8 << 20), (libc::M_TRIM_THRESHOLD, 32 << 20), (libc::M_ARENA_MAX, 4)]
    {
        // SAFETY: `mallopt` takes plain numbers, and locks what it changes.
        unsafe { libc::mallopt(parameter, value) };
    }
}

fn run(Cli { command, global }: Cli) -> Result<()> {
    log::start(command.audience());
    raise_open_file_limit();
    tune_allocator();
    let mut settings = if command.needs_settings() { config::load(&global)? } else { Settings::default() };
    if command.audience() == Audience::Log {
        settings.retry_for.get_or_insert(DAEMON_RETRY_TIME);
    }
    let context = Context {
        settings,
        store_flag_given: global.store.is_some(),
        host: OnceCell::new(),
        others: RefCell::default(),
    };
    let result = command.run(&context);
    context.finish();
    result
}

pub(crate) fn main() -> ! {
    let cli =
        fstab::translate(std::env::args_os().collect()).and_then(|arguments| usage::parse::<Cli>(&arguments));
    // On a thread with a stack that has room for the deepest tree.
    let code = parallel::join(parallel::spawn("command", || run(cli?)))
        .map_or_else(|error| output::report(&error), |()| 0);
    // SAFETY: `_exit` has no preconditions. It skips C++ destructors, which would pull RocksDB's
    // statics from under background threads. All output has been flushed.
    unsafe { libc::_exit(code.into()) }
}
