//! The blocks that an archive is made of, and the numbers in them.

use std::io::{self, Read};

use crate::{Error, Result};

pub(super) const BLOCK_BYTES: usize = 512;

/// How many zeros fill the last block of `len` bytes.
pub(super) fn padding(len: u64) -> usize {
    (len.wrapping_neg() % BLOCK_BYTES as u64) as usize
}

pub(super) fn malformed(what: &str) -> Error {
    Error::bad_input(format!("the archive is damaged: {what} is not valid"))
}

pub(super) fn cut_short() -> Error {
    Error::bad_input("the archive ends too soon").hint("check that whatever made it has finished")
}

pub(super) fn read_exact(input: &mut dyn Read, buffer: &mut [u8]) -> Result<()> {
    input.read_exact(buffer).map_err(|cause| match cause.kind() {
        io::ErrorKind::UnexpectedEof => cut_short(),
        _ => Error::from_io(cause),
    })
}

/// A header's number: in octal or, where the first bit is set, in two's complement.
pub(super) fn field<T: TryFrom<i128>>(bytes: &[u8], what: &str) -> Result<T> {
    let number = match bytes {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((*first << 1).cast_signed() >> 1);
            Some(rest.iter().fold(top, |number, byte| number << 8 | i128::from(*byte)))
        }
        _ => match bytes.split(|byte| *byte == 0).next().unwrap_or_default().trim_ascii() {
            [] => Some(0),
            digits => str::from_utf8(digits).ok().and_then(|digits| i128::from_str_radix(digits, 8).ok()),
        },
    };
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| malformed(what))
}

pub(super) fn decimal<T: std::str::FromStr>(digits: &[u8], what: &str) -> Result<T> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or_else(|| malformed(what))
}
