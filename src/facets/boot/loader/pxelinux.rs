//! PXELINUX configs, which U-Boot reads too. Their paths start where `pxelinux.cfg` is.

use super::syntax::{Action, LOCAL_DISK, Loader, MENU_SECONDS};
use crate::facets::boot::machine::Who;
use crate::facets::boot::place::OBJECTS;

pub(super) struct Pxelinux;

impl Pxelinux {
    fn entry(&self, label: &str, action: &Action) -> String {
        let commands = match action {
            Action::Linux(images, cmdline) => {
                let mut lines = vec![format!("LINUX {OBJECTS}/{}", images.kernel)];
                lines.extend(images.device_tree.map(|tree| format!("FDT {OBJECTS}/{tree}")));
                // PXELINUX loads what the first `initrd=` names, even inside another parameter.
                let initrds: Vec<_> = images.initrds.iter().map(|it| format!("{OBJECTS}/{it}")).collect();
                let mut words =
                    Vec::from_iter((!initrds.is_empty()).then(|| format!("initrd={}", initrds.join(","))));
                words.extend((!cmdline.is_empty()).then(|| cmdline.to_string()));
                lines.extend((!words.is_empty()).then(|| format!("APPEND {}", words.join(" "))));
                lines.join("\n  ")
            }
            Action::Own { digest, .. } => format!("CONFIG {OBJECTS}/{digest}"),
            Action::Menu => format!("CONFIG {}", self.menu_path()),
            Action::LocalDisk => "LOCALBOOT 0".into(),
        };
        format!("LABEL {label}\n  {commands}\n")
    }
}

impl Loader for Pxelinux {
    fn item(&self) -> &'static str {
        "pxelinux.cfg"
    }

    fn machine_path(&self, who: &Who) -> String {
        match who {
            Who::Default => "pxelinux.cfg/default".into(),
            Who::Mac(_) => format!("pxelinux.cfg/01-{}", who.file_name()),
        }
    }

    fn menu_path(&self) -> &'static str {
        "pxelinux.cfg/menu"
    }

    fn entry_paths(&self) -> &'static [&'static str] {
        &["pxelinux.cfg/default"]
    }

    fn config(&self, action: &Action, _: usize) -> String {
        format!("DEFAULT boot\nPROMPT 0\n{}", self.entry("boot", action))
    }

    /// A numbered list and a prompt, which need no module beside `pxelinux.0`.
    fn menu(&self, entries: &[(String, Action)]) -> String {
        let (mut list, mut labels) = (format!("SAY 0  {LOCAL_DISK}\n"), self.entry("0", &Action::LocalDisk));
        for (number, (title, action)) in (1..).zip(entries) {
            list += &format!("SAY {number}  {title}\n");
            labels += &self.entry(&format!("{number}"), action);
        }
        format!("DEFAULT 0\nPROMPT 1\nTIMEOUT {MENU_SECONDS}0\n{list}{labels}")
    }

    fn dispatcher(&self, _: &str) -> Option<String> {
        None
    }
}
