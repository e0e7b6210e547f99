//! The iPXE script of a triplet. It names files by digest, so a client that has read it gets one
//! version's kernel and initrd, whatever is switched meanwhile.

use super::served::{Files, object_link};
use crate::base::input::decode_text;
use crate::storage::cas::{Content, Reader};
use crate::{Error, Result};

pub(super) const SCRIPT: &str = "boot.ipxe";
const MAX_CMDLINE_BYTES: u64 = 16 << 10;
/// The items that are kernels, best first, each with the initrd that goes with it.
const KERNELS: [(&str, &str); 3] =
    [("boot-kernel", "boot-initrd"), ("di-kernel", "di-initrd"), ("kernel", "initrd")];

/// `None` for a triplet that has no kernel, or has a script of its own.
pub(super) fn script(items: &Files, reader: &Reader) -> Result<Option<String>> {
    let pair = KERNELS.iter().find_map(|(kernel, initrd)| Some((items.get(*kernel)?, items.get(*initrd))));
    let Some((kernel, initrd)) = pair.filter(|_| !items.contains_key(SCRIPT)) else { return Ok(None) };
    let mut words = vec![object_link(kernel.digest)];
    // Under UEFI, a kernel before 5.8 finds its initrd only by this name.
    words.extend(initrd.map(|_| "initrd=initrd".to_owned()));
    if let Some(cmdline) = items.get("cmdline") {
        words.extend(arguments(cmdline, reader).map_err(|error| error.context("item cmdline"))?);
    }
    let initrd = initrd.map(|initrd| format!("initrd --name initrd {}\n", object_link(initrd.digest)));
    Ok(Some(format!(
        "#!ipxe\nkernel --name kernel {}\n{}boot\n",
        words.join(" "),
        initrd.unwrap_or_default()
    )))
}

fn arguments(cmdline: &Content, reader: &Reader) -> Result<Vec<String>> {
    if cmdline.size > MAX_CMDLINE_BYTES {
        return Err(Error::bad_input("it is larger than the limit of 16 KiB"));
    }
    let text = decode_text(&reader.read_all(cmdline)?)?;
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let argument = |word: &str| {
        // iPXE has no quoting, so these would end the command or swallow the next.
        let is_syntax = matches!(word, ";" | "&&" | "||") || word.starts_with('#') || word.ends_with('\\');
        if is_syntax || word.contains(char::is_control) {
            return Err(Error::bad_input(format!("iPXE would not pass {word:?} to the kernel"))
                .hint("take it out, or give the triplet a boot.ipxe of its own"));
        }
        Ok(word.to_owned())
    };
    lines.flat_map(str::split_whitespace).map(argument).collect()
}
