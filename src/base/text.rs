//! Shows users' bytes as text that cannot drive a terminal or fake a line.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Escapes control characters, and bytes that are not UTF-8.
pub(crate) fn show(bytes: impl AsRef<[u8]>) -> String {
    escape(bytes.as_ref(), drives_terminal)
}

/// A path as it is safe to print.
pub(crate) fn show_path(path: &Path) -> String {
    show(path.as_os_str().as_bytes())
}

/// Keeps all valid text as it is, for JSON, and writes other bytes as `\xNN`.
pub(crate) fn to_text(bytes: &[u8]) -> String {
    escape(bytes, |_| false)
}

/// Like [`show`], for a message of several lines.
pub(crate) fn show_lines(text: &str) -> String {
    escape(text.as_bytes(), |c| c != '\n' && drives_terminal(c))
}

fn drives_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(bytes: &[u8], unsafe_char: impl Fn(char) -> bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if unsafe_char(c) { text.extend(c.escape_default()) } else { text.push(c) }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_and_stray_bytes_are_escaped() {
        assert_eq!(show(b"a\x1b[2J\n\xff\xc3\xa9"), "a\\u{1b}[2J\\n\\xffé");
        assert_eq!(to_text(b"a\n\xff"), "a\n\\xff");
    }
}
