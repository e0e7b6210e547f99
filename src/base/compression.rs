//! Reads an archive however it is compressed.

use std::io::{self, BufReader, Cursor, Read};

use liblzma::stream::{CONCATENATED, Stream};

const MAX_XZ_MEMORY_BYTES: u64 = 512 << 20;

/// Decodes xz, gzip and zstd, and passes anything else on as it is.
pub(crate) fn decompress<'a>(source: &'a mut dyn Read) -> io::Result<Box<dyn Read + 'a>> {
    // A pipe may give fewer bytes at a time than it takes to tell.
    let mut magic = Vec::new();
    source.take(6).read_to_end(&mut magic)?;
    let source = BufReader::with_capacity(128 << 10, Cursor::new(magic.clone()).chain(source));
    Ok(match magic[..] {
        [0xfd, b'7', b'z', b'X', b'Z', 0] => {
            let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY_BYTES, CONCATENATED)?;
            Box::new(liblzma::bufread::XzDecoder::new_stream(source, stream))
        }
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(source)),
        // The second is a frame to skip, with which `pzstd` begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(source)?)
        }
        _ => Box::new(source),
    })
}
