//! Algorithms on graphs in which `needs[n]` lists the nodes that node `n` depends on. None recurses.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use petgraph::graph::{DiGraph, NodeIndex};

pub(super) fn reversed(needs: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut users = vec![Vec::new(); needs.len()];
    for (node, needed) in needs.iter().enumerate() {
        needed.iter().for_each(|&need| users[need].push(node));
    }
    users
}

/// Dependencies first, and else the lowest number. The error is a cycle, which ends where it begins.
pub(super) fn sorted(needs: &[Vec<usize>]) -> Result<Vec<usize>, Vec<usize>> {
    let (users, mut waiting) = (reversed(needs), needs.iter().map(Vec::len).collect::<Vec<_>>());
    let mut ready: BinaryHeap<_> = (0..needs.len()).filter(|&node| waiting[node] == 0).map(Reverse).collect();
    let mut order = Vec::new();
    while let Some(Reverse(node)) = ready.pop() {
        order.push(node);
        for &user in &users[node] {
            waiting[user] -= 1;
            ready.extend((waiting[user] == 0).then_some(Reverse(user)));
        }
    }
    let Some(mut node) = waiting.iter().position(|&count| count > 0) else { return Ok(order) };
    let (mut path, mut seen) = (Vec::new(), HashMap::new());
    loop {
        path.push(node);
        if let Some(first) = seen.insert(node, path.len() - 1) {
            return Err(path.split_off(first));
        }
        node = *needs[node].iter().find(|&&need| waiting[need] > 0).expect("it waits for something");
    }
}

/// The strongly connected components, each sorted, with dependencies first.
pub(super) fn components(needs: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut graph = DiGraph::<(), ()>::new();
    let nodes: Vec<_> = needs.iter().map(|_| graph.add_node(())).collect();
    for (node, needed) in needs.iter().enumerate() {
        graph.extend_with_edges(needed.iter().map(|&need| (nodes[node], nodes[need])));
    }
    let mut found: Vec<Vec<usize>> = petgraph::algo::kosaraju_scc(&graph)
        .into_iter()
        .map(|members| members.into_iter().map(NodeIndex::index).collect())
        .collect();
    // The order must follow from the graph alone, and not from how the library walks it.
    found.iter_mut().for_each(|members| members.sort_unstable());
    found.sort_unstable();
    let mut home = vec![0; needs.len()];
    for (at, members) in found.iter().enumerate() {
        members.iter().for_each(|&member| home[member] = at);
    }
    let outside = |(at, members): (usize, &Vec<usize>)| {
        let needed = members.iter().flat_map(|&member| &needs[member]);
        needed.map(|&need| home[need]).filter(|&other| other != at).collect()
    };
    let between: Vec<Vec<usize>> = found.iter().enumerate().map(outside).collect();
    let order = sorted(&between).expect("components form no cycle");
    order.into_iter().map(|at| std::mem::take(&mut found[at])).collect()
}

pub(super) fn is_cyclic(needs: &[Vec<usize>], component: &[usize]) -> bool {
    component.len() > 1 || needs[component[0]].contains(&component[0])
}

/// For each node of an acyclic graph: how many nodes wait for it, and the longest chain of them.
pub(super) fn unlocked(needs: &[Vec<usize>], order: &[usize]) -> Vec<(usize, usize)> {
    let mut unlocked = vec![(0, 0); needs.len()];
    for &node in order.iter().rev() {
        for &need in &needs[node] {
            unlocked[need].1 = unlocked[need].1.max(unlocked[node].1 + 1);
        }
    }
    // One bit for each of 128 waiting nodes at a time keeps the memory linear.
    for (block, waiters) in order.chunks(128).enumerate() {
        let mut masks = vec![0_u128; needs.len()];
        for (at, &node) in order[..block * 128 + waiters.len()].iter().enumerate().rev() {
            unlocked[node].0 += masks[node].count_ones() as usize;
            let mask = masks[node] | at.checked_sub(block * 128).map_or(0, |bit| 1 << bit);
            if mask != 0 {
                needs[node].iter().for_each(|&need| masks[need] |= mask);
            }
        }
    }
    unlocked
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_is_given_without_the_path_that_leads_to_it() {
        assert_eq!(sorted(&[vec![1], vec![2], vec![3, 1], vec![]]), Err(vec![1, 2, 1]));
    }

    #[test]
    fn a_waiter_counts_once_however_many_paths_lead_to_it() {
        let needs: Vec<Vec<usize>> =
            (0..300_usize).map(|node| (node.saturating_sub(2)..node).collect()).collect();
        let expected: Vec<_> = (0..300).rev().map(|later| (later, later)).collect();
        assert_eq!(unlocked(&needs, &sorted(&needs).unwrap()), expected);
    }
}
