//! Hints: the few index files that a snapshot names, likeliest first. A reader lists the others when it must.

use std::collections::HashSet;

use super::ids::IndexId;

const MAX_HINTS_OF_A_CLASS: usize = 128;

/// The first hints of each class, with none twice.
pub(super) fn bounded(likeliest_first: impl IntoIterator<Item = IndexId>) -> Vec<IndexId> {
    let (mut seen, mut counts) = (HashSet::new(), [0; 2]);
    let is_kept = |id: &IndexId| {
        let count = &mut counts[id.class().slot()];
        let is_kept = *count < MAX_HINTS_OF_A_CLASS && seen.insert(*id);
        *count += usize::from(is_kept);
        is_kept
    };
    likeliest_first.into_iter().filter(is_kept).collect()
}

/// Hints for a tree that draws on several, which take turns so that none loses its likeliest.
pub(crate) fn merge_hints(lists: &[&[IndexId]]) -> Vec<IndexId> {
    let longest = lists.iter().map(|list| list.len()).max().unwrap_or(0);
    bounded((0..longest).flat_map(|rank| lists.iter().filter_map(move |list| list.get(rank).copied())))
}
