//! GRUB configs. Their paths start at the top of the server that GRUB came from.

use super::syntax::{Action, LOCAL_DISK, Loader, MENU_SECONDS};
use crate::facets::boot::machine::Who;
use crate::facets::boot::place::OBJECTS;

/// UEFI firmware tries its next device only after a failure, which Debian 12's `exit` cannot report. So GRUB
/// starts the disk's loader itself. That looks for its own files on `root`.
const CHAIN_TO_DISK: &str = r#"for loader in (*)/efi/*/shim*64.efi (*)/efi/*/grub*64.efi (*)/efi/boot/bootx64.efi (*)/efi/boot/bootaa64.efi; do
    if [ -f "$loader" ]; then
      regexp -s root '^\(([^)]*)\)' "$loader"
      if chainloader "$loader"; then boot; fi
    fi
  done
  exit 1"#;

pub(super) struct Grub;

/// The kernel's parameters, each as one word in GRUB's quotes. GRUB puts double quotes around a word that
/// has a space, which the kernel reads as it does `name="a b"`.
fn quoted_words(cmdline: &str) -> String {
    let mut in_quotes = false;
    let parameters = cmdline.split(|c: char| {
        in_quotes ^= c == '"';
        c == ' ' && !in_quotes
    });
    let quoted = |parameter: &str| format!(" '{}'", parameter.replace('"', "").replace('\'', r"'\''"));
    parameters.filter(|parameter| !parameter.is_empty()).map(quoted).collect()
}

impl Grub {
    fn entry(&self, title: &str, action: &Action) -> String {
        let commands = match action {
            Action::Linux(images, cmdline) => {
                let mut lines = vec![format!("linux /{OBJECTS}/{}{}", images.kernel, quoted_words(cmdline))];
                lines.extend(images.device_tree.map(|tree| format!("devicetree /{OBJECTS}/{tree}")));
                let initrds: String = images.initrds.iter().map(|it| format!(" /{OBJECTS}/{it}")).collect();
                lines.extend((!initrds.is_empty()).then(|| format!("initrd{initrds}")));
                lines.join("\n  ")
            }
            Action::Own { digest, .. } => format!("configfile /{OBJECTS}/{digest}"),
            Action::Menu => format!("configfile /{}", self.menu_path()),
            Action::LocalDisk => CHAIN_TO_DISK.into(),
        };
        format!("menuentry '{title}' {{\n  {commands}\n}}\n")
    }
}

impl Loader for Grub {
    fn item(&self) -> &'static str {
        "grub.cfg"
    }

    fn machine_path(&self, who: &Who) -> String {
        match who {
            Who::Default => "grub/grub.cfg-default".into(),
            Who::Mac(_) => format!("grub/grub.cfg-01-{}", who.file_name()),
        }
    }

    fn menu_path(&self) -> &'static str {
        "grub/menu.cfg"
    }

    /// A signed GRUB has its directory built in.
    fn entry_paths(&self) -> &'static [&'static str] {
        &["grub/grub.cfg", "debian-installer/amd64/grub/grub.cfg", "debian-installer/arm64/grub/grub.cfg"]
    }

    fn config(&self, action: &Action, _: usize) -> String {
        format!("set default=0\nset timeout=0\n{}", self.entry("Boot", action))
    }

    fn menu(&self, entries: &[(String, Action)]) -> String {
        let entries: String = entries.iter().map(|(title, action)| self.entry(title, action)).collect();
        let local = self.entry(LOCAL_DISK, &Action::LocalDisk);
        format!("set default=0\nset timeout={MENU_SECONDS}\n{local}{entries}")
    }

    /// GRUB cannot test for a file on a server, but `configfile` returns if there is none.
    fn dispatcher(&self, fallback: &str) -> Option<String> {
        Some(format!(
            "regexp -s 1:m1 -s 2:m2 -s 3:m3 -s 4:m4 -s 5:m5 -s 6:m6 '(..):(..):(..):(..):(..):(..)' \"$net_default_mac\"\n\
             configfile \"/grub/grub.cfg-01-$m1-$m2-$m3-$m4-$m5-$m6\"\n\
             source /{fallback}\n"
        ))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn nothing_in_a_command_line_is_syntax() {
        assert_eq!(
            super::quoted_words(r#"ds=nocloud;s=$x a="b c" it's {}"#),
            r" 'ds=nocloud;s=$x' 'a=b c' 'it'\''s' '{}'"
        );
    }
}
