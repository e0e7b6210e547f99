//! Checks whether this host, and this user, can use the store and mount it.

use std::fs::File;
use std::time::Duration;

use serde::Serialize;

use super::nfs::NfsMount;
use crate::base::files::spare_bytes;
use crate::base::id::Token;
use crate::base::text::show_path;
use crate::base::units::{format_size, now};
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::storage::store::{Store, StoreUrl, TEMPORARY_DIR, prove_conditional_writes};
use crate::{Error, ErrorKind, Result};

/// Object stores give times in whole seconds, so less cannot be told from none.
const MAX_SKEW: Duration = Duration::from_secs(2);
const LOW_SPACE_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    Ok,
    /// Something that only some uses need.
    Warning,
    Failed,
}

#[derive(Serialize)]
pub(crate) struct Check {
    pub(crate) id: &'static str,
    pub(crate) state: Verdict,
    pub(crate) detail: String,
    pub(crate) fix: Option<String>,
}

fn check(id: &'static str, if_bad: Verdict, result: Result<String>) -> Check {
    match result {
        Ok(detail) => Check { id, state: Verdict::Ok, detail, fix: None },
        Err(error) => {
            Check { id, state: if_bad, detail: error.to_string(), fix: error.next_step().map(str::to_owned) }
        }
    }
}

pub(crate) fn examine(settings: &Settings) -> Vec<Check> {
    let mut checks = vec![
        check("fuse", Verdict::Failed, fuse_access()),
        check("user_allow_other", Verdict::Warning, allow_other()),
    ];
    let host = Host::open(settings);
    checks.push(check("store_read", Verdict::Failed, host.clone().and_then(|host| readable(&host.store))));
    if let Ok(host) = host {
        checks.push(check("state_dir", Verdict::Warning, state_space(&host)));
        checks.extend(write_checks(&host.store));
        checks.extend(nfs_checks(&host.store));
    }
    checks
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn fuse_access() -> Result<String> {
    File::options().read(true).write(true).open("/dev/fuse").map_err(|cause| {
        let fix = match cause.kind() {
            std::io::ErrorKind::PermissionDenied => {
                "as root, run `chmod 666 /dev/fuse`, which is its usual mode"
            }
            _ => "as root, run `modprobe fuse`; give a container `--device /dev/fuse --cap-add SYS_ADMIN`",
        };
        Error::io("open", "/dev/fuse".as_ref(), cause).hint(fix)
    })?;
    let privileged = rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN));
    if privileged {
        return Ok("/dev/fuse opens, and this user may mount".into());
    }
    let helper = std::process::Command::new("fusermount3").arg("--version").output();
    helper
        .map(|_| "/dev/fuse opens, and fusermount3 is there".into())
        .map_err(|cause| Error::io("run", "fusermount3".as_ref(), cause).hint("install the fuse3 package"))
}

fn allow_other() -> Result<String> {
    let settings = std::fs::read_to_string("/etc/fuse.conf").unwrap_or_default();
    if is_root() || settings.lines().any(|line| line.trim() == "user_allow_other") {
        return Ok("this user may pass --allow-other".into());
    }
    Err(Error::other("only root may pass --allow-other")
        .hint("if other users must read your mounts, add the line user_allow_other to /etc/fuse.conf"))
}

fn readable(store: &Store) -> Result<String> {
    store.objects().children("repos").map(|_| format!("{} can be read and listed", store.url()))
}

fn state_space(host: &Host) -> Result<String> {
    let spare = spare_bytes(host.state_dir()).unwrap_or(0);
    let detail = format!("{} has {} for staging and cache", show_path(host.state_dir()), format_size(spare));
    if spare >= LOW_SPACE_BYTES {
        Ok(detail)
    } else {
        Err(Error::other(detail).hint("free some space, or pass a --state-dir on a larger disk"))
    }
}

/// No trial can stand in for these: one host always sees its own writes and locks.
fn nfs_checks(store: &Store) -> Vec<Check> {
    let StoreUrl::Directory(dir) = store.url() else { return Vec::new() };
    let Some(mount) = NfsMount::holding(dir) else { return Vec::new() };
    vec![
        check("nfs_locks", Verdict::Failed, mount.locks()),
        check("nfs_lookup_cache", Verdict::Failed, mount.lookup_cache()),
        check("nfs_directory_cache", Verdict::Failed, mount.directory_cache()),
    ]
}

fn write_checks(store: &Store) -> Vec<Check> {
    let key = format!("{TEMPORARY_DIR}/{}", Token::random());
    let (before, written) = (now(), store.put_immutable(&key, &["probe".into()]));
    let after = now();
    if let Err(error) = written {
        let if_bad = if error.kind() == ErrorKind::Denied { Verdict::Warning } else { Verdict::Failed };
        return vec![check("store_write", if_bad, Err(error.context("this user can only read")))];
    }
    let skew = store.objects().list(TEMPORARY_DIR).and_then(|listed| {
        let stamped = listed
            .iter()
            .find(|object| object.key == key)
            .ok_or_else(|| Error::other("a new object is missing from a listing"))?
            .modified;
        let (skew, way) =
            if stamped < before { (before - stamped, "ahead of") } else { (stamped - after, "behind") };
        match skew.to_std().unwrap_or_default() {
            skew if skew <= MAX_SKEW => Ok("this host's clock agrees with the store's".into()),
            skew => Err(Error::other(format!(
                "this host's clock is {} s {way} the store's, and upload times decide conflicts",
                skew.as_secs()
            ))
            .hint("keep the clock in step: `timedatectl set-ntp true`")),
        }
    });
    let deleted = store
        .objects()
        .delete(&key)
        .map_err(|error| error.context("`gc` and `diamond clean` cannot run as this user"));
    vec![
        check("store_write", Verdict::Ok, Ok("objects can be written".into())),
        check(
            "conditional_writes",
            Verdict::Failed,
            prove_conditional_writes(store.objects()).map(|()| "stale writes are refused".into()),
        ),
        check("store_delete", Verdict::Warning, deleted.map(|()| "objects can be deleted".into())),
        check("clock", Verdict::Warning, skew),
    ]
}
