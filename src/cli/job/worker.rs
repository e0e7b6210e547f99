//! `facetfs job worker`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::{Args, value_parser};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::group::{DatabaseArg, show_in_mounts};
use crate::base::parallel;
use crate::base::units::parse_duration;
use crate::cli::context::Context;
use crate::facets::job::db::{Database, Scope};
use crate::facets::job::{Target, worker};
use crate::fs::view::View;
use crate::storage::host::Host;
use crate::{Error, Result};

const SHORTEST_LEASE: Duration = Duration::from_millis(100);

/// Run jobs. Their commands are trusted code, and run as this user
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs job worker --slots 4 --database postgres://builder@db/facetfs")]
pub(in crate::cli) struct Worker {
    /// Take the jobs for this target [default: this host's]
    #[arg(long)]
    target: Option<Target>,
    /// How many jobs to run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1024))]
    slots: u32,
    /// End once no group for the target is queued or running
    #[arg(long)]
    until_idle: bool,
    /// How long this worker may be silent before its jobs go to others
    #[arg(long, value_name = "AGE", default_value = "30s", value_parser = parse_lease)]
    lease: Duration,
    #[command(flatten)]
    database: DatabaseArg,
}

pub(super) fn parse_lease(text: &str) -> Result<Duration> {
    Some(parse_duration(text)?)
        .filter(|lease| *lease >= SHORTEST_LEASE)
        .ok_or_else(|| Error::bad_input("a lease must last at least 100ms"))
}

/// A flag that the first signal sets. A second one ends the process at once.
pub(super) fn flag_on_signal() -> Result<Arc<AtomicBool>> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register_conditional_default(signal, signalled.clone()).map_err(Error::from_io)?;
        signal_hook::flag::register(signal, signalled.clone()).map_err(Error::from_io)?;
    }
    Ok(signalled)
}

/// A worker that has yet to get its mount.
pub(super) struct Shift {
    pub(super) database: Arc<Database>,
    pub(super) scope: Scope,
    pub(super) slots: u32,
    pub(super) lease: Duration,
    pub(super) until_idle: bool,
    pub(super) stop: Arc<AtomicBool>,
}

impl Shift {
    pub(super) fn work(self, host: &Host) -> Result<()> {
        let Self { database, scope, slots, lease, until_idle, stop } = self;
        let cache = host.cas.enable_cache(host.settings.cache_size())?.clone();
        parallel::spawn("tidy", move || cache.tidy());
        let unmounted = Arc::new(AtomicBool::new(false));
        let flags = [unmounted.clone(), stop.clone()];
        let on_end = move || flags.iter().for_each(|flag| flag.store(true, Relaxed));
        View::with_workshop(host, &host.state_dir().join("workers"), on_end, |workshop| {
            worker::Worker { host, database, workshop, scope, slots, lease, until_idle, stop }.run()?;
            if unmounted.load(Relaxed) {
                return Err(
                    Error::other("the worker's mount of dependencies was unmounted").hint("start it again")
                );
            }
            Ok(())
        })
    }
}

impl Worker {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let database = self.database.create_patiently(context)?;
        let Self { target, slots, until_idle, lease, .. } = self;
        let scope = Scope { target: target.unwrap_or_else(Target::of_this_host), group: None };
        Shift { database, scope, slots, lease, until_idle, stop: flag_on_signal()? }.work(context.host()?)?;
        show_in_mounts(context)
    }
}
