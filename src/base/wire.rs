//! The primitives of the binary formats. Every value has exactly one encoding, so digests are stable.

use super::error::{Error, Result};

pub(crate) trait Encode {
    /// LEB128.
    fn put_uint(&mut self, value: u64);
    /// Zigzag, then LEB128.
    fn put_int(&mut self, value: i64);
    /// A length, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);
}

impl Encode for Vec<u8> {
    fn put_uint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    fn put_int(&mut self, value: i64) {
        self.put_uint(((value << 1) ^ (value >> 63)) as u64);
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_uint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Reads values off untrusted bytes. It never allocates, so a false length costs nothing.
pub(crate) struct Decoder<'a>(&'a [u8]);

impl<'a> Decoder<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(crate) fn remaining(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or_else(|| Error::corrupt("it ends in the middle of a value"))
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    pub(crate) fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    pub(crate) fn fixed_u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn uint<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            if (byte == 0 && shift > 0) || (shift == 63 && byte > 1) {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(value).map_err(|_| Error::corrupt("a number is out of range"));
            }
        }
        Err(Error::corrupt("a number is not in its shortest form"))
    }

    pub(crate) fn int(&mut self) -> Result<i64> {
        let zigzag: u64 = self.uint()?;
        Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    pub(crate) fn bytes(&mut self) -> Result<&'a [u8]> {
        let len = self.uint()?;
        self.take(len)
    }
}

/// Fails as corrupt data with `complaint` unless `sound`.
pub(crate) fn require(sound: bool, complaint: &str) -> Result<()> {
    if sound { Ok(()) } else { Err(Error::corrupt(complaint)) }
}
