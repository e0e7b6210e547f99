//! Who may read and who may write.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::refusal::{Answer, Cause};
use crate::base::input::read_text;
use crate::base::text::show_path;
use crate::{Error, Result};

const MIN_TOKEN_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    Read,
    Write,
}

#[derive(Clone)]
pub(crate) struct Rules {
    pub(crate) tokens: Option<PathBuf>,
    /// With tokens, anyone may read. Without, anyone may read and write on any address.
    pub(crate) allow_anonymous: bool,
    pub(crate) read_only: bool,
}

/// By hash, so that the time of a lookup tells nothing of a token.
type Tokens = HashMap<blake3::Hash, Right>;

pub(super) struct Access {
    rules: Rules,
    tokens: Option<Tokens>,
}

impl Access {
    pub(super) fn load(rules: &Rules) -> Result<Self> {
        Ok(Self { tokens: rules.tokens.as_deref().map(read_tokens).transpose()?, rules: rules.clone() })
    }

    pub(super) fn check(&self, headers: &HeaderMap, needed: Right) -> Answer<()> {
        let held = self.right_of(headers)?;
        if needed == Right::Write && self.rules.read_only {
            return Err(Cause::Forbidden.because("this server is read-only"));
        }
        match held {
            Some(held) if held >= needed => Ok(()),
            Some(_) => Err(Cause::Forbidden.because("this token may only read")),
            None if needed == Right::Read && self.rules.allow_anonymous => Ok(()),
            None => Err(Cause::Unauthenticated.because("this request needs a token, as bearer or basic")),
        }
    }

    /// `None` for a client that gave no token.
    fn right_of(&self, headers: &HeaderMap) -> Answer<Option<Right>> {
        let Some(tokens) = &self.tokens else { return Ok(Some(Right::Write)) };
        let Some(header) = headers.get(AUTHORIZATION) else { return Ok(None) };
        let token = header.to_str().ok().and_then(token_in);
        match token.and_then(|token| tokens.get(&blake3::hash(token.as_bytes()))) {
            Some(right) => Ok(Some(*right)),
            None => Err(Cause::Unauthenticated.because("this token is not known")),
        }
    }
}

/// In basic authentication it is the password, or the user's name if there is no password.
fn token_in(header: &str) -> Option<String> {
    let (scheme, credentials) = header.trim().split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.trim().to_owned()),
        "basic" => {
            let pair = String::from_utf8(STANDARD_PAD_INDIFFERENT.decode(credentials.trim()).ok()?).ok()?;
            let (user, password) = pair.split_once(':').unwrap_or((&pair, ""));
            Some(if password.is_empty() { user } else { password }.to_owned())
        }
        _ => None,
    }
}

fn read_tokens(path: &Path) -> Result<Tokens> {
    parse_tokens(&read_text(path)?).map_err(|error| {
        error.context(show_path(path)).hint("write one `read TOKEN` or `write TOKEN` on each line")
    })
}

/// No error quotes a line, since it may hold a token.
fn parse_tokens(text: &str) -> Result<Tokens> {
    let mut tokens = Tokens::new();
    for (number, line) in (1..).zip(text.lines()) {
        let invalid = |fault: &str| Error::bad_input(format!("line {number} {fault}"));
        let words: Vec<_> = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let (right, token) = match words[..] {
            [] => continue,
            ["read", token] => (Right::Read, token),
            ["write", token] => (Right::Write, token),
            _ => return Err(invalid("is not `read` or `write` and one token")),
        };
        if token.len() < MIN_TOKEN_BYTES || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid(&format!(
                "has a token that is not {MIN_TOKEN_BYTES} or more ASCII characters"
            )));
        }
        if tokens.insert(blake3::hash(token.as_bytes()), right).is_some_and(|earlier| earlier != right) {
            return Err(invalid("repeats a token with another right"));
        }
    }
    if tokens.is_empty() {
        return Err(Error::bad_input("it has no token"));
    }
    Ok(tokens)
}
