//! Standard output carries the result alone, and standard error all else. A closed pipe is no error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use clap::Args;
use serde::Serialize;

use super::table::{Table, terminal_width};
use crate::base::text::{show, show_lines, to_text};
use crate::{Error, Result};

/// A longer listing takes its column widths from this many rows, and then streams.
const ROWS_FOR_WIDTHS: usize = 2000;

#[derive(Args, Clone, Copy)]
pub(super) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
    /// The headings of the columns whose ids a narrow terminal may shorten.
    #[arg(skip)]
    ids: &'static [&'static str],
}

pub(super) fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::other(format!("cannot write to standard output: {cause}")))
        }
        _ => Ok(()),
    }
}

/// Standard output for a log. A pipe or a file gets its exact bytes, and a terminal text that cannot drive it.
pub(super) struct LogOutput;

impl Write for LogOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let escape = || {
            to_text(bytes).replace("\r\n", "\n").split('\t').map(show_lines).collect::<Vec<_>>().join("\t")
        };
        let escaped = io::stdout().is_terminal().then(escape);
        write(escaped.as_ref().map_or(bytes, String::as_bytes))
            .map(|()| bytes.len())
            .map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Has `fill` write a file's bytes as [`LogOutput`] would, and stops it when the reader has gone.
pub(super) fn stream(fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    if io::stdout().is_terminal() {
        return fill(&mut LogOutput);
    }
    // Not through `Stdout`, which looks for line ends.
    let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(Error::from_io)?;
    match fill(&mut File::from(stdout)) {
        Err(error) if error.errno() == Some(libc::EPIPE) => Ok(()),
        filled => filled,
    }
}

/// One line of output, with control characters escaped.
pub(super) fn line(text: impl Display) -> Result<()> {
    write(format!("{}\n", show(text.to_string())).as_bytes())
}

pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", show_lines(&text.to_string()));
}

pub(super) fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// Prints an error, and returns its exit code.
pub(super) fn report(error: &Error) -> u8 {
    note(format_args!("error: {error}"));
    error.next_step().inspect(|step| note(format_args!("hint: {step}")));
    error.kind().exit_code()
}

fn to_json(value: &impl Serialize, pretty: bool) -> Result<String> {
    let text = if pretty { serde_json::to_string_pretty(value) } else { serde_json::to_string(value) };
    text.map_err(|cause| Error::other(cause.to_string()))
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    write((to_json(value, true)? + "\n").as_bytes())
}

/// A cell for something that may be absent.
pub(super) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// A cell for several things.
pub(super) fn joined(values: impl IntoIterator<Item = impl Display>) -> String {
    or_dash(values.into_iter().map(|value| value.to_string()).reduce(|all, next| format!("{all}, {next}")))
}

impl Format {
    pub(super) fn new(json: bool) -> Self {
        Self { json, ids: &[] }
    }

    /// For columns whose ids are as good by a prefix.
    pub(super) fn shortening(self, ids: &'static [&'static str]) -> Self {
        Self { ids, ..self }
    }

    /// One thing: its JSON, or a line for each field.
    pub(super) fn show(self, value: &impl Serialize, fields: &[(&str, String)]) -> Result<()> {
        if self.json {
            return json(value);
        }
        let rows: Vec<_> =
            fields.iter().map(|(name, value)| vec![show(name), show(value).trim_end().into()]).collect();
        let (table, mut text) = (Table::new(&rows, &[], terminal_width()), String::new());
        rows.iter().for_each(|row| table.write_row(row, &mut text));
        write(text.as_bytes())
    }

    /// Many things: a JSON array, or a table with a row of `cells` for each.
    pub(super) fn list<T: Serialize, const N: usize>(
        self,
        headings: [&str; N],
        items: impl IntoIterator<Item = T>,
        cells: impl Fn(&T) -> [String; N],
    ) -> Result<()> {
        let mut listing = self.listing(headings);
        items.into_iter().try_for_each(|item| listing.push(&item, || cells(&item)))?;
        listing.finish()
    }

    /// Like [`Self::list`], for more items than fit in memory.
    pub(super) fn listing<const N: usize>(self, headings: [&str; N]) -> Listing<N> {
        Listing {
            format: self,
            count: 0,
            rows: vec![headings.map(str::to_owned).into()],
            table: None,
            text: String::new(),
        }
    }
}

pub(super) struct Listing<const N: usize> {
    format: Format,
    count: usize,
    rows: Vec<Vec<String>>,
    table: Option<Table>,
    text: String,
}

impl<const N: usize> Listing<N> {
    pub(super) fn push(&mut self, item: &impl Serialize, cells: impl FnOnce() -> [String; N]) -> Result<()> {
        if self.format.json {
            self.text += if self.count == 0 { "[\n  " } else { ",\n  " };
            self.text += &to_json(item, false)?;
        } else {
            self.rows.push(cells().map(show).into());
        }
        self.count += 1;
        if self.count.is_multiple_of(ROWS_FOR_WIDTHS) { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let table =
            self.table.get_or_insert_with(|| Table::new(&self.rows, self.format.ids, terminal_width()));
        for row in self.rows.drain(..).filter(|_| !self.format.json) {
            table.write_row(&row, &mut self.text);
        }
        write(std::mem::take(&mut self.text).as_bytes())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        if self.format.json {
            self.text += if self.count == 0 { "[]\n" } else { "\n]\n" };
        }
        self.flush()
    }
}
