//! Writes YAML that other people's parsers read.

use serde::Serialize;
use serde_yaml::Value;

use crate::base::error::{Error, Result};
use crate::base::id::Token;

/// Whether YAML 1.1, which PyYAML and Ruby follow, could take this text for a boolean, number or date.
fn is_ambiguous(text: &str) -> bool {
    let word =
        ["y", "n", "yes", "no", "on", "off", "=", "<<"].iter().any(|word| text.eq_ignore_ascii_case(word));
    let digits =
        text.strip_prefix("0x").is_some_and(|rest| rest.chars().all(|c| c.is_ascii_hexdigit() || c == '_'))
            || text.chars().all(|c| "0123456789_.:+- beETtZ".contains(c));
    word || (digits && text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c)))
}

fn mark_ambiguous(value: Value, mark: &str) -> Value {
    let is_left_bare =
        |text: &String| serde_yaml::to_string(text).is_ok_and(|written| written.trim_end() == text);
    match value {
        Value::String(text) if is_ambiguous(&text) && is_left_bare(&text) => Value::String(text + mark),
        Value::Sequence(items) => items.into_iter().map(|item| mark_ambiguous(item, mark)).collect(),
        Value::Mapping(pairs) => Value::Mapping(
            pairs
                .into_iter()
                .map(|(key, value)| (mark_ambiguous(key, mark), mark_ambiguous(value, mark)))
                .collect(),
        ),
        other => other,
    }
}

/// Text stays text under YAML 1.1 too. The emitter cannot be told to quote, but a control character
/// makes it, so one is added with a random tag and taken out again.
pub(crate) fn to_portable_yaml(value: &impl Serialize) -> Result<String> {
    let tag = Token::random();
    let marked = serde_yaml::to_value(value).map(|value| mark_ambiguous(value, &format!("\u{1}{tag}")));
    let text = marked
        .and_then(|marked| serde_yaml::to_string(&marked))
        .map_err(|cause| Error::other(cause.to_string()))?;
    Ok(text.replace(&format!("\\x01{tag}"), ""))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_an_older_parser_would_misread_is_quoted() {
        let value = serde_json::json!({"on": ["no", "1_000", "2024-01-01", "1:30", "12", "4f2a", "note", 7]});
        let expected =
            "\"on\":\n- \"no\"\n- \"1_000\"\n- \"2024-01-01\"\n- \"1:30\"\n- '12'\n- 4f2a\n- note\n- 7\n";
        assert_eq!(super::to_portable_yaml(&value).unwrap(), expected);
    }
}
