//! Durations, sizes and times as users write and read them.

use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};

use super::error::{Error, Result};

pub(crate) type Time = DateTime<Utc>;

pub(crate) fn now() -> Time {
    Utc::now()
}

/// How long ago `time` was. A time in the future, from a skewed clock, is no time ago.
pub(crate) fn age(time: Time) -> Duration {
    (now() - time).to_std().unwrap_or_default()
}

pub(crate) fn format_time(time: Time) -> String {
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// Reads `30s`, `24h` or `7d`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration> {
    humantime::parse_duration(text)
        .map_err(|_| Error::bad_input(format!("{text:?} is not a duration: write it like 30s, 24h or 7d")))
}

/// `K`, `M`, `G`, `T` and `KiB`... are powers of 1024; `KB`... are powers of 1000, as in coreutils.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let bad = || Error::bad_input(format!("{text:?} is not a size: write it like 512MiB or 10G"));
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let scale = match unit.as_bytes() {
        [] | [b'b'] => 1.0,
        [prefix, rest @ ..] => {
            let power = 1 + b"kmgtp".iter().position(|known| known == prefix).ok_or_else(bad)? as i32;
            match rest {
                [] | [b'i'] | [b'i', b'b'] => 1024_f64.powi(power),
                [b'b'] => 1000_f64.powi(power),
                _ => return Err(bad()),
            }
        }
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| bad())? * scale;
    if (0.0..u64::MAX as f64).contains(&bytes) { Ok(bytes as u64) } else { Err(bad()) }
}

pub(crate) fn format_size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_in_coreutils() {
        let sizes = [("512MiB", 512 << 20), ("10G", 10 << 30), ("1.5k", 1536), ("2 MB", 2_000_000), ("7", 7)];
        for (text, bytes) in sizes {
            assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
        }
        for bad in ["", "G", "-1G", "1X", "1GiBs", "99999999P"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }
}
