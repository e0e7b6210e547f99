//! `gc`, `verify` and `du`.

use std::time::Duration;

use clap::Args;

use super::context::Context;
use super::output::{self, Format, or_dash};
use crate::base::units::{format_size, format_time, parse_duration};
use crate::storage::cas::Cache;
use crate::storage::gc::{self, GcOptions, VerifyOptions};
use crate::storage::host::Host;
use crate::storage::store::StoreUrl;
use crate::{Error, Result, facets};

/// Delete what an earlier run condemned, and condemn what nothing needs now
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs gc --grace 7d --dry-run")]
pub(super) struct Gc {
    /// How long dead packs and finished diamonds are kept
    #[arg(long, value_name = "AGE", value_parser = parse_duration, default_value = "24h")]
    grace: Duration,
    /// Take a writer or collector on another host for dead after this much silence; for a writer, --grace if longer
    #[arg(long, value_name = "AGE", value_parser = parse_duration, default_value = "15m")]
    pin_timeout: Duration,
    /// Report what would be freed, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

/// Check records, trees and chunks, rebuild lost indexes, and name what is hurt
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs verify --read-data --repair-from s3://backup/facetfs")]
pub(super) struct Verify {
    /// Also read and rehash every chunk
    #[arg(long)]
    read_data: bool,
    /// Scrub this host's cache; the store is then checked only if another flag asks for that
    #[arg(long)]
    cache: bool,
    /// Fetch missing and damaged chunks from this store; implies --read-data
    #[arg(long, value_name = "URL")]
    repair_from: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// Show the logical, stored and exclusive size of each repo, stream and project
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs du --json")]
pub(super) struct Du {
    #[command(flatten)]
    format: Format,
}

impl Gc {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let Self { grace, pin_timeout, dry_run, format } = self;
        let report = gc::collect(context.host()?, facets::ALL, &GcOptions { grace, pin_timeout, dry_run })?;
        let packs = |count: usize, bytes: u64| format!("{} in {count} packs", format_size(bytes));
        let [freed, condemned, repacked] = if dry_run {
            ["would free", "would condemn", "would repack"]
        } else {
            ["freed", "condemned", "repacked"]
        };
        let fields = [
            (freed, packs(report.deleted_packs, report.freed_bytes)),
            (
                condemned,
                packs(report.condemned_packs, report.condemned_bytes) + ", for a run after the grace period",
            ),
            (repacked, packs(report.repacked_packs, report.repacked_bytes)),
            ("live", format_size(report.live_bytes)),
            ("abandoned pins", report.revoked_pins.to_string()),
            ("diamonds cleaned", report.cleaned.to_string()),
            ("indexes replaced", report.replaced_indexes.to_string()),
        ];
        format.show(&report, &fields)
    }
}

impl Verify {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let Self { read_data, cache, repair_from, format } = self;
        let repair_from = repair_from.map(|url| context.open_store(url.parse::<StoreUrl>()?)).transpose()?;
        let read_data = read_data || repair_from.is_some();
        let (mut json, mut fields, mut problems) = (serde_json::Map::new(), Vec::new(), Vec::new());
        if cache {
            let scrubbed = Cache::scrub(&Host::open_or_assume(&context.settings)?.0.cas.cache_dir());
            fields.push((
                "cache",
                format!("{} entries checked, {} damaged and removed", scrubbed.checked, scrubbed.removed),
            ));
            json.insert("cache".into(), serde_json::json!(scrubbed));
        }
        if read_data || !cache {
            let report = gc::verify(context.host()?, facets::ALL, &VerifyOptions { read_data, repair_from })?;
            let depth = if read_data { "read and rehashed" } else { "present" };
            fields.extend([
                (
                    "checked",
                    format!(
                        "{} records, {} snapshots, {} chunks in {} packs ({depth})",
                        report.records, report.snapshots, report.chunks, report.packs
                    ),
                ),
                (
                    "mended",
                    format!(
                        "{} packs indexed again, {} chunks repaired",
                        report.reindexed_packs, report.repaired_chunks
                    ),
                ),
                ("damaged packs", output::joined(&report.damaged_packs)),
                ("problems", report.problems.len().to_string()),
            ]);
            json.extend(serde_json::json!(report).as_object().cloned().unwrap_or_default());
            problems = report.problems;
        }
        format.show(&json, &fields)?;
        if problems.is_empty() {
            return Ok(());
        }
        problems.iter().for_each(|problem| {
            output::note(format_args!(
                "hurt: {}: {}: {}",
                problem.id,
                or_dash(problem.path.as_ref()),
                problem.cause
            ))
        });
        Err(Error::corrupt(format!("the store is damaged in {} places", problems.len()))
            .hint("upload the same files again, pass --repair-from, or delete what is hurt"))
    }
}

impl Du {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        self.format.list(
            ["NAME", "LOGICAL", "STORED", "EXCLUSIVE"],
            gc::usage(context.host()?, facets::ALL)?,
            |usage| {
                [
                    match usage.host.as_ref().zip(usage.held_since) {
                        Some((host, since)) => {
                            format!("{} (unsealed on {host} since {})", usage.id, format_time(since))
                        }
                        None => usage.id.clone(),
                    },
                    format_size(usage.logical_bytes),
                    format_size(usage.stored_bytes),
                    format_size(usage.exclusive_bytes),
                ]
            },
        )
    }
}
