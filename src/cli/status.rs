use clap::Args;
use serde_json::json;

use super::context::Context;
use super::output::{Format, joined, or_dash};
use crate::Result;
use crate::base::text::{show_path, to_text};
use crate::base::units::{format_size, format_time};
use crate::fs::daemon::control::Client;
use crate::fs::daemon::point;
use crate::fs::daemon::protocol::Request;
use crate::fs::daemon::stats::{Attached, Stats};
use crate::storage::cas::Cache;
use crate::storage::host::Host;

/// Show the store, this host's cache, and what each of its mounts is doing
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs status --json")]
pub(super) struct Status {
    #[command(flatten)]
    format: Format,
}

impl Status {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        // In an outage the mounts matter most, so they are shown before the error is.
        let (host, outage) = Host::open_or_assume(&context.settings)?;
        let (url, format, cache_bytes) =
            (host.store.url().to_string(), host.store.format(), Cache::measure(&host.cas.cache_dir()));
        let mut mounts: Vec<Stats> = Client::all_of(format.id)
            .into_iter()
            .filter_map(|client| client.call(&Request::Stats).ok())
            .collect();
        mounts.sort_by(|a, b| a.path.cmp(&b.path));
        let state = if outage.is_some() { "unreachable" } else { "reachable" };
        let mut fields = vec![
            ("store", format!("{url} ({state})")),
            ("id", format.id.to_string()),
            ("format", format.format.to_string()),
            ("state directory", show_path(host.state_dir())),
            ("cache", format_size(cache_bytes)),
        ];
        if mounts.is_empty() {
            fields.push(("mounts", "none".into()));
        }
        mounts.iter().for_each(|mount| fields.extend(mount_fields(mount)));
        let stopped: Vec<_> =
            point::stopped(&host).iter().map(|point| to_text(point.as_os_str().as_encoded_bytes())).collect();
        fields.extend(stopped.iter().map(|point| {
            ("stopped mount", format!("{point} (dead, or has unsealed splits: run `facetfs mount` on it)"))
        }));
        let state_dir = to_text(host.state_dir().as_os_str().as_encoded_bytes());
        let status = json!({
            "store": url, "id": format.id, "state": state, "format": format.format, "state_dir": state_dir,
            "cache_used_bytes": cache_bytes, "mounts": mounts, "stopped_mounts": stopped,
        });
        self.format.show(&status, &fields)?;
        outage.map_or(Ok(()), Err)
    }
}

fn mount_fields(mount: &Stats) -> Vec<(&'static str, String)> {
    let access = if mount.read_only { "read-only" } else { "read-write" };
    let hit_rate = or_dash(mount.cache_hit_rate.map(|rate| format!("{:.1}%", rate * 100.0)));

    let attached = mount.attached.as_ref().map(|Attached { path, image_off_reason }| {
        let how =
            image_off_reason.as_ref().map_or("as an image".into(), |why| format!("through FUSE: {why}"));
        ("  attached", format!("{path}, {how}"))
    });
    let mut fields = vec![
        ("", String::new()),
        ("mount", format!("{} ({access}, process {})", mount.path, mount.pid)),
        ("  version", or_dash(mount.version.as_ref())),
        (
            "  cache",
            format!(
                "{} of {}, hit rate {hit_rate}",
                format_size(mount.cache_used_bytes),
                format_size(mount.cache_limit_bytes)
            ),
        ),
        (
            "  passthrough",
            mount.passthrough_off_reason.as_ref().map_or("on".into(), |why| format!("off: {why}")),
        ),
        (
            "  pins",
            joined(&mount.pins)
                + &mount.pin_error.as_ref().map(|why| format!(" (behind: {why})")).unwrap_or_default(),
        ),
        ("  unsealed splits", joined(&mount.unsealed_splits)),
        (
            "  waiting to upload",
            format!("{} in {} files", format_size(mount.waiting_bytes), mount.waiting_files),
        ),
        (
            "  last error",
            or_dash(
                mount
                    .last_error
                    .as_ref()
                    .map(|error| format!("{} {}", format_time(error.time), error.message)),
            ),
        ),
        ("  log", or_dash(mount.log.as_ref())),
    ];
    fields.extend(attached);
    fields
}
