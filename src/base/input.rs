//! The one place that reads the text files that users write.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::error::{Error, IoContext, Result};
use super::text::show_path;
use super::units::format_size;
use super::yaml::expand;

/// The largest YAML, JSON or list file that is read.
pub(crate) const MAX_INPUT_BYTES: u64 = 64 << 20;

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

/// Parses a user's text, within the limits of nesting and of aliases.
pub(crate) fn parse_yaml<T: DeserializeOwned>(text: &str) -> Result<T> {
    let expanded = expand(text)?;
    serde_yaml::from_str(expanded.as_deref().unwrap_or(text)).map_err(|cause| {
        let mut message = cause.to_string();
        // Expanding keeps lines, and not columns.
        if let Some(at) = cause.location().filter(|_| expanded.is_some()) {
            message = message.replace(&format!(" column {}", at.column()), "");
        }
        Error::bad_input(shorten(message))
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
        parse_yaml::<serde_yaml::Value>(&"- ".repeat(128)).unwrap();
        let nest = |inner: &str| format!("{}{inner}{}", "[".repeat(100), "]".repeat(100));
        let by_alias = format!("- &a {}\n- {}", nest("x"), nest("*a"));
        for text in
            ["[".repeat(1 << 20), "[\"]\",".repeat(1 << 18), "- ".repeat(129), "? ".repeat(129), by_alias]
        {
            let error = parse_yaml::<serde::de::IgnoredAny>(&text).unwrap_err();
            assert!(error.to_string().contains("limit of 128"), "{error}");
        }
    }

    #[test]
    fn aliases_are_refused_past_their_limit() {
        let list = |item: &str, count| format!("[{}]", vec![item; count].join(","));
        let values = format!("- &a {}\n- &b {}\n- {}", list("x", 2000), list("*a", 300), list("*b", 300));
        let bytes = format!("- &a {}\n- {}", "x".repeat(100_000), list("*a", 1000));
        for text in [values, bytes] {
            let error = parse_yaml::<serde_yaml::Value>(&text).unwrap_err();
            assert!(error.to_string().contains("aliases stand for more"), "{error}");
        }
        assert!(parse_yaml::<serde_yaml::Value>("&a [*a]").is_err());
    }

    #[test]
    fn aliases_and_merges_mean_what_is_written_out() {
        let value = |text: &str| parse_yaml::<serde_yaml::Value>(text).unwrap();
        assert_eq!(value("[&a 1, &a 2, &b 3, *a]"), value("[1, 2, 3, 2]"));
        let merging = "- &a {x: 1, y: 1}\n- &b {<<: *a, y: 2, z: 2}\n- {w: 3, <<: [{z: 4}, *b], '<<': 5}";
        assert_eq!(value(merging)[2], value("{w: 3, x: 1, y: 2, z: 4, '<<': 5}"));
        let odd = "- a, b]: [~, '', '7', -1.5e3, .inf, !!str 1, !mine [x], \"\\0\\t\\\"é\"]\n  ? [k]\n  : |\n    x\n     y\n  e:\n-\n- '-'\n- ---\n";
        assert_eq!(value(&format!("{odd}- &a 1\n- *a")), value(&format!("{odd}- 1\n- 1")));
        assert_eq!(parse_yaml::<Vec<String>>("[&v 1.10, *v]").unwrap(), ["1.10", "1.10"]);
        let error = parse_yaml::<Vec<u8>>("- &a 1\n- *a\n\n- x").unwrap_err().to_string();
        assert!(error.ends_with("at line 4"), "{error}");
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
