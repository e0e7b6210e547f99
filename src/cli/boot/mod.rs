mod print;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Subcommand};

use self::print::{explain, list_files, list_machines, list_places, list_snapshots};
use super::context::Context;
use super::output::{self, Format};
use super::progress::Bar;
use crate::base::progress::Progress;
use crate::base::units::format_size;
use crate::facets::boot::{
    self, Assignment, Cmdline, Head, ItemName, Manifest, Outcome, Place, Plan, SnapshotId, SyncConfig,
    Target, Who,
};
use crate::storage::cas::Writer;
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
        /// Go on even if that drops all that a source, a mask or a selection gave
        #[arg(long)]
        force: bool,
    },
    /// List the triplets and bootloaders that are served
    #[command(after_help = "Example:\n  facetfs boot list --snapshots")]
    List {
        /// List the snapshots instead, oldest first
        #[arg(long, group = "what")]
        snapshots: bool,
        /// List the assignments instead
        #[arg(long, group = "what")]
        machines: bool,
        /// List the files that were put instead
        #[arg(long, group = "what")]
        files: bool,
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
    /// Serve files, a build or a bundle at a triplet, whatever the sources offer
    #[command(
        after_help = "Example:\n  facetfs boot publish amd64/generic/lab --item boot-kernel=vmlinuz boot-initrd=initrd.gz",
        override_usage = "facetfs boot publish <ARCH/SUBARCH/DISTRO> <--item <NAME=PATH>...|--from-build <STREAM/ID>|--from-bundle <REPO/BUNDLE>> [OPTIONS]"
    )]
    Publish(PublishArgs),
    /// Give a published triplet back to the sources
    #[command(after_help = "Example:\n  facetfs boot unpublish amd64/generic/lab")]
    Unpublish {
        /// A triplet, or bootloaders/TYPE/ARCH
        #[arg(value_name = TRIPLET)]
        triplet: Place,
    },
    /// Serve a file, or all that is in a directory or a tar archive, at any path
    #[command(after_help = "Example:\n  facetfs boot put . netboot.tar.gz --unpack")]
    Put {
        /// Where it goes, from the top of the boot tree, which is `.`
        path: String,
        /// A file or a directory
        source: PathBuf,
        /// Serve what is in SOURCE, a tar archive; `-` is standard input
        #[arg(long)]
        unpack: bool,
    },
    /// Take away what was put at a path or below it
    #[command(after_help = "Example:\n  facetfs boot remove pxelinux.cfg/default")]
    Remove {
        /// From the top of the boot tree, which is `.`
        path: String,
    },
    /// Say what a machine boots
    #[command(
        after_help = "Example:\n  facetfs boot assign 52:54:00:12:34:56 amd64/generic/noble --cmdline console=ttyS0"
    )]
    Assign {
        /// A MAC address, or `default` for all machines that have no assignment
        mac: Who,
        /// A triplet, `local` for the machine's own disk, or `menu`
        triplet: Target,
        /// Add this to the triplet's command line
        #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
        cmdline: Option<Cmdline>,
        /// Serve a file, such as a preseed, as machines/MAC/NAME
        #[arg(long, value_name = "NAME=PATH", num_args = 1..)]
        #[arg(value_parser = OsStringValueParser::new().try_map(parse_item))]
        item: Vec<(ItemName, PathBuf)>,
    },
    /// Take a machine's assignment away
    #[command(after_help = "Example:\n  facetfs boot unassign 52:54:00:12:34:56")]
    Unassign {
        /// A MAC address, or `default`
        mac: Who,
    },
    /// Replace all assignments with those of a file
    #[command(after_help = "Example:\n  facetfs boot apply machines.yaml")]
    Apply {
        /// The machines and the default, in YAML
        file: PathBuf,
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

#[derive(Args)]
#[command(group = clap::ArgGroup::new("content").required(true).multiple(true))]
pub(super) struct PublishArgs {
    /// A triplet, or bootloaders/TYPE/ARCH
    #[arg(value_name = TRIPLET)]
    triplet: Place,
    /// An item, and the file that it serves
    #[arg(long, value_name = "NAME=PATH", group = "content", num_args = 1..)]
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_item))]
    item: Vec<(ItemName, PathBuf)>,
    /// Take the live kernel, initramfs and rootfs of this build; ID may be `latest`
    #[arg(long, value_name = "STREAM/ID", group = "content")]
    from_build: Option<String>,
    /// Boot this bundle as the root, in memory, with the kernel in its /boot; BUNDLE may be a label or `latest`
    #[arg(long, value_name = "REPO/BUNDLE", group = "content", conflicts_with = "from_build")]
    from_bundle: Option<String>,
    /// Keep the triplet's other items, and let syncs go on updating them
    #[arg(long)]
    overlay: bool,
}

impl PublishArgs {
    fn run(&self, host: &Host) -> Result<Outcome> {
        let (writer, bar) = (Writer::new(&host.cas)?, Bar::start("uploading"));
        let mut items = match (&self.from_build, &self.from_bundle) {
            (Some(build), _) => boot::items_of_build(&writer, &self.triplet, build)?,
            (_, Some(bundle)) => boot::items_of_bundle(&writer, bundle, &bar.progress)?,
            (None, None) => Default::default(),
        };
        items.extend(boot::upload_items(&writer, &self.item, &bar.progress)?);
        boot::publish(&writer, &self.triplet, &items, self.overlay)
    }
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
            Self::Sync { config, dry_run: true, json, force } => {
                dry_run(context, &SyncConfig::read(&config)?, force, Format::new(json))
            }
            Self::Sync { config, force, .. } => {
                let config = SyncConfig::read(&config)?;
                let outcome = boot::sync(
                    &host_for(context, &config)?,
                    &config,
                    force,
                    &Bar::start("fetching").progress,
                )?;
                report(outcome)
            }
            Self::List { snapshots: true, format, .. } => {
                list_snapshots(format, &Head::read(context.store()?)?)
            }
            Self::List { machines: true, format, .. } => {
                list_machines(format, &current_manifest(context.host()?)?)
            }
            Self::List { files: true, format, .. } => list_files(format, &current_manifest(context.host()?)?),
            Self::List { format, .. } => list_places(format, current_manifest(context.host()?)?.summaries()),
            Self::Explain { triplet, config: None, format } => {
                explain(format, &current_manifest(context.host()?)?, &triplet)
            }
            Self::Explain { triplet, config: Some(config), format } => {
                let config = SyncConfig::read(&config)?;
                let plan = Plan::make(&config, &Progress::default())?;
                explain(format, &plan.preview(&manifest_to_plan_from(context, &config)?), &triplet)
            }
            Self::Publish(arguments) => report(arguments.run(context.host()?)?),
            Self::Put { path, source, unpack } => {
                let outcome =
                    boot::put(context.host()?, &path, &source, unpack, &Bar::start("uploading").progress)?;
                report(outcome)
            }
            Self::Remove { path } => report(boot::remove(context.host()?, &path)?),
            Self::Assign { mac, triplet, cmdline, item } => {
                let assignment =
                    Assignment { boot: triplet, cmdline: cmdline.unwrap_or_default(), items: item };
                let outcome =
                    boot::assign(context.host()?, mac, assignment, &Bar::start("uploading").progress)?;
                report(outcome)
            }
            Self::Unassign { mac } => report(boot::unassign(context.host()?, mac)?),
            Self::Apply { file } => {
                let outcome = boot::apply(context.host()?, &file, &Bar::start("uploading").progress)?;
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

fn dry_run(context: &Context, config: &SyncConfig, force: bool, format: Format) -> Result<()> {
    let plan = Plan::make(config, &Progress::default())?;
    let before = manifest_to_plan_from(context, config)?;
    list_places(format, plan.changes(&before))?;
    let (count, bytes) = plan.cost(&before);
    output::note(format_args!(
        "files to fetch: {count}, whose stated sizes add up to {}",
        format_size(bytes)
    ));
    if !force && let Err(refusal) = plan.check_drops(&before) {
        output::warn(format_args!("it would take --force: {refusal}"));
    }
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
