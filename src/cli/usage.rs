//! Parses the command line, and reports what is wrong with it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::{ArgMatches, Command, Parser};

use super::output;
use crate::base::text::show;
use crate::{Error, ErrorKind, Result};

/// Ends the process after help, or after a usage error.
pub(super) fn parse<P: Parser>(arguments: &[OsString]) -> Result<P> {
    let mut command = P::command();
    let matches =
        command.try_get_matches_from_mut(arguments).unwrap_or_else(|error| exit::<P>(error, arguments));
    refuse_dashes(&command, &matches)?;
    Ok(P::from_arg_matches(&matches).unwrap_or_else(|error| exit::<P>(error, arguments)))
}

/// clap quotes arguments as they are, so it is asked again about their escaped forms.
fn exit<P: Parser>(error: clap::Error, arguments: &[OsString]) -> ! {
    let escaped = arguments.iter().map(|argument| show(argument.as_bytes()));
    let again = P::try_parse_from(escaped).err().filter(|again| again.kind() == error.kind());
    match again {
        Some(help) if !help.use_stderr() => help.exit(),
        again => output::note(again.unwrap_or(error).render().to_string().trim_end()),
    }
    std::process::exit(ErrorKind::BadInput.exit_code().into())
}

/// Whoever gives `-` for a directory or a store means a pipe, and would get a directory of that name.
fn refuse_dashes(command: &Command, matches: &ArgMatches) -> Result<()> {
    for argument in command.get_arguments() {
        let mut kinds = argument.get_value_names().into_iter().flatten();
        let Some(kind) = kinds.find(|kind| *kind == "DIR" || *kind == "URL") else { continue };
        let values = matches.try_get_raw(argument.get_id().as_str()).ok().flatten();
        if values.into_iter().flatten().any(|value| value == "-") {
            let name = argument.get_long().map_or(kind.to_string(), |long| format!("--{long}"));
            return Err(Error::bad_input(format!("{name} cannot be standard input or output"))
                .hint("write ./- for that name; `bundle export` and `bundle upload --tar` work with pipes"));
        }
    }
    let below =
        matches.subcommand().and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    below.map_or(Ok(()), |(command, matches)| refuse_dashes(command, matches))
}
