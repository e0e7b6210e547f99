//! OpenPGP signatures on stream files, checked by `gpgv`.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::base::error::IoContext;
use crate::base::input::{decode_text, normalize, read_bytes};
use crate::base::text::show_path;
use crate::{Error, Result};

const BEGIN_MESSAGE: &str = "-----BEGIN PGP SIGNED MESSAGE-----";
const BEGIN_SIGNATURE: &str = "-----BEGIN PGP SIGNATURE-----";
const BEGIN_KEYS: &str = "-----BEGIN PGP PUBLIC KEY BLOCK-----";
/// In `gpgv`'s home directory.
const KEYRING_FILE: &str = "keyring.gpg";

/// A keyring as `gpgv` reads it, which is without armor.
fn read_keyring(path: &Path) -> Result<Vec<u8>> {
    let bytes = read_bytes(path)?;
    let text = String::from_utf8_lossy(&normalize(&bytes).unwrap_or_default()).into_owned();
    if !text.contains("-----BEGIN PGP") {
        return Ok(bytes);
    }
    let broken = |why: &str| {
        Error::bad_input(format!("the keyring {} {why}", show_path(path))).hint("make it with `gpg --export`")
    };
    let mut keys = Vec::new();
    for block in text.split(BEGIN_KEYS).skip(1) {
        let (body, _) = block.split_once("-----END").ok_or_else(|| broken("is cut short"))?;
        // Headers have a colon, and the checksum begins with `=`.
        let lines = body.lines().map(str::trim).filter(|line| !line.contains(':') && !line.starts_with('='));
        keys.extend(
            BASE64_STANDARD.decode(lines.collect::<String>()).map_err(|_| broken("has damaged armor"))?,
        );
    }
    if keys.is_empty() { Err(broken("holds no public key")) } else { Ok(keys) }
}

/// A file from its cleartext signature's first line on, if it has one.
fn armored(bytes: &[u8]) -> Result<Option<String>> {
    let text = decode_text(bytes)?;
    let mut starts = text.match_indices(BEGIN_MESSAGE).map(|(at, _)| at);
    Ok(starts.find(|&at| at == 0 || text[..at].ends_with('\n')).map(|at| text[at..].to_owned()))
}

/// The text of a file with any cleartext signature taken off, for a source that has no keyring.
pub(super) fn unverified_text(bytes: &[u8]) -> Result<Vec<u8>> {
    let Some(message) = armored(bytes)? else { return Ok(bytes.to_vec()) };
    let body = message.lines().skip_while(|line| !line.trim().is_empty()).skip(1);
    let lines = body.take_while(|line| line.trim_end() != BEGIN_SIGNATURE);
    Ok(lines.map(|line| line.strip_prefix("- ").unwrap_or(line)).collect::<Vec<_>>().join("\n").into())
}

/// The text that a key of `keyring` signed, and nothing else of the file. `detached` is asked for a
/// signature if the file carries none.
pub(super) fn verified_text(
    bytes: &[u8],
    keyring: &Path,
    detached: impl FnOnce() -> Result<Option<Vec<u8>>>,
) -> Result<Vec<u8>> {
    let home = tempfile::tempdir().at("create a directory in", std::env::temp_dir())?;
    let write = |name: &str, bytes: &[u8]| fs::write(home.path().join(name), bytes).at("write in", &home);
    write(KEYRING_FILE, &read_keyring(keyring)?)?;
    if let Some(message) = armored(bytes)? {
        write("message", message.as_bytes())?;
        gpgv(home.path(), keyring, &["--output", "text", "message"])?;
    } else {
        let unsigned = || {
            Error::corrupt("it has no signature, but its source has a keyring")
                .hint("point the source at the mirror's root or its index.sjson")
        };
        write("signature", &detached()?.ok_or_else(unsigned)?)?;
        write("text", bytes)?;
        gpgv(home.path(), keyring, &["signature", "text"])?;
    }
    read_bytes(&home.path().join("text"))
}

/// Whether the words of `gpgv`'s status object to nothing but signatures by keys that are unknown or
/// retired. While a mirror changes its key, it signs with the old and the new.
fn faults_only_keys(words: &[&str]) -> bool {
    let count = |among: &[&str]| words.iter().filter(|word| among.contains(word)).count();
    count(&["ERRSIG", "EXPKEYSIG", "REVKEYSIG", "EXPSIG"]) > 0
        && count(&["BADSIG", "ERROR", "BADARMOR", "NODATA", "UNEXPECTED"]) == 0
        && count(&["PLAINTEXT"]) <= 1
}

fn gpgv(home: &Path, keyring: &Path, arguments: &[&str]) -> Result<()> {
    let output = Command::new("gpgv")
        .current_dir(home)
        .args(["--homedir", ".", "--status-fd", "1", "--keyring", KEYRING_FILE])
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .map_err(|cause| Error::other(format!("cannot run gpgv: {cause}")).hint("install gpgv"))?;
    let status = String::from_utf8_lossy(&output.stdout);
    let words: Vec<_> = status.lines().filter_map(|line| line.split(' ').nth(1)).collect();
    let says = |word| words.contains(&word);
    // The exit code alone would accept a key that has expired or is revoked.
    let is_sound = output.status.success() || (output.status.code().is_some() && faults_only_keys(&words));
    if is_sound && says("GOODSIG") {
        return Ok(());
    }
    let causes = [
        ("BADSIG", "the text was changed after it was signed"),
        ("NO_PUBKEY", "it was made with a key that is not in the keyring"),
        ("REVKEYSIG", "its key is revoked"),
        ("EXPKEYSIG", "its key has expired"),
        ("EXPSIG", "it has expired"),
    ];
    let log = String::from_utf8_lossy(&output.stderr);
    let known = causes.into_iter().find(|(word, _)| says(word)).map(|(_, cause)| cause);
    let cause = known.or(log.lines().next()).unwrap_or("gpgv gives no reason");
    Err(Error::corrupt(format!("bad signature: {cause}"))
        .hint(format!("check the mirror, and that {} holds its current key", show_path(keyring))))
}
