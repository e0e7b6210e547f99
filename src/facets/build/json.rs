//! Reads JSON that must survive being written again, and names places in it.

use std::collections::HashSet;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde_json::Value;
use serde_json::ser::{PrettyFormatter, Serializer};

use crate::base::input::read_text;
use crate::base::text::show_path;
use crate::{Error, Result};

const MAX_JSON_BYTES: usize = 16 << 20;

/// Reads a user's file, and gives its text to `accept`. Errors name the file.
pub(super) fn read<T>(path: &Path, accept: impl FnOnce(String) -> Result<T>) -> Result<T> {
    let text = read_text(path)?;
    let accepted = if text.len() > MAX_JSON_BYTES {
        Err(Error::bad_input("it is larger than the limit of 16 MiB"))
    } else {
        accept(text)
    };
    accepted.map_err(|error| error.context(show_path(path)))
}

pub(super) fn parse(text: &str) -> Result<Value> {
    let value = serde_json::from_str(text).map_err(|cause| {
        let cause = cause.to_string();
        match cause.strip_prefix("recursion limit exceeded") {
            Some(place) => Error::bad_input(format!("nested deeper than the limit of 127 levels{place}")),
            None => Error::bad_input(format!("not valid JSON: {cause}")).hint("correct the file"),
        }
    })?;
    refuse_lossy(text).map(|()| value)
}

/// Finds, in valid JSON, what the parser changes in silence: it keeps the last of two equal keys, and
/// rounds an integer that does not fit in 64 bits.
fn refuse_lossy(text: &str) -> Result<()> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    let line = |at: usize| 1 + text[..at].matches('\n').count();
    let mut objects: Vec<HashSet<String>> = Vec::new();
    while let Some(byte) = bytes.get(at) {
        let start = at;
        at += 1;
        match byte {
            b'{' => objects.push(HashSet::new()),
            b'}' => drop(objects.pop()),
            b'"' => {
                while bytes[at] != b'"' {
                    at += if bytes[at] == b'\\' { 2 } else { 1 };
                }
                at += 1;
                let string = &text[start..at];
                if text[at..].trim_ascii_start().starts_with(':')
                    && let (Some(keys), Ok(key)) = (objects.last_mut(), serde_json::from_str(string))
                    && !keys.insert(key)
                {
                    return Err(Error::bad_input(format!("line {} repeats the key {string}", line(start)))
                        .hint("keep one of the two"));
                }
            }
            b'-' | b'0'..=b'9' => {
                at += bytes[at..].iter().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
                let number = &text[start..at];
                let fits = number.parse::<u64>().is_ok() || number.parse::<i64>().is_ok();
                if !fits && !number.contains(['.', 'e', 'E']) {
                    let message = format!("line {}: {number} does not fit in 64 bits", line(start));
                    return Err(Error::bad_input(message).hint("write it as a string"));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// With four spaces, as coreos-assembler writes its files.
pub(super) fn pretty(value: &Value) -> Result<String> {
    let mut text = Bounded(Vec::new());
    value
        .serialize(&mut Serializer::with_formatter(&mut text, PrettyFormatter::with_indent(b"    ")))
        .map_err(|_| Error::bad_input("once indented, it is larger than the limit of 16 MiB"))?;
    Ok(String::from_utf8(text.0).expect("JSON is UTF-8") + "\n")
}

/// Stops early, because indenting can make a deeply nested document hundreds of times larger.
struct Bounded(Vec<u8>);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() < MAX_JSON_BYTES { self.0.write(bytes) } else { Ok(0) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The JSON Pointer of `key` in the object at `parent`.
pub(super) fn pointer(parent: &str, key: &str) -> String {
    format!("{parent}/{}", key.replace('~', "~0").replace('/', "~1"))
}

/// The value at a dotted path. Keys may hold dots themselves, and the longest that leads somewhere wins.
pub(super) fn lookup<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    let child = |key: &str| match value {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        _ => value.get(key),
    };
    child(path).or_else(|| {
        path.rmatch_indices('.').find_map(|(dot, _)| lookup(child(&path[..dot])?, &path[dot + 1..]))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_would_change_in_silence_is_refused() {
        let refusal = |text: &str| parse(text).unwrap_err().to_string();
        assert_eq!(refusal("{\"a\": {\"b\": 1},\n\"\\u0061\" : 2}"), "line 2 repeats the key \"\\u0061\"");
        assert_eq!(refusal("[18446744073709551616]"), "line 1: 18446744073709551616 does not fit in 64 bits");
        assert!(refusal(&"[".repeat(128)).contains("limit of 127"));
        parse(&("[".repeat(127) + &"]".repeat(127))).unwrap();
        parse(r#"{"a": {"a": "a"}, "é\\": "\": 99999999999999999999", "n": [-9223372036854775808, 1e30]}"#)
            .unwrap();
    }

    #[test]
    fn indenting_stops_at_the_limit() {
        let deep = (0..120).fold(json!(vec![0; 40_000]), |inner, _| json!([inner]));
        assert!(pretty(&deep).unwrap_err().to_string().contains("limit of 16 MiB"));
    }

    #[test]
    fn a_dotted_path_finds_keys_with_dots() {
        let value = json!({"a.b": {"c": 1}, "a": {"b": {"d": [2, {"e.f": 3}]}}});
        assert_eq!(lookup(&value, "a.b.c"), Some(&json!(1)));
        assert_eq!(lookup(&value, "a.b.d.1.e.f"), Some(&json!(3)));
        assert_eq!(lookup(&value, "a.b.d.2"), None);
    }
}
