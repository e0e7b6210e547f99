//! Lays rows out in columns. A pipe gets each row whole on one line.
//!
//! On a terminal that is too narrow, ids that may be given by a prefix are shortened first. Then columns move
//! to further lines and cells wrap, so that nothing else is lost.

use std::io::{self, IsTerminal};

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const GAP: usize = 2;
/// Where a row goes on in a further line.
const INDENT: usize = 4;
/// A cell that has less room than this begins a new line, and does not wrap where it is.
const MIN_ROOM: usize = 16;
/// A wider cell pushes the rest of its own row aside, and not that of every row.
const MAX_COLUMN_WIDTH: usize = 100;
const SHORT_ID_CHARS: usize = 12;
/// A KSUID. Anything shorter is a name that someone chose.
const MIN_GENERATED_ID_CHARS: usize = 27;

/// `None` unless standard output is a terminal.
pub(super) fn terminal_width() -> Option<usize> {
    let measured = || terminal_size::terminal_size_of(io::stdout()).map_or(80, |(width, _)| width.0.into());
    io::stdout().is_terminal().then(|| measured().max(INDENT + MIN_ROOM))
}

struct Column {
    start: usize,
    begins_line: bool,
    is_shortened: bool,
}

pub(super) struct Table {
    columns: Vec<Column>,
    limit: usize,
}

impl Table {
    /// Measures `rows`, whose first has the headings. Those of the columns with ids are in `ids`.
    pub(super) fn new(rows: &[Vec<String>], ids: &[&str], limit: Option<usize>) -> Self {
        let (limit, headings) = (limit.unwrap_or(usize::MAX), rows.first().map_or(&[][..], |row| row));
        let widest = |at: usize, is_shortened: bool| {
            let widths = rows.iter().map(|row| shown(&row[at], is_shortened).width());
            widths.max().unwrap_or(0).min(MAX_COLUMN_WIDTH)
        };
        let is_tight =
            (0..headings.len()).map(|at| widest(at, false) + GAP).sum::<usize>().saturating_sub(GAP) > limit;
        let (mut columns, mut start) = (Vec::new(), 0);
        for (at, heading) in headings.iter().enumerate() {
            let is_shortened = is_tight && ids.contains(&heading.as_str());
            let width = widest(at, is_shortened);
            let needed = if at + 1 == headings.len() { width.min(MIN_ROOM) } else { width };
            let begins_line = at > 0 && start + needed > limit;
            start = if begins_line { INDENT } else { start };
            columns.push(Column { start, begins_line, is_shortened });
            start += width + GAP;
        }
        Self { columns, limit }
    }

    pub(super) fn write_row(&self, row: &[String], out: &mut String) {
        // How far the line has come, and how far the last cell stuck out of its column.
        let (mut used, mut pushed) = (0, 0);
        for (at, (column, cell)) in self.columns.iter().zip(row).enumerate() {
            let mut rest = shown(cell, column.is_shortened);
            let mut start = if at == 0 { 0 } else { (column.start + pushed).max(used + GAP) };
            if at > 0 && (column.begins_line || start + rest.width().min(MIN_ROOM) > self.limit) {
                out.push('\n');
                (used, start) = (0, if column.begins_line { column.start } else { INDENT });
            }
            pushed = start.saturating_sub(column.start);
            while !rest.is_empty() {
                let line;
                (line, rest) = split_to_fit(rest, self.limit - start);
                out.extend(std::iter::repeat_n(' ', start - used));
                out.push_str(line);
                used = start + line.width();
                if !rest.is_empty() {
                    out.push('\n');
                    (used, start) = (0, start.max(INDENT));
                }
            }
        }
        out.push('\n');
    }
}

/// A generated id may be the whole cell, or the end of a path.
fn shown(cell: &str, is_shortened: bool) -> &str {
    let id = cell.rsplit('/').next().unwrap_or(cell);
    let is_generated =
        id.len() >= MIN_GENERATED_ID_CHARS && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_shortened && is_generated { &cell[..cell.len() - id.len() + SHORT_ID_CHARS] } else { cell }
}

/// Breaks at a space if there is one.
fn split_to_fit(text: &str, room: usize) -> (&str, &str) {
    if text.width() <= room {
        return (text, "");
    }
    let mut width = 0;
    let overflows = |(at, c): &(usize, char)| {
        width += c.width().unwrap_or(0);
        width > room && *at > 0
    };
    let Some((end, next)) = text.char_indices().find(overflows) else { return (text, "") };
    match text[..end + next.len_utf8()].rfind(' ').filter(|space| *space > 0) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => text.split_at(end),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_fits_and_no_character_is_lost() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (columns, limit) = (random.usize(1..10), random.usize(20..100));
            let mut cell = || {
                let len = *random.choice(&[0, 1, 5, 15, 30, 130]).unwrap();
                (0..len).map(|_| *random.choice(&['a', 'b', 'é', '語', ' ']).unwrap()).collect::<String>()
            };
            let rows: Vec<Vec<_>> = (0..4).map(|_| (0..columns).map(|_| cell()).collect()).collect();
            // A long listing is measured by its first rows alone.
            let (table, mut out) = (Table::new(&rows[..2], &[], Some(limit)), String::new());
            rows.iter().for_each(|row| table.write_row(row, &mut out));
            assert!(out.lines().all(|line| line.width() <= limit), "{limit}:\n{out}");
            assert_eq!(out.replace([' ', '\n'], ""), rows.concat().concat().replace(' ', ""));
        }
    }
}
