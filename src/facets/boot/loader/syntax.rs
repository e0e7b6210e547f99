//! What every loader is asked to say.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::facets::boot::cmdline::Cmdline;
use crate::facets::boot::images::Images;
use crate::facets::boot::machine::Who;
use crate::storage::cas::Digest;

/// How long a menu waits before it boots the local disk.
pub(super) const MENU_SECONDS: u32 = 30;
pub(super) const LOCAL_DISK: &str = "Boot from the local disk";

pub(in crate::facets::boot) enum Action {
    Linux(Images, Cmdline),
    /// Goes on with a triplet's own config.
    Own {
        path: String,
        digest: Digest,
    },
    Menu,
    LocalDisk,
}

/// Paths are from the top of the boot tree.
pub(in crate::facets::boot) trait Loader: Sync {
    /// The name of its config among a triplet's items.
    fn item(&self) -> &'static str;

    fn machine_path(&self, who: &Who) -> String;

    fn menu_path(&self) -> &'static str;

    /// Where it starts reading if it finds no file for its machine. The first is the usual one.
    fn entry_paths(&self) -> &'static [&'static str];

    /// A config that does `action` at once, for a file that is `depth` directories down.
    fn config(&self, action: &Action, depth: usize) -> String;

    /// The titles have passed through [`Self::plain`].
    fn menu(&self, entries: &[(String, Action)]) -> String;

    /// A config that goes on with the machine's own file, or else with `fallback`. `None` if the loader
    /// looks for that file by itself.
    fn dispatcher(&self, fallback: &str) -> Option<String>;

    /// A name as a URL has it, which is text in every loader's syntax.
    fn plain(&self, name: &str) -> String {
        const ESCAPED: &AsciiSet =
            &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'+');
        utf8_percent_encode(name, ESCAPED).to_string()
    }
}
