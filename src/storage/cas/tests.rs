use std::collections::HashSet;

use proptest::prelude::*;

use super::index_file::IndexFile;
use super::pack::Trailer;
use super::*;
use crate::storage::host::Host;
use crate::{ErrorKind, Result};

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn noise(seed: u8, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

/// Runs of noise, text and zeros, with lengths around the sizes at which the chunker acts differently.
fn file() -> impl Strategy<Value = Vec<u8>> {
    let len =
        prop_oneof![0..100_usize, 32_760..32_780_usize, 100_000..300_000_usize, 2_500_000..5_500_000_usize];
    let run = (0..4_u8, len).prop_map(|(kind, len)| match kind {
        0 | 1 => vec![0; len],
        2 => b"text ".repeat(len / 5),
        _ => noise(len as u8, len),
    });
    prop::collection::vec(run, 0..5).prop_map(|runs| runs.concat())
}

#[test]
fn any_file_reads_back_whole_and_in_ranges_however_it_was_put() {
    let dir = tempfile::tempdir().unwrap();
    let host = Host::for_test(dir.path());
    host.cas.enable_cache(12 << 20).unwrap();
    proptest!(seeded(16), |(bytes in file(), offset in 0..6_000_000_u64, len in 0..400_000_u32)| {
        let writer = Writer::new(&host.cas).unwrap();
        let content = writer.put_stream(&mut &bytes[..], 0).unwrap();
        prop_assert_eq!(content, writer.put_bytes(&bytes).unwrap());
        prop_assert_eq!(content.digest, Digest::of(&bytes));
        let reader = host.cas.reader(&writer.hints().unwrap());
        prop_assert!(reader.read_all(&content).unwrap() == bytes);
        let offset = offset % (content.size + 2);
        let expected = bytes.iter().skip(offset as usize).take(len as usize).copied().collect::<Vec<_>>();
        prop_assert!(reader.read_at(&content, offset, len).unwrap() == expected);
        if let Some(hole) = reader.seek(&content, offset, true).unwrap() {
            let data = reader.seek(&content, hole, false).unwrap().unwrap_or(content.size);
            prop_assert!(bytes[hole as usize..data as usize].iter().all(|byte| *byte == 0));
        }
    });
}

#[test]
fn chunk_boundaries_and_chunk_lists_are_pinned() {
    let dir = tempfile::tempdir().unwrap();
    let writer = Writer::new(&Host::for_test(dir.path()).cas).unwrap();
    let list = writer
        .put_bytes(&[noise(1, 2 << 20), vec![0; 100_000], noise(2, 1000)].concat())
        .unwrap()
        .chunks
        .unwrap();
    assert_eq!(
        (list.root.to_string().as_str(), list.data_bytes),
        ("49e591c8f67a5276524deb1e6b6b2a45937b4ce18083d95ba8c7e4e8c9fc39b1", (2 << 20) + 1000)
    );
}

#[test]
fn a_large_index_file_is_searched_by_ranges() {
    let dir = tempfile::tempdir().unwrap();
    let writer = Writer::new(&Host::for_test(dir.path()).cas).unwrap();
    let contents: Vec<_> =
        (0..30_000_u32).map(|number| writer.put_bytes(&number.to_be_bytes()).unwrap()).collect();
    let (hints, store) = (writer.hints().unwrap(), writer.cas().store().clone());
    let before = store.traffic().bytes_read.load(std::sync::atomic::Ordering::Relaxed);
    let cold = Cas::new(store.clone(), &dir.path().join("cold")).reader(&hints);
    assert_eq!(cold.read_all(&contents[12_345]).unwrap(), 12_345_u32.to_be_bytes());
    assert!(store.traffic().bytes_read.load(std::sync::atomic::Ordering::Relaxed) - before < 300 << 10);
    assert!(
        (0..)
            .zip(&contents)
            .step_by(500)
            .all(|(number, content)| cold.read_all(content).unwrap() == u32::to_be_bytes(number))
    );
}

#[test]
fn a_second_process_shares_the_index_and_spills_a_large_overlay() {
    let dir = tempfile::tempdir().unwrap();
    let (primary, secondary) = [(); 2].map(|()| local_index::LocalIndex::open(dir.path().into())).into();
    let at = pack::Location { pack: PackId([7; 16]), frame_offset: 0, frame_len: 1, offset: 0, len: 1 };
    let entries: Vec<_> = (0..310_000_u32).map(|number| (Digest::of(&number.to_be_bytes()), at)).collect();
    let (id, encoded) = (IndexId::generate(Class::Data), index_file::encode(&entries[..10]));
    secondary.add_file(id, &IndexFile::decode(&encoded).unwrap(), &encoded);
    secondary.add_entries(&entries);
    assert_eq!(std::fs::read_dir(dir.path().join("overlays")).unwrap().count(), 1);
    assert_eq!(
        (secondary.locations(&entries[300_000].0), secondary.file_listing(at.pack)),
        (vec![at], Some(id))
    );
    primary.settle();
    assert_eq!(local_index::LocalIndex::open(dir.path().into()).locations(&entries[3].0), [at]);
}

#[test]
fn every_changed_byte_of_a_pack_or_an_index_file_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let host = Host::for_test(dir.path());
    let writer = Writer::new(&host.cas).unwrap();
    let digests: HashSet<_> =
        [&b"one"[..], &[b'x'; 500]].iter().map(|bytes| writer.put_bytes(bytes).unwrap().digest).collect();
    writer.flush().unwrap();
    let only = |dir| {
        host.store.objects().get(&host.store.objects().list(dir).unwrap()[0].key).unwrap().unwrap().bytes
    };
    let read_pack = |bytes: &[u8]| {
        let contents = Trailer::decode(PackId([0; 16]), bytes.len() as u64, bytes)?.contents;
        let raw = frame::decode(&bytes::Bytes::copy_from_slice(bytes))?;
        contents
            .iter()
            .map(|(digest, at)| at.extract(&raw, *digest).map(|_| *digest))
            .collect::<Result<HashSet<_>>>()
    };
    let read_index =
        |bytes: &[u8]| Ok(IndexFile::decode(bytes)?.entries.iter().map(|(digest, _)| *digest).collect());
    for (bytes, read) in
        [(only(PACKS_DIR), &read_pack as &dyn Fn(&[u8]) -> Result<_>), (only(INDEXES_DIR), &read_index)]
    {
        assert_eq!(read(&bytes).unwrap(), digests);
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 0x10;
            assert_eq!(
                [read(&changed), read(&bytes[..at])].map(|result| result.unwrap_err().kind()),
                [ErrorKind::Corrupt; 2]
            );
        }
    }
}
