//! Where a member's stored bytes belong in its file, in each of the four ways that GNU tar has said so.

use std::io::{self, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuHeader, GnuSparseHeader};

use super::block::{BLOCK_BYTES, cut_short, decimal, field, malformed, padding, read_exact};
use super::pax::Records;
use crate::{Error, Result};

const MAX_RUNS: usize = 4 << 20;
const MAX_FILE_BYTES: u64 = 16 << 40;
const MAP: &str = "the map of a sparse file";

/// A file's size, and the runs of it that the archive holds, in order. The rest is zeros.
pub(super) struct Layout {
    pub(super) size: u64,
    pub(super) runs: Vec<Range<u64>>,
}

impl Layout {
    /// For a member of `stored` bytes. Reads the map, if that comes first in them.
    pub(super) fn read(records: &Records, stored: u64, input: &mut dyn Read) -> Result<Self> {
        let size = records.number("GNU.sparse.realsize")?.or(records.number("GNU.sparse.size")?);
        let Some(size) = size else { return Self::checked(stored, &[0, stored], stored) };
        let (mut numbers, mut stored) = (Vec::new(), stored);
        match records.number::<u32>("GNU.sparse.major")? {
            Some(1) => numbers = read_leading_map(input, &mut stored)?,
            Some(2..) => return Err(malformed(MAP)),
            _ => {
                let keys = ["GNU.sparse.map", "GNU.sparse.offset", "GNU.sparse.numbytes"].map(str::as_bytes);
                for (_, value) in records.iter().filter(|(key, _)| keys.contains(key)) {
                    for digits in value.split(|byte| *byte == b',') {
                        numbers.push(decimal(digits, MAP)?);
                    }
                }
            }
        }
        Self::checked(size, &numbers, stored)
    }

    /// For a member of type `S`, whose map may go on in blocks after its header.
    pub(super) fn read_old(header: &GnuHeader, stored: u64, input: &mut dyn Read) -> Result<Self> {
        let mut numbers = Vec::new();
        let mut add = |runs: &[GnuSparseHeader]| {
            for run in runs.iter().take_while(|run| run.numbytes[0] != 0) {
                numbers.extend([field::<u64>(&run.offset, MAP)?, field(&run.numbytes, MAP)?]);
            }
            check_count(numbers.len() / 2)
        };
        add(&header.sparse)?;
        let mut goes_on = header.is_extended();
        while goes_on {
            let mut more = GnuExtSparseHeader::new();
            read_exact(input, more.as_mut_bytes())?;
            add(&more.sparse)?;
            goes_on = more.is_extended();
        }
        Self::checked(field(&header.realsize, MAP)?, &numbers, stored)
    }

    /// `numbers` are offsets and lengths in turn.
    fn checked(size: u64, numbers: &[u64], stored: u64) -> Result<Self> {
        if size > MAX_FILE_BYTES {
            return Err(Error::bad_input("it is larger than the limit of 16 TiB"));
        }
        let (pairs, odd) = numbers.as_chunks();
        let runs: Vec<_> = pairs.iter().map(|&[start, len]| start..start.saturating_add(len)).collect();
        let in_order = runs.iter().flat_map(|run| [run.start, run.end]).chain([size]).is_sorted();
        let layout = Self { size, runs };
        if odd.is_empty() && in_order && layout.data_bytes() == stored {
            Ok(layout)
        } else {
            Err(malformed(MAP))
        }
    }

    pub(super) fn data_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.end - run.start).sum()
    }

    /// The map that comes first in a member of format 1.0, in whole blocks.
    pub(super) fn leading_map(&self) -> Vec<u8> {
        // An empty run at the end tells GNU tar to make the last hole.
        let end =
            Some(self.size..self.size).filter(|_| self.runs.last().is_none_or(|run| run.end < self.size));
        let lines: Vec<_> = self
            .runs
            .iter()
            .chain(&end)
            .map(|run| format!("{}\n{}\n", run.start, run.end - run.start))
            .collect();
        let mut map = format!("{}\n{}", lines.len(), lines.concat()).into_bytes();
        map.resize(map.len() + padding(map.len() as u64), 0);
        map
    }

    /// The whole file, with its runs from `input`. Before each read it asks `proceed`.
    pub(super) fn expand<'a>(
        &'a self,
        input: &'a mut dyn Read,
        proceed: &'a dyn Fn() -> Result<()>,
    ) -> impl Read + 'a {
        Expanded { input, runs: &self.runs, offset: 0, size: self.size, proceed }
    }
}

fn check_count(runs: usize) -> Result<()> {
    if runs > MAX_RUNS {
        return Err(Error::bad_input(format!("it has more holes than the limit of {MAX_RUNS}")));
    }
    Ok(())
}

/// A count of runs and then their numbers, one a line. Its blocks are taken off `stored`.
fn read_leading_map(input: &mut dyn Read, stored: &mut u64) -> Result<Vec<u64>> {
    let (mut count, mut numbers, mut digits) = (None, Vec::new(), Vec::new());
    loop {
        let mut block = [0; BLOCK_BYTES];
        *stored = stored.checked_sub(BLOCK_BYTES as u64).ok_or_else(|| malformed(MAP))?;
        read_exact(input, &mut block)?;
        for byte in block {
            match (byte, count) {
                (b'\n', None) => {
                    let runs = decimal(&std::mem::take(&mut digits), MAP)?;
                    count = Some(check_count(runs).map(|()| 2 * runs)?);
                }
                (b'\n', Some(_)) => numbers.push(decimal(&std::mem::take(&mut digits), MAP)?),
                _ if digits.len() < 20 => digits.push(byte),
                _ => return Err(malformed(MAP)),
            }
            if count == Some(numbers.len()) {
                return Ok(numbers);
            }
        }
    }
}

struct Expanded<'a> {
    input: &'a mut dyn Read,
    runs: &'a [Range<u64>],
    offset: u64,
    size: u64,
    proceed: &'a dyn Fn() -> Result<()>,
}

impl Read for Expanded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (self.proceed)().map_err(io::Error::other)?;
        while self.runs.first().is_some_and(|run| run.end <= self.offset) {
            self.runs = &self.runs[1..];
        }
        let next = self.runs.first().cloned().unwrap_or(self.size..self.size);
        let in_hole = self.offset < next.start;
        let room =
            (if in_hole { next.start } else { next.end } - self.offset).min(buffer.len() as u64) as usize;
        let len = if in_hole || room == 0 {
            buffer[..room].fill(0);
            room
        } else {
            Some(self.input.read(&mut buffer[..room])?)
                .filter(|len| *len > 0)
                .ok_or_else(|| io::Error::other(cut_short()))?
        };
        self.offset += len as u64;
        Ok(len)
    }
}
