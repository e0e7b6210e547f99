//! Fuzz targets for the decoders of untrusted bytes. `FACETFS_FUZZ` names the one to run.
//!
//! Each also tries its input with the checksums made right, or it would rarely get past them.

use std::sync::LazyLock;

use crate::base::wire::Decoder;
use crate::storage::cas::index_file::IndexFile;
use crate::storage::cas::pack::Trailer;
use crate::storage::cas::{Digest, Extent, Item, PackId, Page, frame};
use crate::storage::tree::Entry;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FACETFS_FUZZ").as_deref() {
    Ok("pack") => pack,
    Ok("index") => index,
    Ok("tree") => tree,
    Ok("stream") => |bytes| drop(crate::facets::boot::parse_stream(bytes)),
    other => panic!("FACETFS_FUZZ is {other:?}, which is no target"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));

fn pack(bytes: &[u8]) {
    let _ = Trailer::decode(PackId([0; 16]), bytes.len() as u64, bytes);
    let Some((frames_len, rest)) = bytes.split_first_chunk() else { return };
    let raw =
        frame::decode(&[&crc32fast::hash(rest).to_le_bytes(), rest].concat().into()).unwrap_or_default();
    let tail = [rest, &(rest.len() as u32).to_le_bytes(), &Digest::of(rest).0, b"FFSPACK1"].concat();
    let size = u64::from(u16::from_le_bytes(*frames_len)) + tail.len() as u64;
    for (digest, at) in
        Trailer::decode(PackId([0; 16]), size, &tail).into_iter().flat_map(|trailer| trailer.contents)
    {
        assert!(at.frame_range().end <= size);
        let _ = at.extract(&raw, digest);
    }
}

fn index(bytes: &[u8]) {
    let _ = IndexFile::decode(bytes);
    let Some(IndexFile { packs, entries }) =
        with_index_checksums(bytes).and_then(|file| IndexFile::decode(&file).ok())
    else {
        return;
    };
    assert!(entries.iter().all(|(_, at)| packs.contains(&at.pack)));
}

fn with_index_checksums(bytes: &[u8]) -> Option<Vec<u8>> {
    const ENTRY_BYTES: usize = 52;
    let mut file = [b"FFSINDX1", bytes].concat();
    let word =
        |file: &[u8], at: usize| Decoder::new(file.get(at..)?).fixed_u32().ok().map(|word| word as usize);
    let table = 16 + 16 * word(&file, 8)?;
    let body = table + (8 << word(&file, 12)?.min(16)) + 4;
    let mut start = body;
    for bucket in (table..body - 4).step_by(8) {
        let end = body + ENTRY_BYTES * word(&file, bucket)?;
        let checksum = crc32fast::hash(file.get(start..end)?);
        file[bucket + 4..bucket + 8].copy_from_slice(&checksum.to_le_bytes());
        start = end;
    }
    let checksum = crc32fast::hash(&file[..body - 4]);
    file[body - 4..body].copy_from_slice(&checksum.to_le_bytes());
    file.truncate(start);
    Some(file)
}

fn tree(bytes: &[u8]) {
    page::<Entry>(bytes);
    page::<Extent>(bytes);
}

/// A leaf that decodes must encode to the same bytes, or one tree would have two digests.
fn page<T: Item>(bytes: &[u8]) {
    if let Some(page) = Page::<T>::decode(bytes).ok().filter(|_| bytes[1] == 0) {
        let mut encoded = vec![T::TAG, 0];
        page.items().iter().for_each(|item| item.encode(&mut encoded));
        assert_eq!(encoded, bytes);
    }
}
