//! iPXE scripts. Their paths are relative, so they work over both TFTP and HTTP.

use super::syntax::{Action, LOCAL_DISK, Loader, MENU_SECONDS};
use crate::facets::boot::machine::Who;
use crate::facets::boot::place::OBJECTS;

pub(super) const SCRIPT: &str = "boot.ipxe";

pub(super) struct Ipxe;

impl Ipxe {
    fn commands(&self, action: &Action, depth: usize) -> String {
        let top = "../".repeat(depth);
        let (images, cmdline) = match action {
            Action::Linux(images, cmdline) => (images, cmdline),
            Action::Own { path, .. } => return format!("chain {top}{}\n", self.plain(path)),
            Action::Menu => return format!("chain {top}{}\n", self.menu_path()),
            // UEFI firmware tries its next device only after a failure.
            Action::LocalDisk => return "exit 1\n".into(),
        };
        let (mut kernel, mut more) =
            (format!("kernel --name kernel {top}{OBJECTS}/{}", images.kernel), String::new());
        for (number, initrd) in (1..).zip(&images.initrds) {
            let name = if number == 1 { "initrd".into() } else { format!("initrd{number}") };
            // Under UEFI, a kernel before 5.8 finds an initrd only by this name.
            kernel += &format!(" initrd={name}");
            more += &format!("initrd --name {name} {top}{OBJECTS}/{initrd}\n");
        }
        more.extend(images.device_tree.map(|tree| format!("fdt {top}{OBJECTS}/{tree}\n")));
        let space = if cmdline.is_empty() { "" } else { " " };
        format!("{kernel}{space}{}\n{more}boot\n", &**cmdline)
    }
}

impl Loader for Ipxe {
    fn item(&self) -> &'static str {
        SCRIPT
    }

    fn machine_path(&self, who: &Who) -> String {
        format!("ipxe/{}.ipxe", who.file_name())
    }

    fn menu_path(&self) -> &'static str {
        "ipxe/menu.ipxe"
    }

    fn entry_paths(&self) -> &'static [&'static str] {
        &[SCRIPT]
    }

    fn config(&self, action: &Action, depth: usize) -> String {
        format!("#!ipxe\n{}", self.commands(action, depth))
    }

    fn menu(&self, entries: &[(String, Action)]) -> String {
        let (mut items, mut targets) = (String::new(), String::new());
        for (number, (title, action)) in (1..).zip(entries) {
            items += &format!("item entry{number} {title}\n");
            targets += &format!(":entry{number}\n{}exit 1\n", self.commands(action, 1));
        }
        format!(
            "#!ipxe\nmenu\nitem local {LOCAL_DISK}\n{items}\
             choose --timeout {MENU_SECONDS}000 entry && goto ${{entry}} ||\n:local\nexit 1\n{targets}"
        )
    }

    /// Only a file that cannot be fetched leads to the fallback, and not one that fails to boot.
    fn dispatcher(&self, fallback: &str) -> Option<String> {
        Some(format!(
            "#!ipxe\nimgfetch --name machine ipxe/${{netX/mac:hexhyp}}.ipxe || imgfetch --name machine {fallback}\n\
             imgexec machine\n"
        ))
    }
}
