//! `mount.facetfs`: under that name, the binary takes the arguments that `mount(8)` gives a helper.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::output;
use crate::base::input::read_text;
use crate::base::text::show_path;
use crate::{Error, Result};

/// The file of credentials that the systemd units read too.
const DEFAULT_ENV_FILE: &str = "/etc/facetfs/env";
const WITH_VALUE: [&str; 10] = [
    "retry_for",
    "limit_upload",
    "limit_download",
    "subdir",
    "pin",
    "cache_size",
    "state_dir",
    "metrics",
    "writers",
    "database",
];
/// These concern only `mount(8)`, or ask for what every facetfs mount does or never does.
const WITHOUT_EFFECT: &str = "defaults auto noauto _netdev nofail user users nouser owner group comment async \
    default_permissions atime noatime diratime nodiratime relatime norelatime strictatime \
    nostrictatime lazytime nolazytime iversion noiversion mand nomand silent loud";

/// Mount a facetfs store for mount(8) and fstab
#[derive(Parser)]
#[command(
    name = "mount.facetfs",
    after_help = "Example, in /etc/fstab:\n  /srv/store /srv/tftp facetfs ro,allow_other,subdir=boot,pin=boot,_netdev 0 0"
)]
pub(super) struct Helper {
    /// The store
    store: OsString,
    /// The mount point
    dir: PathBuf,
    /// ro, rw, noexec, dev, suid, allow_other, subdir=, pin=, cache_size=, state_dir=, metrics=, writers=, database=, retry_for=, limit_upload=, limit_download=, env_file=, and the standard ones
    #[arg(short, value_delimiter = ',')]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and do not mount
    #[arg(short)]
    fake: bool,
    /// Accepted and ignored
    #[arg(short = 'n', short_alias = 'v', action = clap::ArgAction::Count)]
    ignored: u8,
    /// Accepted and ignored
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
}

/// The arguments as `facetfs` takes them. Call it before any thread starts: it may set variables.
pub(super) fn translate(arguments: Vec<OsString>) -> Result<Vec<OsString>> {
    let program = arguments.first().and_then(|program| Path::new(program).file_name()?.to_str());
    if !matches!(program, Some("mount.facetfs" | "mount.fuse.facetfs")) {
        return Ok(arguments);
    }
    let helper: Helper = super::usage::parse(&arguments)?;
    let (mut flags, mut read_only, mut no_exec) = (Vec::new(), false, false);
    let (mut dev, mut suid) = (false, false);
    let mut env_file = Some(PathBuf::from(DEFAULT_ENV_FILE)).filter(|file| std::fs::File::open(file).is_ok());
    for option in &helper.options {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match &*name.replace('-', "_") {
            "ro" | "rw" => read_only = name == "ro",
            "noexec" | "exec" => no_exec = name == "noexec",
            "dev" | "nodev" => dev = name == "dev",
            "suid" | "nosuid" => suid = name == "suid",
            "allow_other" => {
                flags.extend((!flags.contains(&"--allow-other".into())).then(|| "--allow-other".to_owned()))
            }
            "env_file" => env_file = Some(value.into()),
            "sync" | "dirsync" => output::warn(format_args!(
                "the option {name} has no effect: only fsync and seal make data durable"
            )),
            "remount" => {
                return Err(Error::bad_input("a facetfs mount cannot be remounted")
                    .hint("unmount it, and mount it again"));
            }
            known if WITH_VALUE.contains(&known) => {
                flags.push(format!("--{}={value}", known.replace('_', "-")))
            }
            other
                if helper.sloppy
                    || other.is_empty()
                    || other.starts_with(['x', 'X']) && other[1..].starts_with('_') => {}
            other if WITHOUT_EFFECT.split_whitespace().any(|known| known == other) => {}
            _ => {
                return Err(Error::bad_input(format!("there is no mount option {name:?}"))
                    .hint("see `man mount.facetfs`"));
            }
        }
    }
    if (dev || suid) && !rustix::process::geteuid().is_root() {
        output::warn("the options dev and suid have no effect: only root may use them");
        (dev, suid) = (false, false);
    }
    flags.extend(
        [(read_only, "--read-only"), (no_exec, "--no-exec"), (dev, "--dev"), (suid, "--suid")]
            .into_iter()
            .filter(|(on, _)| *on)
            .map(|(_, flag)| flag.into()),
    );
    env_file.as_deref().map_or(Ok(()), load_variables)?;
    if helper.fake {
        std::process::exit(0);
    }
    let words = ["facetfs".into(), "mount".into()].into_iter().chain(flags).map(OsString::from);
    Ok(words.chain(["--store".into(), helper.store, "--".into(), helper.dir.into()]).collect())
}

/// `NAME=VALUE` lines, as in a systemd `EnvironmentFile`. No error shows a value.
fn load_variables(file: &Path) -> Result<()> {
    for (number, line) in (1..).zip(read_text(file)?.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        let pair = line.split_once('=').filter(|(name, _)| !name.is_empty() && !line.contains('\0'));
        let (name, value) = pair.ok_or_else(|| {
            Error::bad_input(format!("{}, line {number}: it is not NAME=VALUE", show_path(file)))
        })?;
        let value = value.trim();
        let unquoted =
            ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
        // SAFETY: no other thread has started yet.
        unsafe { std::env::set_var(name.trim(), unquoted.unwrap_or(value)) };
    }
    Ok(())
}
