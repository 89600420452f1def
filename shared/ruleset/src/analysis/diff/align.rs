//! Narrows a comparison to the packets that can be affected, by lining up two routes.

use rustc_hash::FxHashMap;

use super::side_effect::{SideEffect, side_effects};
use crate::Hook;
use crate::analysis::pipeline::Pipeline;
use crate::analysis::sets::{Budgeted, PacketSets, Set};
use crate::model::Action;

/// Where an entry stands and what it does. Names and jumps are no part of it.
#[derive(PartialEq, Eq, Hash)]
struct Behaviour<'a> {
    chain: Option<(Hook, i32)>,
    action: Option<&'a Action>,
    side_effects: Vec<SideEffect>,
}

struct Item<'a> {
    behaviour: Behaviour<'a>,
    own: Set,
    set: Set,
}

/// A packet that is in none of these sets meets the same deeds in the same order on both routes.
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

    for (old_at, new_at) in anchors(&old, &new)
        .into_iter()
        .chain([(old.len(), new.len())])
    {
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

fn items(pipeline: &Pipeline) -> Vec<Item<'_>> {
    let items = pipeline.entries().map(|(position, entry)| {
        let chain = pipeline.stages[position.stage].role.place();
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

    // Each pair with the one before it in its sequence, and the last pair of each length's best.
    let mut pairs: Vec<((usize, usize), Option<usize>)> = Vec::new();
    let mut tails: Vec<usize> = Vec::new();
    for (new_at, item) in new.iter().enumerate() {
        let Some(old_at) = unpaired
            .get_mut(&(&item.behaviour, item.own))
            .and_then(Vec::pop)
        else {
            continue;
        };

        let length = tails.partition_point(|&tail| pairs[tail].0.0 < old_at);
        pairs.push(((old_at, new_at), tails[..length].last().copied()));

        match tails.get_mut(length) {
            Some(tail) => *tail = pairs.len() - 1,
            None => tails.push(pairs.len() - 1),
        }
    }

    let backwards = std::iter::successors(tails.last().copied(), |&at| pairs[at].1);
    let mut anchors: Vec<(usize, usize)> = backwards.map(|at| pairs[at].0).collect();
    anchors.reverse();
    anchors
}
