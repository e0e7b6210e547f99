//! Man pages and the command reference, both generated from the definitions that parse the arguments.

use std::fmt::Write;
use std::path::PathBuf;

use clap::{Arg, Args, Command, CommandFactory};

use super::{fstab, output};
use crate::Result;
use crate::base::error::IoContext;

/// Print the command reference as Markdown, or write man pages
#[derive(Args)]
pub(super) struct Manual {
    /// Write man pages into this directory
    #[arg(long, value_name = "DIR")]
    man: Option<PathBuf>,
}

impl Manual {
    pub(super) fn run(self, root: Command) -> Result<()> {
        let mut root = root.disable_help_subcommand(true);
        if let Some(dir) = self.man {
            std::fs::create_dir_all(&dir).at("create", &dir)?;
            clap_mangen::Man::new(fstab::Helper::command())
                .section("8")
                .generate_to(&dir)
                .at("write in", &dir)?;
            return clap_mangen::generate_to(root, &dir).at("write in", &dir);
        }
        root.build();
        let mut text =
            "# Commands\n\n`make docs` generates this page from the program's own definitions.\n".to_owned();
        describe(&mut root, true, &mut text);
        output::write(text.as_bytes())
    }
}

fn describe(command: &mut Command, is_root: bool, text: &mut String) {
    let (name, usage) =
        (command.get_bin_name().unwrap_or("facetfs").to_owned(), command.render_usage().to_string());
    let about = command.get_about().map(ToString::to_string).unwrap_or_default();
    let _ = write!(
        text,
        "\n## {name}\n\n{about}.\n\n```text\n{usage}\n\n{}\n```\n",
        command.get_after_help().map(ToString::to_string).unwrap_or_default()
    );
    let shown = |arg: &&Arg| {
        !arg.is_hide_set()
            && !["help", "version"].contains(&arg.get_id().as_str())
            && (is_root || !arg.is_global_set())
    };
    let rows: String = command.get_arguments().filter(shown).map(row).collect();
    if !rows.is_empty() {
        let _ = write!(text, "\n| Argument | Meaning |\n|---|---|\n{rows}");
    }
    command
        .get_subcommands_mut()
        .filter(|below| !below.is_hide_set())
        .for_each(|below| describe(below, false, text));
}

fn row(arg: &Arg) -> String {
    let aliases = arg.get_visible_aliases().into_iter().flatten().map(|alias| format!(", `--{alias}`"));
    let spellings: String =
        arg.get_short().map(|short| format!(", `-{short}`")).into_iter().chain(aliases).collect();
    let default = arg.get_default_values().first().filter(|_| arg.get_action().takes_values());
    let default = default.map(|value| format!(" [default: {}]", value.display())).unwrap_or_default();
    format!(
        "| `{arg}`{spellings} | {}{default} |\n",
        arg.get_help().map(ToString::to_string).unwrap_or_default().replace('|', "\\|")
    )
}
