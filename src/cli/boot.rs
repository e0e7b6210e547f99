use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Subcommand;
use clap::builder::{OsStringValueParser, TypedValueParser};
use serde::Serialize;

use super::context::Context;
use super::output::{self, Format, joined, or_dash};
use super::progress::Bar;
use crate::base::progress::Progress;
use crate::base::units::{Time, format_size, format_time};
use crate::facets::boot::{
    self, Head, ItemName, Manifest, Outcome, Place, Plan, SnapshotId, Standing, Summary, SyncConfig,
};
use crate::storage::host::Host;
use crate::{Error, ErrorKind, Result};

const TRIPLET: &str = "ARCH/SUBARCH/DISTRO";

/// Keep the tree that machines boot from
#[derive(Subcommand)]
#[command(after_help = "Example:\n  facetfs boot sync --config /etc/facetfs/boot.yaml")]
pub(super) enum Command {
    /// Choose from simplestreams mirrors, fetch the winners and switch to them
    #[command(after_help = "Example:\n  facetfs boot sync --config /etc/facetfs/boot.yaml --dry-run")]
    Sync {
        /// The sources and the rules, in YAML
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Print the plan, and fetch no item
        #[arg(long)]
        dry_run: bool,
        /// Print the plan as JSON
        #[arg(long, requires = "dry_run")]
        json: bool,
    },
    /// List the triplets and bootloaders that are served
    #[command(after_help = "Example:\n  facetfs boot list --snapshots")]
    List {
        /// List the snapshots instead, oldest first
        #[arg(long)]
        snapshots: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show each candidate for a triplet, and the rule that decided
    #[command(after_help = "Example:\n  facetfs boot explain amd64/generic/noble")]
    Explain {
        /// A triplet, or bootloaders/TYPE/ARCH
        #[arg(value_name = TRIPLET)]
        triplet: Place,
        /// Explain what a sync with this file would choose now, not what the last one chose
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Serve local files, or files in the mount, at a triplet, whatever the sources offer
    #[command(
        after_help = "Example:\n  facetfs boot publish amd64/generic/lab --item boot-kernel=vmlinuz boot-initrd=initrd.gz",
        override_usage = "facetfs boot publish <ARCH/SUBARCH/DISTRO> --item <NAME=PATH>... [OPTIONS]"
    )]
    Publish {
        /// A triplet, or bootloaders/TYPE/ARCH
        #[arg(value_name = TRIPLET)]
        triplet: Place,
        /// An item, and the file that it serves
        #[arg(long, value_name = "NAME=PATH", required = true, num_args = 1..)]
        #[arg(value_parser = OsStringValueParser::new().try_map(parse_item))]
        item: Vec<(ItemName, PathBuf)>,
        /// Keep the triplet's other items, and let syncs go on updating them
        #[arg(long)]
        overlay: bool,
    },
    /// Give a published triplet back to the sources
    #[command(after_help = "Example:\n  facetfs boot unpublish amd64/generic/lab")]
    Unpublish {
        /// A triplet, or bootloaders/TYPE/ARCH
        #[arg(value_name = TRIPLET)]
        triplet: Place,
    },
    /// Return to the previous snapshot, and hold it against syncs
    #[command(after_help = "Example:\n  facetfs boot rollback")]
    Rollback {
        /// Go to this snapshot instead: an id or a unique prefix of one
        #[arg(long, value_name = "SNAPSHOT")]
        to: Option<SnapshotId>,
    },
    /// Let syncs change the tree again after a rollback
    #[command(after_help = "Example:\n  facetfs boot resume")]
    Resume,
    /// Drop old snapshots, but never the current one
    #[command(after_help = "Example:\n  facetfs boot prune --keep 5")]
    Prune {
        /// Keep the newest N
        #[arg(long, value_name = "N")]
        keep: usize,
        /// Print the ids, and drop nothing
        #[arg(long)]
        dry_run: bool,
    },
}

fn parse_item(argument: OsString) -> Result<(ItemName, PathBuf)> {
    let mut parts = argument.as_bytes().splitn(2, |byte| *byte == b'=');
    match (parts.next().map(str::from_utf8), parts.next()) {
        (Some(Ok(name)), Some(path @ [_, ..])) => Ok((name.parse()?, OsStr::from_bytes(path).into())),
        _ => Err(Error::bad_input("write it like boot-kernel=path/to/vmlinuz")),
    }
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Sync { config, dry_run: true, json } => {
                dry_run(context, &SyncConfig::read(&config)?, Format::new(json))
            }
            Self::Sync { config, .. } => {
                let config = SyncConfig::read(&config)?;
                let outcome =
                    boot::sync(&host_for(context, &config)?, &config, &Bar::start("fetching").progress)?;
                report(outcome)
            }
            Self::List { snapshots: true, format } => list_snapshots(format, &Head::read(context.store()?)?),
            Self::List { format, .. } => list_places(format, current_manifest(context.host()?)?.summaries()),
            Self::Explain { triplet, config: None, format } => {
                explain(format, &current_manifest(context.host()?)?, &triplet)
            }
            Self::Explain { triplet, config: Some(config), format } => {
                let config = SyncConfig::read(&config)?;
                let plan = Plan::make(&config, &Progress::default())?;
                explain(format, &plan.preview(&manifest_to_plan_from(context, &config)?), &triplet)
            }
            Self::Publish { triplet, item, overlay } => {
                let outcome = boot::publish(
                    context.host()?,
                    &triplet,
                    &item,
                    overlay,
                    &Bar::start("uploading").progress,
                )?;
                report(outcome)
            }
            Self::Unpublish { triplet } => report(boot::unpublish(context.host()?, &triplet)?),
            Self::Rollback { to } => {
                let id = boot::rollback(context.host()?, to.as_ref())?;
                note_hold();
                output::line(id)
            }
            Self::Resume => {
                if !boot::resume(context.store()?)? {
                    output::note("the boot tree was not held");
                }
                Ok(())
            }
            Self::Prune { keep, dry_run } => {
                boot::prune(context.store()?, keep, dry_run)?.iter().try_for_each(output::line)
            }
        }
    }
}

fn host_for(context: &Context, config: &SyncConfig) -> Result<Host> {
    match config.storage.clone().filter(|_| !context.store_flag_given) {
        Some(url) => context.open_store(url).map_err(|error| error.context("the config's `storage`")),
        None => context.host().cloned(),
    }
}

fn note_hold() {
    output::note("the boot tree is held by a rollback: syncs change nothing until `facetfs boot resume`");
}

fn current_manifest(host: &Host) -> Result<Manifest> {
    let head = Head::read(&host.store)?;
    if head.held {
        note_hold();
    }
    head.manifest(&host.cas)
}

/// A config can be tried out before its store is made.
fn manifest_to_plan_from(context: &Context, config: &SyncConfig) -> Result<Manifest> {
    match host_for(context, config) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            output::warn(format_args!("{error}, so this plan starts from an empty tree"));
            Ok(Manifest::default())
        }
        host => current_manifest(&host?),
    }
}

fn dry_run(context: &Context, config: &SyncConfig, format: Format) -> Result<()> {
    let plan = Plan::make(config, &Progress::default())?;
    let before = manifest_to_plan_from(context, config)?;
    list_places(format, plan.changes(&before))?;
    let (count, bytes) = plan.cost(&before);
    output::note(format_args!(
        "files to fetch: {count}, whose stated sizes add up to {}",
        format_size(bytes)
    ));
    Ok(())
}

fn report(outcome: Outcome) -> Result<()> {
    let current = match outcome {
        Outcome::Switched(id) => Some(id),
        Outcome::Unchanged(id) => {
            output::note("the boot tree is unchanged");
            id
        }
        Outcome::Held(id) => {
            note_hold();
            id
        }
    };
    current.iter().try_for_each(output::line)
}

fn list_places(format: Format, places: Vec<Summary>) -> Result<()> {
    format.list(["TRIPLET", "STATE", "VERSION", "PRODUCT", "SOURCE", "ITEMS"], places, |place| {
        let [version, product, source] =
            [&place.version, &place.product, &place.source].map(|cell| or_dash(cell.as_ref()));
        [place.id.to_string(), place.state.into(), version, product, source, joined(&place.items)]
    })
}

#[derive(Serialize)]
struct SnapshotRow<'a> {
    id: &'a SnapshotId,
    state: &'static str,
    time: Time,
    reason: &'a str,
    previous: Option<&'a SnapshotId>,
}

fn list_snapshots(format: Format, head: &Head) -> Result<()> {
    let rows = head.snapshots.iter().map(|kept| SnapshotRow {
        id: &kept.id,
        state: match (head.current.as_ref() == Some(&kept.id), head.held) {
            (true, true) => "held",
            (true, false) => "current",
            (false, _) => "kept",
        },
        time: kept.time,
        reason: &kept.reason,
        previous: kept.previous.as_ref(),
    });
    format.list(["SNAPSHOT", "STATE", "TIME", "MADE BY"], rows, |row| {
        [row.id.to_string(), row.state.into(), format_time(row.time), row.reason.into()]
    })
}

#[derive(Serialize)]
struct CandidateRow {
    state: &'static str,
    #[serde(flatten)]
    standing: Standing,
}

fn explain(format: Format, manifest: &Manifest, place: &Place) -> Result<()> {
    let rows = manifest.explain(place)?.into_iter().map(|(state, standing)| CandidateRow { state, standing });
    format.list(["STATE", "DECIDED BY", "VERSION", "SUBARCHES", "PRODUCT", "SOURCE"], rows, |row| {
        let Standing { source, product, version, subarches, decided_by } = row.standing.clone();
        [row.state.into(), or_dash(decided_by), version, subarches.to_string(), product, source]
    })
}
