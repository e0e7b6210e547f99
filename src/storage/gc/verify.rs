//! Checks records, index files, packs and trees, and says which snapshots and paths are hurt.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::Serialize;

use super::copies::bad_entries;
use super::indexes::IndexWriter;
use super::inventory::{IndexedPack, Inventory};
use super::kept::Kept;
use super::roots::OWN_RECORD_DIRS;
use super::survey::despite_collectors;
use crate::base::parallel::map_requests;
use crate::storage::cas::ledger::{Fate, Ledger};
use crate::storage::cas::pack::{Location, Trailer};
use crate::storage::cas::{Class, Digest, PackId, Reader, Writer};
use crate::storage::facet::{Facets, Problem, Root};
use crate::storage::host::Host;
use crate::storage::store::Store;
use crate::storage::tree::{Body, Dir, Entry, TreePath};
use crate::{Error, ErrorKind, Result};

pub(crate) struct VerifyOptions {
    pub(crate) read_data: bool,
    pub(crate) repair_from: Option<Host>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct VerifyReport {
    pub(crate) records: usize,
    pub(crate) snapshots: usize,
    pub(crate) packs: usize,
    pub(crate) chunks: usize,
    pub(crate) reindexed_packs: usize,
    pub(crate) repaired_chunks: usize,
    /// They hurt nothing unless `problems` says so, and `gc` deletes them once nothing needs them.
    pub(crate) damaged_packs: BTreeSet<PackId>,
    pub(crate) problems: Vec<Problem>,
    /// The objects that are needed and have no good copy.
    #[serde(skip)]
    wanted: BTreeMap<Digest, Class>,
    #[serde(skip)]
    sound_packs: BTreeSet<PackId>,
}

/// Checks the store, mends what it can, and reports the rest.
pub(crate) fn verify(host: &Host, facets: Facets, options: &VerifyOptions) -> Result<VerifyReport> {
    let (mut reindexed_packs, mut repaired_chunks) = (0, 0);
    // A repaired directory shows what is missing below it, so repair goes on until nothing more comes.
    loop {
        reindexed_packs += rebuild_indexes(host)?;
        let report = despite_collectors(
            &host.store,
            || inspect(host, facets, options.read_data),
            |report| !report.problems.is_empty(),
        )?;
        let noted = Ledger::change(&host.store, |ledger| {
            ledger.damaged.retain(|pack| !report.sound_packs.contains(pack));
            ledger.damaged.extend(&report.damaged_packs);
        });
        unless_read_only(noted.map(drop), "tell writers which packs are damaged")?;
        let repaired =
            options.repair_from.as_ref().map_or(Ok(0), |source| repair(host, source, &report.wanted))?;
        if repaired == 0 {
            return Ok(VerifyReport { reindexed_packs, repaired_chunks, ..report });
        }
        repaired_chunks += repaired;
    }
}

fn unless_read_only(result: Result<()>, what: &str) -> Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::Denied => {
            tracing::warn!("cannot {what}: {error}");
            Ok(())
        }
        result => result,
    }
}

/// Indexes the packs that no sound index file lists, from their trailers, and tells how many.
fn rebuild_indexes(host: &Host) -> Result<usize> {
    let (store, mut count) = (&host.store, 0);
    let (inventory, ledger) = (Inventory::read(Kept::nothing(store))?, Ledger::read(store)?);
    let lost = |(pack, _): &(&PackId, &u64)| {
        inventory.class_of(pack).is_none() && ledger.packs.get(pack) != Some(&Fate::Doomed)
    };
    let trailer_of = |(pack, size): &(&PackId, &u64)| match Trailer::read(store, **pack, **size) {
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            tracing::warn!("cannot index {error}");
            Ok(None)
        }
        read => read,
    };
    let mut rebuild = || {
        let mut writers = Class::ALL.map(|class| IndexWriter::new(&inventory.source, class));
        for batch in inventory.packs.iter().filter(lost).collect::<Vec<_>>().chunks(16) {
            for trailer in map_requests(batch, trailer_of)?.into_iter().flatten() {
                writers[trailer.class.slot()].add_pack(trailer.contents)?;
                count += 1;
            }
        }
        writers.iter_mut().try_for_each(IndexWriter::flush)?;
        inventory.damaged_indexes.iter().try_for_each(|id| store.objects().delete(&id.key()))
    };
    unless_read_only(rebuild(), "rebuild lost index files").map(|()| count)
}

fn repair(host: &Host, source: &Host, wanted: &BTreeMap<Digest, Class>) -> Result<usize> {
    let (writer, reader) = (Writer::without_reuse(&host.cas), source.cas.reader(&[]));
    let copy = |(digest, class): &(&Digest, &Class)| match writer.adopt(&reader, **class, **digest) {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(0),
        copied => copied.map(|()| 1),
    };
    let repaired = map_requests(&wanted.iter().collect::<Vec<_>>(), copy)?.into_iter().sum();
    writer.flush().map(|()| repaired)
}

fn inspect(host: &Host, facets: Facets, read_data: bool) -> Result<VerifyReport> {
    let (store, mut report) = (&host.store.without_catalog(), VerifyReport::default());
    let roots = check_records(store, facets, &mut report)?;
    let inventory = Inventory::read(Kept::nothing(store))?;
    let is_bad = check_packs(store, &inventory, read_data, &mut report)?;
    (report.snapshots, report.packs, report.chunks) =
        (roots.len(), inventory.packs.len(), inventory.copies.len());
    let mut trees = Trees { inventory: &inventory, is_bad, sound: HashSet::new(), report };
    for root in &roots {
        trees.check_dir(
            &root.name,
            &root.snapshot.reader(&host.cas),
            &root.snapshot.tree.dir,
            &mut TreePath::default(),
        )?;
    }
    Ok(trees.report)
}

/// Notes damage as a problem and carries on. Any other failure ends the check.
fn noting<T>(
    result: Result<T>,
    id: &str,
    path: Option<&TreePath>,
    problems: &mut Vec<Problem>,
) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            let problem = Problem { id: id.to_owned(), path: path.cloned(), cause: error.to_string() };
            problems.push(problem);
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn check_records(store: &Store, facets: Facets, report: &mut VerifyReport) -> Result<Vec<Root>> {
    let mut roots = Vec::new();
    OWN_RECORD_DIRS.iter().try_for_each(|dir| check_envelopes(store, dir, report))?;
    for facet in facets {
        facet.directories().iter().try_for_each(|dir| check_envelopes(store, dir, report))?;
        let (name, problems) = (facet.directories()[0], &mut report.problems);
        let listed = facet.roots(store).map_err(|error| error.context("its snapshots cannot be checked"));
        roots.extend(noting(listed, name, None, problems)?.into_iter().flatten());
        let found = noting(facet.problems(store), name, None, problems)?;
        problems.extend(found.into_iter().flatten());
    }
    Ok(roots)
}

fn check_envelopes(store: &Store, dir: &str, report: &mut VerifyReport) -> Result<()> {
    let keys = store.record_keys(dir)?;
    let reads = map_requests(&keys, |key| Ok(store.slot::<serde_yaml::Value>(key).map(drop)))?;
    for (key, read) in keys.iter().zip(reads) {
        noting(read, key, None, &mut report.problems)?;
    }
    report.records += keys.len();
    Ok(())
}

/// Tells of each copy whether it is bad. Packs of trees, and those known to be damaged, are always read.
fn check_packs(
    store: &Store,
    inventory: &Inventory,
    read_data: bool,
    report: &mut VerifyReport,
) -> Result<Vec<bool>> {
    let ledger = Ledger::read(store)?;
    let is_short = |pack: &IndexedPack| inventory.packs.get(&pack.id).is_none_or(|size| *size < pack.end);
    let to_read = |pack: &&IndexedPack| {
        read_data || pack.class == Class::Tree || ledger.damaged.contains(&pack.id) || is_short(pack)
    };
    let mut unread: HashSet<_> = inventory.indexed.iter().filter(to_read).map(|pack| pack.id).collect();
    let mut is_bad = vec![false; inventory.copies.len()];
    let check = |entries: &Vec<(Digest, Location)>| {
        let (pack, bad) = (entries[0].1.pack, bad_entries(store, entries)?);
        let trailer = inventory.packs.get(&pack).map(|size| Trailer::read(store, pack, *size)).transpose();
        Ok((pack, bad.is_empty() && noting(trailer, "", None, &mut Vec::new())?.is_some(), bad))
    };
    let replaced = inventory.visit_entries(&inventory.indexes, unread.clone(), |contents| {
        for (pack, is_sound, bad) in map_requests(&contents, check)? {
            unread.remove(&pack);
            if is_sound {
                report.sound_packs.insert(pack);
            } else if ledger.packs.get(&pack) != Some(&Fate::Doomed) {
                report.damaged_packs.insert(pack);
            }
            bad.iter()
                .filter_map(|(digest, _)| inventory.position(digest, pack))
                .for_each(|at| is_bad[at] = true);
        }
        Ok(())
    })?;
    if !replaced.is_empty() && !unread.is_empty() {
        return Err(
            Error::corrupt("index files changed while their packs were being checked").hint("verify again")
        );
    }
    Ok(is_bad)
}

struct Trees<'a> {
    inventory: &'a Inventory,
    is_bad: Vec<bool>,
    /// Directories with nothing wrong at any depth.
    sound: HashSet<Digest>,
    report: VerifyReport,
}

impl Trees<'_> {
    /// Notes an object that has no good copy as wanted, and says why.
    fn fault(&mut self, class: Class, digest: Digest) -> Option<Error> {
        let copies = self.inventory.find(&digest);
        if self.is_bad[copies.clone()].contains(&false) {
            return None;
        }
        self.report.wanted.insert(digest, class);
        Some(Error::corrupt(
            match self.inventory.copies[copies].first().map(|copy| self.inventory.pack_of(copy)) {
                Some(pack) if self.inventory.packs.contains_key(&pack) => {
                    format!("pack {} is damaged", pack.key())
                }
                Some(pack) => format!("pack {} is missing", pack.key()),
                None => format!("no pack holds chunk {digest}"),
            },
        ))
    }

    /// Checks the pages of a list parents first, so that one which cannot be read is known by its digest.
    fn check_pages<T: crate::storage::cas::Item>(
        &mut self,
        reader: &Reader,
        root: Digest,
        mut item: impl FnMut(&mut Self, &T) -> Option<Error>,
    ) -> Result<()> {
        let (mut pending, mut first_fault) = (vec![root], None);
        while let Some(digest) = pending.pop() {
            if let Some(fault) = self.fault(Class::Tree, digest) {
                first_fault.get_or_insert(fault);
                continue;
            }
            let page = reader.page::<T>(digest)?;
            pending.extend(page.child_digests());
            first_fault = page.items().iter().fold(first_fault, |first, next| first.or(item(self, next)));
        }
        first_fault.map_or(Ok(()), Err)
    }

    fn check_dir(&mut self, name: &str, reader: &Reader, dir: &Dir, path: &mut TreePath) -> Result<()> {
        if self.sound.contains(&dir.root) {
            return Ok(());
        }
        let problems_before = self.report.problems.len();
        let checked = self.check_pages::<Entry>(reader, dir.root, |_, _| None).and_then(|()| {
            reader.entries(dir).try_for_each(|entry| {
                let Entry { name: entry_name, node } = entry?;
                path.within(&entry_name, |path| self.check_body(name, reader, &node.body, path))
            })
        });
        noting(checked, name, Some(path), &mut self.report.problems)?;
        if self.report.problems.len() == problems_before {
            self.sound.insert(dir.root);
        }
        Ok(())
    }

    fn check_body(&mut self, name: &str, reader: &Reader, body: &Body, path: &mut TreePath) -> Result<()> {
        let checked = match body {
            Body::Dir(below) => return self.check_dir(name, reader, below, path),
            Body::File(content) if content.size > 0 => match content.chunks {
                None => self.fault(Class::Data, content.digest).map_or(Ok(()), Err),
                Some(list) => {
                    self.check_pages::<crate::storage::cas::Extent>(reader, list.root, |trees, extent| {
                        trees.fault(Class::Data, extent.chunk?)
                    })
                }
            },
            _ => Ok(()),
        };
        noting(checked, name, Some(path), &mut self.report.problems).map(drop)
    }
}
