//! The `Content-Encoding` of an answer. A bucket sends the one that an object was stored with, whatever it is asked.

use std::io::{self, Read};

use flate2::read::{MultiGzDecoder, ZlibDecoder};

use crate::{Error, Result};

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Gzip,
    Deflate,
    Zstd,
    /// One that there is no decoder for, or several on top of each other.
    Unsupported,
}

/// Tells a decoder's failures from those of whatever the bytes are written to.
struct Decoded<'a>(Box<dyn Read + 'a>);

impl Read for Decoded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|cause| match cause.downcast::<Error>() {
            Ok(ours) => io::Error::other(ours),
            Err(cause) => io::Error::other(Error::corrupt(format!(
                "it is not in the Content-Encoding that the server says: {cause}"
            ))),
        })
    }
}

impl Encoding {
    /// Words that name no compression, such as `aws-chunked` or a misplaced `utf-8`, change no bytes.
    pub(super) fn parse(header: &str) -> Option<Self> {
        let known = |word: &str| match word.trim().to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Deflate),
            "zstd" => Some(Self::Zstd),
            "br" | "compress" | "x-compress" => Some(Self::Unsupported),
            _ => None,
        };
        header.split(',').filter_map(known).reduce(|_, _| Self::Unsupported)
    }

    /// How a file begins whose name says that it is itself compressed this way.
    pub(super) fn magic_of_file(self, name: &str) -> Option<&'static [u8]> {
        match (self, name.rsplit_once('.')?.1) {
            (Self::Gzip, "gz" | "tgz") => Some(b"\x1f\x8b"),
            (Self::Zstd, "zst" | "tzst") => Some(b"\x28\xb5\x2f\xfd"),
            _ => None,
        }
    }

    /// Bytes that do not decode are `Corrupt`.
    pub(super) fn decode<'a>(self, encoded: impl Read + 'a) -> Result<impl Read + 'a> {
        Ok(Decoded(match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(encoded)),
            Self::Deflate => Box::new(ZlibDecoder::new(encoded)),
            Self::Zstd => Box::new(zstd::Decoder::new(encoded).map_err(Error::from_io)?),
            Self::Unsupported => {
                return Err(Error::other(
                    "the server's Content-Encoding is not one of gzip, deflate and zstd",
                )
                .hint("store the mirror's files without it"));
            }
        }))
    }
}
