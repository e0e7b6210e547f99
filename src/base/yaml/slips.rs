//! What editors and web pages leave in YAML, where no eye can see it.

use super::events::{Kind, Parser};
use super::expand::MAX_LEVELS;

/// Whether `text` is YAML in which only comments have U+FFFD, the mark of what could not be decoded.
pub(in crate::base) fn has_all_values_decoded(text: &str) -> bool {
    let (mut parser, mut depth) = (Parser::new(text), 0);
    while let Some(event) = parser.next().filter(|_| depth <= MAX_LEVELS) {
        match event.kind {
            Kind::StreamEnd => return true,
            Kind::Scalar { text, .. } if text.contains(char::REPLACEMENT_CHARACTER) => break,
            Kind::SequenceStart | Kind::MappingStart => depth += 1,
            Kind::CollectionEnd => depth -= 1,
            _ => {}
        }
    }
    false
}

fn name_of_space(c: char) -> Option<&'static str> {
    match c {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a no-break space"),
        '\u{200b}' | '\u{2060}' | '\u{feff}' => Some("a zero-width space"),
        _ => (c.is_whitespace() && !c.is_ascii()).then_some("a Unicode space"),
    }
}

/// Names a tab or an unusual space that may be the cause of the parser's `complaint` about `text`.
pub(in crate::base) fn odd_space(text: &str, complaint: &str) -> Option<String> {
    let blamed: Vec<usize> = complaint
        .split("line ")
        .skip(1)
        .filter_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok())
        .collect();
    (1..).zip(text.lines()).find_map(|(number, line)| {
        let is_blamed = blamed.contains(&number);
        let (mut is_indentation, mut before) = (true, ' ');
        for c in line.chars().take_while(|c| *c != '#') {
            if c == '\t' && is_indentation && is_blamed {
                return Some(format!("line {number} is indented with a tab"));
            }
            if let Some(space) = name_of_space(c).filter(|_| is_indentation || before == ':' || is_blamed) {
                return Some(format!("line {number} has {space} (U+{:04X})", u32::from(c)));
            }
            (is_indentation, before) = (is_indentation && matches!(c, ' ' | '\t' | '-'), c);
        }
        None
    })
}
