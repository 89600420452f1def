//! Finds the packets that a change can affect, so that only those need to be compared.
//!
//! It lines up the entries of the old and the new pipeline as a text diff lines up lines. Entries
//! that match the same packets and do the same are paired, as far as their order allows. Only a
//! packet of an unpaired entry, or one that gets to just one entry of a pair, can be treated
//! differently.

use rustc_hash::FxHashMap;

use super::side_effect::{SideEffect, side_effects};
use crate::Hook;
use crate::analysis::pipeline::Pipeline;
use crate::analysis::sets::{Budgeted, PacketSets, Set};
use crate::model::Action;

/// Which chain an entry is in, and what it does. Names and jumps are no part of it.
#[derive(PartialEq, Eq, Hash)]
struct Behaviour<'a> {
    chain: Option<(Hook, i32)>,
    action: Option<&'a Action>,
    side_effects: Vec<SideEffect>,
}

/// An entry that does something, with the sets of the same names.
struct Item<'a> {
    behaviour: Behaviour<'a>,
    own: Set,
    set: Set,
}

/// The regions of packets that may be treated differently. A packet that is in none of them meets
/// the same behaviours in the same order in both pipelines.
pub(super) fn changed(
    sets: &mut PacketSets<'_>,
    old: &Pipeline,
    new: &Pipeline,
) -> Budgeted<Vec<Set>> {
    let old = items(old);
    let new = items(new);
    let mut regions = Vec::new();
    let mut old_start = 0;
    let mut new_start = 0;

    let mut anchors = anchors(&old, &new);
    anchors.push((old.len(), new.len()));

    for (old_at, new_at) in anchors {
        let mut removed = old[old_start..old_at].iter();
        let mut added = new[new_start..new_at].iter();
        loop {
            match (removed.next(), added.next()) {
                (None, None) => break,
                // Most likely one rule, edited. Of a long list, only the difference then counts.
                (Some(a), Some(b)) if a.behaviour == b.behaviour => {
                    regions.push(sets.diagrams.xor(a.set, b.set)?)
                }
                (a, b) => regions.extend(a.into_iter().chain(b).map(|item| item.set)),
            }
        }

        if let (Some(a), Some(b)) = (old.get(old_at), new.get(new_at)) {
            regions.push(sets.diagrams.xor(a.set, b.set)?);
        }

        old_start = old_at + 1;
        new_start = new_at + 1;
    }

    regions.retain(|region| !region.is_empty());
    Ok(regions)
}

/// A pair of equal items, as the end of a sequence of pairs that are in order on both sides.
struct Pair {
    old_at: usize,
    new_at: usize,
    /// The index of the pair before it in that sequence.
    previous: Option<usize>,
}

fn items(pipeline: &Pipeline) -> Vec<Item<'_>> {
    let items = pipeline.entries().map(|(position, entry)| {
        let chain = pipeline.stages[position.stage].role.hook_and_priority();
        let action = entry.is_terminal().then_some(&entry.rule.action);
        Item {
            behaviour: Behaviour {
                chain,
                action,
                side_effects: side_effects(&entry.rule),
            },
            own: entry.own,
            set: entry.set,
        }
    });

    items
        .filter(|item| item.behaviour.action.is_some() || !item.behaviour.side_effects.is_empty())
        .collect()
}

/// Pairs of equal items, in the order of both lists: a longest increasing subsequence.
fn anchors(old: &[Item<'_>], new: &[Item<'_>]) -> Vec<(usize, usize)> {
    let mut unpaired: FxHashMap<(&Behaviour<'_>, Set), Vec<usize>> = FxHashMap::default();
    for (at, item) in old.iter().enumerate().rev() {
        unpaired
            .entry((&item.behaviour, item.own))
            .or_default()
            .push(at);
    }

    let mut pairs: Vec<Pair> = Vec::new();
    // For each length, the last pair of the sequence of that length that ends earliest.
    let mut tails: Vec<usize> = Vec::new();
    for (new_at, item) in new.iter().enumerate() {
        let Some(old_at) = unpaired
            .get_mut(&(&item.behaviour, item.own))
            .and_then(Vec::pop)
        else {
            continue;
        };

        let length = tails.partition_point(|&tail| pairs[tail].old_at < old_at);
        pairs.push(Pair {
            old_at,
            new_at,
            previous: tails[..length].last().copied(),
        });

        match tails.get_mut(length) {
            Some(tail) => *tail = pairs.len() - 1,
            None => tails.push(pairs.len() - 1),
        }
    }

    let backwards = std::iter::successors(tails.last().copied(), |&at| pairs[at].previous);
    let mut anchors: Vec<(usize, usize)> = backwards
        .map(|at| (pairs[at].old_at, pairs[at].new_at))
        .collect();
    anchors.reverse();
    anchors
}
