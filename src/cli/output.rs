//! Standard output carries the result alone, and standard error all else. A closed pipe is no error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use clap::Args;
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use crate::base::text::{show, show_lines, to_text};
use crate::{Error, Result};

/// A longer listing takes its column widths from this many rows, and then streams.
const ROWS_FOR_WIDTHS: usize = 2000;
/// A wider cell pushes the rest of its own row aside, and not that of every row.
const MAX_COLUMN_WIDTH: usize = 100;

#[derive(Args, Clone, Copy)]
pub(super) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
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
    /// One thing: its JSON, or a line for each field.
    pub(super) fn show(self, value: &impl Serialize, fields: &[(&str, String)]) -> Result<()> {
        if self.json {
            return json(value);
        }
        let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        fields.iter().try_for_each(|(name, value)| line(format!("{name:width$}  {value}").trim_end()))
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
            json: self.json,
            count: 0,
            rows: vec![headings.map(str::to_owned)],
            widths: None,
            text: String::new(),
        }
    }
}

pub(super) struct Listing<const N: usize> {
    json: bool,
    count: usize,
    rows: Vec<[String; N]>,
    widths: Option<[usize; N]>,
    text: String,
}

impl<const N: usize> Listing<N> {
    pub(super) fn push(&mut self, item: &impl Serialize, cells: impl FnOnce() -> [String; N]) -> Result<()> {
        if self.json {
            self.text += if self.count == 0 { "[\n  " } else { ",\n  " };
            self.text += &to_json(item, false)?;
        } else {
            self.rows.push(cells().map(show));
        }
        self.count += 1;
        if self.count.is_multiple_of(ROWS_FOR_WIDTHS) { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let widest = |column: usize| self.rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
        let widths =
            *self.widths.get_or_insert(std::array::from_fn(|column| widest(column).min(MAX_COLUMN_WIDTH)));
        for row in self.rows.drain(..).filter(|_| !self.json) {
            for (column, cell) in row.iter().enumerate() {
                self.text += cell;
                self.text += &if column + 1 == N {
                    "\n".into()
                } else {
                    " ".repeat(widths[column].saturating_sub(cell.width()) + 2)
                };
            }
        }
        write(std::mem::take(&mut self.text).as_bytes())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        if self.json {
            self.text += if self.count == 0 { "[]\n" } else { "\n]\n" };
        }
        self.flush()
    }
}
