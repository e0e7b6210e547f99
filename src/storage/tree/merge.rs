//! Merges any number of trees, each an edit of one base, which may be empty.
//!
//! Only directories that several sides changed are read, so the cost follows the overlap. For a name:
//! a side that left it as in the base has no say; an edit wins over a deletion; a directory wins over
//! anything else; and otherwise the latest upload wins, with ties going to the greater name.

use std::collections::BTreeMap;

use super::build::{DirBuilder, build_dir};
use super::links::settle_links;
use super::node::{Body, Dir, Entry, FileName, Meta, Node, Tree, Xattrs};
use super::path::TreePath;
use super::snapshot::{Snapshot, union_of_hints};
use super::times::Uploaded;
use super::zip::Zip;
use crate::Result;
use crate::base::parallel::map_requests;
use crate::storage::cas::{Reader, Writer};

pub(crate) struct Side {
    pub(crate) name: FileName,
    pub(crate) snapshot: Snapshot,
    pub(crate) times: Uploaded,
}

/// Sides that disagreed about a path, by their positions.
#[derive(Debug, PartialEq)]
pub(crate) struct Dispute {
    pub(crate) path: TreePath,
    pub(crate) winner: usize,
    pub(crate) losers: Vec<usize>,
}

pub(crate) struct Merged {
    pub(crate) tree: Tree,
    /// Paths with other content, or of another type, in different sides.
    pub(crate) conflicts: Vec<Dispute>,
    /// Paths that the winner edited and the losers deleted.
    pub(crate) undeleted: Vec<Dispute>,
}

/// Merges `sides`, which is not empty. Losers are kept under `losers_dir/<side>/`, or dropped.
pub(crate) fn merge(
    writer: &Writer,
    base: Option<&Snapshot>,
    sides: &[Side],
    losers_dir: Option<FileName>,
) -> Result<Merged> {
    let readers: Vec<_> = sides.iter().map(|side| side.snapshot.reader(writer.cas())).collect();
    if sides.len() > 1 {
        let roots: Vec<_> = readers.iter().zip(sides).collect();
        map_requests(&roots, |(reader, side)| reader.page::<Entry>(side.snapshot.tree.dir.root).map(drop))?;
    }
    let base_reader = writer.cas().reader(base.map_or(&[], |base| &base.hints));
    let mut merger = Merger {
        writer,
        sides,
        readers: &readers,
        base_reader: &base_reader,
        keep_losers: losers_dir.is_some(),
        links_disturbed: false,
        conflicts: Vec::new(),
        undeleted: Vec::new(),
    };
    let edit = |(side, input): (usize, &Side)| Edit {
        side,
        node: input.snapshot.tree.clone().into(),
        times: input.times,
    };
    let edits: Vec<_> = sides.iter().enumerate().map(edit).collect();
    let base_node = base.map(|base| Node::from(base.tree.clone()));
    let (mut tree, _, lost) = merger.merge_dirs(&mut TreePath::default(), base_node.as_ref(), &edits, &[])?;
    let hints = union_of_hints(base.into_iter().chain(sides.iter().map(|side| &side.snapshot)));
    if let Some(name) = losers_dir.filter(|_| !lost.is_empty()) {
        let by_side =
            lost.into_iter().map(|(side, node)| Entry { name: sides[side].name.clone(), node }).collect();
        let meta = Meta { mode: 0o755, xattrs: Xattrs::new(), ..tree.meta.clone() };
        let losers = Entry { name, node: Node::new(meta, Body::Dir(build_dir(writer, by_side)?)) };
        tree.dir = with_entry(
            &writer.cas().reader(&[writer.hints()?, hints.clone()].concat()),
            writer,
            &tree.dir,
            losers,
        )?;
    }
    if merger.links_disturbed {
        tree.dir = settle_links(writer, &hints, tree.dir)?;
    }
    Ok(Merged { tree, conflicts: merger.conflicts, undeleted: merger.undeleted })
}

fn with_entry(reader: &Reader, writer: &Writer, dir: &Dir, added: Entry) -> Result<Dir> {
    let (mut rewritten, name, mut added) = (DirBuilder::new(writer), added.name.clone(), Some(added));
    for entry in reader.entries(dir) {
        let entry = entry?;
        added.take_if(|_| name <= entry.name).iter().try_for_each(|added| rewritten.push(added))?;
        if entry.name != name {
            rewritten.push(&entry)?;
        }
    }
    added.iter().try_for_each(|added| rewritten.push(added))?;
    rewritten.finish()
}

/// What one side made of a name.
#[derive(Clone)]
struct Edit {
    side: usize,
    node: Node,
    times: Uploaded,
}

/// What each side lost at or below a name, as the node to keep under that name.
type Lost = Vec<(usize, Node)>;

struct Merger<'a> {
    writer: &'a Writer,
    sides: &'a [Side],
    readers: &'a [Reader],
    base_reader: &'a Reader,
    keep_losers: bool,
    links_disturbed: bool,
    conflicts: Vec<Dispute>,
    undeleted: Vec<Dispute>,
}

impl Merger<'_> {
    fn latest<'e>(&self, edits: impl IntoIterator<Item = &'e Edit>) -> Option<&'e Edit> {
        edits.into_iter().max_by_key(|edit| (edit.times.at, &self.sides[edit.side].name))
    }

    /// The winner's metadata, with the changes that others made to what the winner left alone.
    fn merge_meta(&self, base: Option<&Node>, winner: &Edit, edits: &[Edit]) -> Meta {
        let mut meta = winner.node.meta.clone();
        let Some(base) = base.filter(|base| base.body.type_name() == winner.node.body.type_name()) else {
            return meta;
        };
        macro_rules! merge_fields {
            ($($field:ident),*) => {$(
                let changed = edits.iter().filter(|edit| {
                    edit.node.body.same_content(&base.body) || winner.node.body.as_dir().is_some()
                });
                let changed = changed.filter(|edit| edit.node.meta.$field != base.meta.$field);
                if let Some(edit) = self.latest(changed).filter(|_| meta.$field == base.meta.$field) {
                    meta.$field.clone_from(&edit.node.meta.$field);
                }
            )*};
        }
        merge_fields!(mode, uid, gid, xattrs);
        meta
    }

    /// Merges `edits`, which are all directories, with the sides that `emptied` the base's.
    /// Also tells whether nothing is left in it.
    fn merge_dirs(
        &mut self,
        path: &mut TreePath,
        base: Option<&Node>,
        edits: &[Edit],
        emptied: &[usize],
    ) -> Result<(Tree, bool, Lost)> {
        let winner = self.latest(edits).expect("there is a directory to merge");
        let meta = self.merge_meta(base, winner, edits);
        let base_dir = base.and_then(|base| base.body.as_dir().copied());
        let dir_of = |edit: &Edit| *edit.node.body.as_dir().expect("only directories are merged");
        let changed: Vec<_> = edits.iter().filter(|edit| Some(dir_of(edit)) != base_dir).collect();
        let first = dir_of(changed.first().unwrap_or(&winner));
        if emptied.is_empty() && changed.iter().all(|edit| dir_of(edit) == first) {
            return Ok((Tree { dir: first, meta }, false, Lost::new()));
        }

        let (readers, base_reader) = (self.readers, self.base_reader);
        let dirs = changed.iter().map(|edit| Some((&readers[edit.side], dir_of(edit))));
        let mut zip = Zip::new(dirs.chain([base_dir.map(|dir| (base_reader, dir))]))?;
        let (mut merged, mut lost_entries) = (DirBuilder::new(self.writer), BTreeMap::<_, Vec<_>>::new());
        while let Some((name, mut nodes)) = zip.next_row()? {
            let base = nodes.pop_if(|(at, _)| *at == changed.len()).map(|(_, node)| node);
            let mut deleters = Vec::new();
            if base.is_some() {
                let lacking =
                    (0..changed.len()).filter(|at| nodes.binary_search_by_key(at, |(has, _)| *has).is_err());
                deleters.extend(lacking.map(|at| changed[at].side).chain(emptied.iter().copied()));
            }
            nodes.retain(|(_, node)| Some(node) != base.as_ref());
            let contested = nodes.len() + deleters.len() > 1;
            let timed = |(at, node): (usize, Node)| {
                let Edit { side, times, .. } = *changed[at];
                let times = if contested {
                    times.child(&readers[side], name.as_bytes())?
                } else {
                    Uploaded::default()
                };
                Ok(Edit { side, node, times })
            };
            let edits = nodes.into_iter().map(timed).collect::<Result<_>>()?;
            let (node, lost) = path.within(&name, |path| self.merge_name(path, base, edits, deleters))?;
            for (side, node) in lost.into_iter().filter(|_| self.keep_losers) {
                lost_entries.entry(side).or_default().push(Entry { name: name.clone(), node });
            }
            node.map_or(Ok(()), |node| merged.push(&Entry { name, node }))?;
        }

        let mut lost = Lost::new();
        for edit in changed {
            // Under the side's own directory modes, so that a loser is no easier to read than it was.
            if let Some(entries) = lost_entries.remove(&edit.side) {
                lost.push((
                    edit.side,
                    Node::new(edit.node.meta.clone(), Body::Dir(build_dir(self.writer, entries)?)),
                ));
            }
        }
        let empty = merged.is_empty();
        Ok((Tree { dir: merged.finish()?, meta }, empty, lost))
    }

    fn merge_name(
        &mut self,
        path: &mut TreePath,
        base: Option<Node>,
        mut edits: Vec<Edit>,
        mut deleters: Vec<usize>,
    ) -> Result<(Option<Node>, Lost)> {
        if edits.len() + deleters.len() <= 1 {
            return Ok((
                edits.pop().map(|edit| edit.node).or(base.filter(|_| deleters.is_empty())),
                Lost::new(),
            ));
        }
        self.links_disturbed |=
            edits.iter().map(|edit| &edit.node).chain(&base).any(|node| node.link.is_some());
        let (dirs, mut others): (Vec<_>, Vec<_>) =
            edits.into_iter().partition(|edit| edit.node.body.as_dir().is_some());
        if let Some(base) = &base {
            // A side that only changed the other names of a hard link has not edited this one.
            let edited = |edit: &Edit| edit.node.meta != base.meta || edit.node.body != base.body;
            if !dirs.is_empty() || !deleters.is_empty() || others.iter().any(edited) {
                others.retain(edited);
            }
        }
        if let Some(winner) = self.latest(&dirs).map(|edit| edit.side) {
            let base_dir = base.as_ref().filter(|base| base.body.as_dir().is_some());
            let replacers = others.iter().map(|edit| edit.side);
            let emptied: Vec<_> =
                deleters.iter().copied().chain(replacers).filter(|_| base_dir.is_some()).collect();
            let (tree, empty, mut lost) = self.merge_dirs(path, base_dir, &dirs, &emptied)?;
            let untouched = |base: &Node| Meta { mtime: base.meta.mtime, ..tree.meta.clone() } == base.meta;
            // Where all that the other sides did was delete, the directory's deletion stands.
            if !(empty && !emptied.is_empty() && base_dir.is_some_and(untouched)) {
                if base_dir.is_none() || empty {
                    dispute(&mut self.undeleted, path, winner, deleters);
                }
                dispute(&mut self.conflicts, path, winner, others.iter().map(|edit| edit.side).collect());
                lost.extend(others.into_iter().map(|edit| (edit.side, edit.node)));
                return Ok((Some(tree.into()), lost));
            }
        }
        if base.as_ref().is_some_and(|base| base.body.as_dir().is_some()) {
            // Replacing a directory agrees with deleting it.
            deleters.clear();
        }
        Ok(self.merge_files(path, base.as_ref(), &others, deleters))
    }

    fn merge_files(
        &mut self,
        path: &TreePath,
        base: Option<&Node>,
        edits: &[Edit],
        deleters: Vec<usize>,
    ) -> (Option<Node>, Lost) {
        let rewrote = |edit: &&Edit| base.is_none_or(|base| !edit.node.body.same_content(&base.body));
        let Some(winner) = self.latest(edits.iter().filter(rewrote)).or_else(|| self.latest(edits)) else {
            return (None, Lost::new());
        };
        let losers =
            edits.iter().filter(rewrote).filter(|edit| !edit.node.body.same_content(&winner.node.body));
        let lost: Lost = losers.map(|edit| (edit.side, edit.node.clone())).collect();
        dispute(&mut self.conflicts, path, winner.side, lost.iter().map(|(side, _)| *side).collect());
        dispute(&mut self.undeleted, path, winner.side, deleters);
        (Some(Node { meta: self.merge_meta(base, winner, edits), ..winner.node.clone() }), lost)
    }
}

fn dispute(disputes: &mut Vec<Dispute>, path: &TreePath, winner: usize, losers: Vec<usize>) {
    if !losers.is_empty() {
        disputes.push(Dispute { path: path.clone(), winner, losers });
    }
}
