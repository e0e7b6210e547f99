use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::*;
use crate::Result;
use crate::storage::cas::tests::seeded;
use crate::storage::cas::{Class, Content, Digest, Page, Sink, Writer};
use crate::storage::host::Host;

/// Keeps nothing, and counts the pages.
#[derive(Default)]
struct Pages(parking_lot::Mutex<BTreeSet<Digest>>);

impl Sink for Pages {
    fn put(&self, _: Class, bytes: &[u8]) -> Result<Digest> {
        self.0.lock().insert(Digest::of(bytes));
        Ok(Digest::of(bytes))
    }
}

fn name(text: impl AsRef<[u8]>) -> FileName {
    FileName::new(text).unwrap()
}

fn file(bytes: &[u8]) -> Body {
    Body::File(Content { size: bytes.len() as u64, digest: Digest::of(bytes), chunks: None })
}

fn any_node() -> impl Strategy<Value = Node> {
    let bytes = |len| prop::collection::vec(1..=255_u8, len);
    let device = || any::<(u32, u32)>().prop_map(|(major, minor)| Device { major, minor });
    let body = prop_oneof![
        bytes(0..9).prop_map(|bytes| file(&bytes)),
        bytes(1..300).prop_map(|target| Body::Symlink(target.into())),
        Just(Body::Fifo),
        Just(Body::Socket),
        device().prop_map(Body::CharDevice),
        device().prop_map(Body::BlockDevice),
    ];
    let meta = (
        0..0o10000_u16,
        any::<(u32, u32, i64)>(),
        0..1_000_000_000_u32,
        prop::collection::btree_map(bytes(1..9), bytes(0..400), 0..3),
    );
    let link =
        prop::option::of((any::<[u8; 16]>(), 2..9_u32).prop_map(|(group, count)| Link { group, count }));
    (meta, body, link).prop_map(|((mode, (uid, gid, seconds), nanos, xattrs), body, link)| Node {
        meta: Meta { mode, uid, gid, mtime: Timestamp { seconds, nanos }, xattrs },
        body,
        link,
    })
}

#[test]
fn any_directory_reads_back_in_order_by_name_and_by_position() {
    let dir = tempfile::tempdir().unwrap();
    let host = Host::for_test(dir.path());
    let any_name = prop::collection::vec(1..=255_u8, 1..40)
        .prop_filter_map("not a name", |bytes| FileName::new(bytes).ok());
    proptest!(seeded(12), |(nodes in prop::collection::btree_map(any_name, any_node(), 0..500), skip in 0..500_usize)| {
        let entries: Vec<_> = nodes.into_iter().map(|(name, node)| Entry { name, node }).collect();
        let writer = Writer::without_reuse(&host.cas);
        let dir = build_dir(&writer, entries.clone()).unwrap();
        let reader = host.cas.reader(&writer.hints().unwrap());
        prop_assert_eq!(&reader.entries(&dir).collect::<Result<Vec<_>>>().unwrap(), &entries);
        prop_assert_eq!(reader.entries_from(&dir, skip as u64).next().transpose().unwrap(), entries.get(skip).cloned());
        for entry in &entries {
            prop_assert_eq!(reader.lookup(&dir, entry.name.as_bytes()).unwrap(), Some(entry.node.clone()));
            prop_assert_eq!(reader.lookup(&dir, &[entry.name.as_bytes(), b"\0"].concat()).unwrap(), None);
        }
        let tree = Tree { dir, meta: entries.first().map(|entry| entry.node.meta.clone()).unwrap_or_default() };
        prop_assert_eq!(&serde_yaml::from_str::<Tree>(&serde_yaml::to_string(&tree).unwrap()).unwrap(), &tree);
    });
}

fn numbered(numbers: impl Iterator<Item = u32>, meta: &Meta) -> Vec<Entry> {
    numbers
        .map(|number| Entry {
            name: name(format!("{number:06}")),
            node: Node::new(meta.clone(), file(&number.to_be_bytes())),
        })
        .collect()
}

#[test]
fn the_encoding_is_pinned() {
    let (pages, mtime) = (Pages::default(), Timestamp { seconds: -2, nanos: 5 });
    let meta = Meta {
        mode: 0o4755,
        uid: 1000,
        gid: 70_000,
        mtime,
        xattrs: [(b"user.a".into(), b"\0\xff".into())].into(),
    };
    let large = build_dir(&pages, numbered(0..5000, &meta)).unwrap();
    let device = Device { major: 259, minor: 7 };
    let bodies = [
        Body::Dir(large),
        file(b""),
        Body::Symlink(b"../x".as_slice().into()),
        Body::Fifo,
        Body::Socket,
        Body::CharDevice(device),
        Body::BlockDevice(device),
    ];
    let link = |at| (at == 1).then_some(Link { group: [9; 16], count: 2 });
    let entries = (0..).zip(bodies).map(|(at, body)| Entry {
        name: name([b'a' + at, 0xff]),
        node: Node { meta: meta.clone(), body, link: link(at) },
    });
    let dir = build_dir(&pages, entries.collect()).unwrap();
    assert_eq!(
        [dir.root.to_string(), dir.shape.to_string()],
        [
            "35c2631ffa9f8aca34743e71a9c8c5209eb7d669710a15155cca2de7bffa69f0",
            "6a6beac673cf7e09f6948ebf3cf80e5fa601f72eb5d682cd73eb487bbc9eed39"
        ]
    );
}

#[test]
fn an_insertion_rewrites_few_pages_and_the_shape_ignores_times_and_owners() {
    let pages = Pages::default();
    let dir =
        build_dir(&pages, numbered((0..20_000).filter(|number| *number != 777), &Meta::default())).unwrap();
    let before = pages.0.lock().len();
    let grown = build_dir(&pages, numbered(0..20_000, &Meta::default())).unwrap();
    assert!(before > 30 && pages.0.lock().len() <= before + 4);
    let shape_with = |meta| build_dir(&pages, numbered(0..20_000, &meta)).unwrap().shape;
    assert_eq!(shape_with(Meta { uid: 1, gid: 2, mtime: Timestamp::now(), ..Meta::default() }), grown.shape);
    assert!(shape_with(Meta { mode: 1, ..Meta::default() }) != grown.shape && dir.shape != grown.shape);
}

#[test]
fn a_page_with_an_unsafe_or_repeated_name_is_refused() {
    let fifo = [4, 0, 0, 0, 0, 0, 0];
    let page = |names: &[&[u8]]| {
        [
            &b"D\0"[..],
            &names.iter().flat_map(|name| [&[name.len() as u8], *name, &fifo].concat()).collect::<Vec<_>>(),
        ]
        .concat()
    };
    assert_eq!(Page::<Entry>::decode(&page(&[b"a", b"b"])).unwrap().items().len(), 2);
    for names in [&[&b".."[..]][..], &[b"a/b"], &[b""], &[b"a\0"], &[b"a", b"a"], &[b"b", b"a"]] {
        assert!(Page::<Entry>::decode(&page(names)).is_err(), "{names:?}");
    }
}

/// A tree as the naive model sees it: each file's path, content and upload time. No directory is empty.
type Flat = BTreeMap<Vec<u8>, (u8, i64)>;

fn is_above(dir: &[u8], path: &[u8]) -> bool {
    path.starts_with(dir) && path.len() > dir.len()
}

/// Applies writes and, for a content of 0, removals. Each byte of a path is one name.
fn edited(mut tree: Flat, edits: &[(Vec<u8>, u8, i64)]) -> Flat {
    for (path, content, time) in edits {
        tree.retain(|other, _| !(other.starts_with(path) || is_above(other, path)));
        tree.extend((*content != 0).then(|| (path.clone(), (*content, *time))));
    }
    tree
}

fn store_flat(writer: &Writer, tree: &Flat, prefix: &[u8]) -> TimedTree {
    let mut dir = TimedDirBuilder::new(writer, true);
    for next in tree
        .keys()
        .filter(|path| is_above(prefix, path))
        .map(|path| path[prefix.len()])
        .collect::<BTreeSet<_>>()
    {
        let path = [prefix, &[next]].concat();
        let (node, uploaded) = match tree.get(&path) {
            Some((content, seconds)) => (
                Node::new(Meta::default(), file(&[*content])),
                Uploaded { at: Timestamp { seconds: *seconds, nanos: 0 }, below: None },
            ),
            None => {
                Some(store_flat(writer, tree, &path)).map(|timed| (timed.tree.into(), timed.times)).unwrap()
            }
        };
        dir.push(Entry { name: name([next]), node }, uploaded).unwrap();
    }
    dir.finish(Meta::default(), Timestamp::default()).unwrap()
}

/// Path by path, with no regard for cost. Losers are under `L`, then their side's digit.
fn merge_naively(base: &Flat, sides: &[Flat]) -> BTreeMap<Vec<u8>, u8> {
    let content = |tree: &Flat, path: &Vec<u8>| tree.get(path).map(|(content, _)| *content);
    let paths: BTreeSet<_> = sides.iter().chain([base]).flat_map(Flat::keys).collect();
    let mut merged = BTreeMap::new();
    // Longest first, so that a file can see whether a directory has taken its place.
    for path in paths.into_iter().rev() {
        let changed = || (b'0'..).zip(sides).filter(|(_, side)| content(side, path) != content(base, path));
        let edits: Vec<_> = changed()
            .filter_map(|(digit, side)| side.get(path).map(|(content, time)| (*time, digit, *content)))
            .collect();
        let untouched = content(base, path).filter(|_| changed().next().is_none());
        let winner = edits
            .iter()
            .max()
            .map(|(.., content)| *content)
            .or(untouched)
            .filter(|_| !merged.keys().any(|other: &Vec<u8>| is_above(path, other)));
        merged.extend(winner.map(|content| (path.clone(), content)));
        let losers = edits.iter().filter(|(.., content)| Some(*content) != winner);
        merged.extend(losers.map(|(_, digit, content)| ([&[b'L', *digit], &path[..]].concat(), *content)));
    }
    merged
}

#[test]
fn merge_agrees_with_a_naive_model() {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let host = Host::for_test(dir.path());
    let edits =
        |len| prop::collection::vec((prop::collection::vec(b'a'..b'c', 1..4), 0..4_u8, 1..4_i64), len);
    proptest!(seeded(600), |(base in prop::option::of(edits(0..8)), sides in prop::collection::vec(edits(0..4), 1..4))| {
        let flat_base = edited(Flat::new(), base.as_deref().unwrap_or_default());
        let flats: Vec<_> = sides.iter().map(|edits| edited(flat_base.clone(), edits)).collect();
        let writer = Writer::without_reuse(&host.cas);
        let timed: Vec<_> = flats.iter().chain([&flat_base]).map(|flat| store_flat(&writer, flat, &[])).collect();
        let snapshot = |timed: &TimedTree| Snapshot::of(&writer, timed.tree.clone()).unwrap();
        let side = |(digit, timed): (u8, &TimedTree)| Side { name: name([digit]), snapshot: snapshot(timed), times: timed.times };
        let sides: Vec<_> = (b'0'..).zip(&timed[..flats.len()]).map(side).collect();
        let merged = merge(&writer, base.map(|_| snapshot(&timed[flats.len()])).as_ref(), &sides, Some(name("L"))).unwrap();

        let mut files = BTreeMap::new();
        host.cas.reader(&writer.hints().unwrap()).walk(&merged.tree.dir, &mut |path, node| {
            let content = (1..4).find(|content| node.body == file(&[*content]));
            files.extend(content.map(|content| (path.names().iter().map(|name| name.as_bytes()[0]).collect::<Vec<_>>(), content)));
            Ok(())
        }).unwrap();
        let expected = merge_naively(&flat_base, &flats);
        let conflicted: BTreeSet<_> = expected.keys().filter(|path| path[0] == b'L').map(|path| &path[2..]).collect();
        prop_assert_eq!(&files, &expected);
        prop_assert_eq!((merged.conflicts.len(), merged.tree.dir.files), (conflicted.len(), files.len() as u64));
    });
}
