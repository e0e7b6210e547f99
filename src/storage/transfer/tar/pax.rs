//! Extended headers: records of the form `LENGTH KEY=VALUE\n`, whose values may hold any byte.

use super::block::{decimal, malformed};
use crate::Result;
use crate::storage::tree::Timestamp;

const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";
const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// In their order. Of two with one key, the later counts.
#[derive(Clone, Default)]
pub(super) struct Records(Vec<(Vec<u8>, Vec<u8>)>);

impl Records {
    pub(super) fn read(&mut self, mut bytes: &[u8]) -> Result<()> {
        let bad = || malformed("an extended header");
        while bytes.first().is_some_and(|byte| *byte != 0) {
            let space = bytes.iter().position(|byte| *byte == b' ').ok_or_else(bad)?;
            let len = decimal(&bytes[..space], "an extended header")?;
            let record =
                bytes.get(space + 1..len).and_then(|record| record.strip_suffix(b"\n")).ok_or_else(bad)?;
            let equals = record.iter().position(|byte| *byte == b'=').ok_or_else(bad)?;
            self.push(&record[..equals], &record[equals + 1..]);
            bytes = &bytes[len..];
        }
        Ok(())
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (key, value) in &self.0 {
            // The length counts its own digits.
            let rest = key.len() + value.len() + " =\n".len();
            let digits = |number: usize| number.to_string().len();
            let len = rest + digits(rest + digits(rest));
            out.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
        }
        out
    }

    pub(super) fn push(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.0.push((key.as_ref().into(), value.as_ref().into()));
    }

    /// An empty value takes an earlier one back.
    pub(super) fn get(&self, key: &str) -> Option<&[u8]> {
        self.iter()
            .rfind(|(other, _)| *other == key.as_bytes())
            .map(|(_, value)| value)
            .filter(|value| !value.is_empty())
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(key, value)| (&key[..], &value[..]))
    }

    pub(super) fn number<T: std::str::FromStr>(&self, key: &str) -> Result<Option<T>> {
        self.get(key).map(|digits| decimal(digits, &format!("a member's {key}"))).transpose()
    }

    /// GNU tar writes `=` and `%` in a name as a URL does.
    pub(super) fn push_xattr(&mut self, name: &[u8], value: &[u8]) {
        let mut key = XATTR_PREFIX.to_vec();
        for byte in name {
            match byte {
                b'=' => key.extend(b"%3D"),
                b'%' => key.extend(b"%25"),
                _ => key.push(*byte),
            }
        }
        self.push(key, value);
    }

    pub(super) fn xattrs(&self) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        self.iter().filter_map(|(key, value)| {
            Some((
                percent_encoding::percent_decode(key.strip_prefix(XATTR_PREFIX)?).collect(),
                value.to_vec(),
            ))
        })
    }

    pub(super) fn push_mtime(&mut self, time: Timestamp) {
        let (sign, nanos) = (if time.seconds < 0 { "-" } else { "" }, time.as_nanos().abs());
        self.push("mtime", format!("{sign}{}.{:09}", nanos / NANOS_PER_SECOND, nanos % NANOS_PER_SECOND));
    }

    pub(super) fn mtime(&self) -> Result<Option<Timestamp>> {
        let parse = |text: &[u8]| {
            let text = str::from_utf8(text).ok()?;
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            let fraction: u32 = format!("{fraction:0<9}").get(..9)?.parse().ok()?;
            let sign = if whole.starts_with('-') { -1 } else { 1 };
            let nanos =
                i128::from(whole.parse::<i64>().ok()?) * NANOS_PER_SECOND + sign * i128::from(fraction);
            let seconds = nanos.div_euclid(NANOS_PER_SECOND).try_into().ok()?;
            Some(Timestamp { seconds, nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32 })
        };
        self.get("mtime").map(|text| parse(text).ok_or_else(|| malformed("a member's mtime"))).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_any_length_and_bytes_reads_back() {
        for len in 1..1100 {
            let (mut written, mut read) = (Records::default(), Records::default());
            written.push_xattr(b"user.a=%41", &vec![b'\n'; len]);
            read.read(&written.encode()).unwrap();
            assert_eq!(read.xattrs().collect::<Vec<_>>(), [(b"user.a=%41".to_vec(), vec![b'\n'; len])]);
        }
    }

    #[test]
    fn a_time_just_before_1970_keeps_its_sign() {
        let (time, mut records) = (Timestamp { seconds: -1, nanos: 750_000_000 }, Records::default());
        records.push_mtime(time);
        assert_eq!(records.get("mtime"), Some(&b"-0.250000000"[..]));
        assert_eq!(records.mtime().unwrap(), Some(time));
    }
}
