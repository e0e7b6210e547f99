//! The one place that reads the text files that users write.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::error::{Error, IoContext, Result};
use super::text::show_path;
use super::units::format_size;

/// The largest YAML, JSON or list file that is read.
pub(crate) const MAX_INPUT_BYTES: u64 = 64 << 20;
/// The YAML parser refuses 128 levels itself, but only after a time that grows with the square of the
/// depth. This bound is far above that, because brackets in text count towards it too.
const MAX_OPEN_BRACKETS: usize = 4096;

/// Whether this is `-`, which stands for standard input or output and never for a file.
pub(crate) fn is_stdio(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// A user's file, unless it is larger than the limit.
pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    read_limited(File::open(path).at_input("read", path)?, path)
}

pub(crate) fn read_bytes_or_stdin(path: &Path) -> Result<Vec<u8>> {
    if is_stdio(path) {
        read_limited(std::io::stdin(), Path::new("standard input"))
    } else {
        read_bytes(path)
    }
}

/// Like [`read_bytes`], for what is open already.
pub(crate) fn read_limited(input: impl Read, name: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes).at_input("read", name)?;
    if bytes.len() as u64 > MAX_INPUT_BYTES {
        let limit = format_size(MAX_INPUT_BYTES);
        return Err(Error::bad_input(format!("{} is larger than the limit of {limit}", show_path(name))));
    }
    Ok(bytes)
}

pub(crate) fn read_text_or_stdin(path: &Path) -> Result<String> {
    decode_text(&read_bytes_or_stdin(path)?).map_err(|error| error.context(show_path(path)))
}

/// Reads a file as UTF-8 text with `\n` line ends, however it was saved.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    decode_text(&read_bytes(path)?).map_err(|error| error.context(show_path(path)))
}

/// Parses a user's file, and names it in any error.
pub(crate) fn read_yaml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_yaml(&read_text(path)?).map_err(|error| error.context(show_path(path)))
}

/// A path that a file in `dir` gives: relative to `dir`, or to the home directory after `~`.
pub(crate) fn locate(dir: &Path, path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(below), Some(home)) => home.join(below),
        _ => dir.join(path).components().collect(),
    }
}

/// Parses a user's text, within the limit of nesting.
pub(crate) fn parse_yaml<T: DeserializeOwned>(text: &str) -> Result<T> {
    let too_deep = || Error::bad_input("nested deeper than the limit of 128 levels");
    let (mut depth, mut before) = (0_usize, b' ');
    for byte in text.bytes() {
        match byte {
            // After anything else a bracket is a part of some text, as in a terminal's escape codes.
            b'[' | b'{' if before.is_ascii_whitespace() || b"[{,:?".contains(&before) => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_OPEN_BRACKETS {
            return Err(too_deep());
        }
        before = byte;
    }
    serde_yaml::from_str(text).map_err(|cause| match cause.to_string() {
        message if message.contains("recursion limit exceeded") => too_deep(),
        message => Error::bad_input(shorten(message)),
    })
}

/// A parser quotes the value that it did not expect, which may be the whole file.
fn shorten(message: String) -> String {
    const KEPT_BYTES: usize = 250;
    if message.len() <= 2 * KEPT_BYTES {
        return message;
    }
    let (head, tail) =
        (message.floor_char_boundary(KEPT_BYTES), message.ceil_char_boundary(message.len() - KEPT_BYTES));
    format!("{} ... {}", &message[..head], &message[tail..])
}

/// Text in any Unicode encoding, as UTF-8 with LF line ends.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String> {
    String::from_utf8(normalize(bytes)?).map_err(|cause| {
        let valid = &cause.as_bytes()[..cause.utf8_error().valid_up_to()];
        let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
        Error::bad_input(format!("line {line} is not UTF-8")).hint("save the file as UTF-8")
    })
}

/// Converts UTF-16 and UTF-32 to UTF-8, drops a byte-order mark and makes every line end `\n`.
/// Other bytes pass unchanged, because a list of paths need not be UTF-8.
pub(crate) fn normalize(bytes: &[u8]) -> Result<Vec<u8>> {
    let utf8 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => from_utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => from_utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => from_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => from_utf16(bytes, u16::from_be_bytes)?,
        _ => bytes.to_vec(),
    };
    let mut rest = utf8.as_slice();
    while let Some(unmarked) = rest.strip_prefix("\u{feff}".as_bytes()) {
        rest = unmarked;
    }
    let mut text = Vec::with_capacity(rest.len());
    for (at, &byte) in rest.iter().enumerate() {
        match (byte, rest.get(at + 1)) {
            (b'\r', Some(b'\n')) => {}
            (b'\r', _) => text.push(b'\n'),
            _ => text.push(byte),
        }
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect();
    text.filter(|_| rest.is_empty()).map(String::into_bytes).ok_or_else(|| broken("UTF-16"))
}

fn from_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Vec<u8>> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.filter(|_| rest.is_empty()).map(String::into_bytes).ok_or_else(|| broken("UTF-32"))
}

fn broken(encoding: &str) -> Error {
    Error::bad_input(format!("it begins as {encoding} text but is not valid {encoding}"))
        .hint("save the file as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let windows = "\u{feff}a: é\r\nb: 2\r\n";
        let forms: [Vec<u8>; 6] = [
            windows.into(),
            "a: é\rb: 2\r".into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.encode_utf16().skip(1).flat_map(u16::to_le_bytes).collect(),
            windows.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for form in forms {
            assert_eq!(decode_text(&form).unwrap(), "a: é\nb: 2\n");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode_text(b"a\ncaf\xe9\n").unwrap_err().to_string(), "line 2 is not UTF-8");
    }

    #[test]
    fn deep_nesting_is_refused_at_the_limit() {
        for text in ["[".repeat(1 << 20), "[".repeat(200) + &"]".repeat(200)] {
            let error = parse_yaml::<serde_yaml::Value>(&text).unwrap_err();
            assert!(error.to_string().contains("limit of 128"), "{error}");
        }
    }

    #[test]
    fn brackets_in_text_are_no_nesting() {
        let commands = r"- printf '\033[1m'".to_owned() + "\n";
        assert_eq!(parse_yaml::<Vec<String>>(&commands.repeat(5000)).unwrap().len(), 5000);
    }

    #[test]
    fn an_error_does_not_quote_a_whole_file() {
        let message = parse_yaml::<Vec<String>>(&"é ".repeat(5000)).unwrap_err().to_string();
        assert!(message.len() < 600 && message.contains("expected a sequence"), "{message}");
    }
}
