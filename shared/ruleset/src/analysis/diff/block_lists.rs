//! Compares block lists apart from the rules.
//!
//! Block lists come before the rules and look only at the source, so they can be compared as plain
//! sets of addresses. That keeps a long list out of the diagrams, out of the descriptions, and out
//! of the work for each of a thousand hosts. It is done only if the same steps come before the
//! lists in both versions.

use std::borrow::Cow;

use super::compare::Version;
use crate::address::AddressSet;
use crate::analysis::sets::{Budgeted, Field, PacketSets, Point};
use crate::model::{Block, Role};
use crate::ranges::{self, Ranges};
use crate::{Lists, RuleSet, Verdict};

/// An example is first sought among this many ranges of each family.
const FIRST_TRIED: usize = 32;

/// The block lists of both versions. The default leaves them in the rules.
#[derive(Default)]
pub(super) struct BlockLists<'a> {
    /// The lists of both versions that are left out of the diagrams.
    pub(super) left_out: Vec<&'a AddressSet>,
    /// By the name of a list, the addresses that only the new version blocks.
    pub(super) added: Vec<(&'a str, Cow<'a, AddressSet>)>,
    /// Likewise, those that only the old version blocks.
    pub(super) removed: Vec<(&'a str, Cow<'a, AddressSet>)>,
    are_left_out: bool,
}

impl<'a> BlockLists<'a> {
    /// A version that accepts everything is `None`.
    pub(super) fn new(
        old: Option<&'a RuleSet>,
        new: Option<&'a RuleSet>,
        lists: &'a Lists,
    ) -> Self {
        let has_extra_chains = |rules: &RuleSet| {
            rules
                .chains
                .iter()
                .any(|chain| matches!(chain.role, Role::Extra { .. }))
        };

        let same_comes_before = |(old, new): (&RuleSet, &RuleSet)| {
            old.builtin == new.builtin && !has_extra_chains(old) && !has_extra_chains(new)
        };

        let with_sets = |rules: Option<&'a RuleSet>| -> Option<Vec<(&'a Block, &'a AddressSet)>> {
            let block_lists = rules.into_iter().flat_map(|rules| &rules.block);
            block_lists
                .map(|block| Some((block, block.addresses.set(lists).ok()?)))
                .collect()
        };

        if !old.zip(new).is_none_or(same_comes_before) {
            return Self::default();
        }
        let (Some(old), Some(new)) = (with_sets(old), with_sets(new)) else {
            return Self::default();
        };

        let mut left_out: Vec<&AddressSet> = old.iter().chain(&new).map(|(_, set)| *set).collect();
        left_out.dedup_by(|a, b| std::ptr::eq(*a, *b));

        Self {
            left_out,
            added: only_in(&new, &old),
            removed: only_in(&old, &new),
            are_left_out: true,
        }
    }

    /// The rule set without the lists that are left out.
    pub(super) fn strip<'r>(&self, rules: &'r RuleSet) -> Cow<'r, RuleSet> {
        let mut rules = Cow::Borrowed(rules);
        if self.are_left_out && !rules.block.is_empty() {
            rules.to_mut().block.clear();
        }
        rules
    }
}

/// For each list of `these`, its addresses that no list of `those` has.
fn only_in<'a>(
    these: &[(&'a Block, &'a AddressSet)],
    those: &[(&'a Block, &'a AddressSet)],
) -> Vec<(&'a str, Cow<'a, AddressSet>)> {
    let changed = these.iter().filter(|(block, _)| {
        those
            .iter()
            .all(|(other, _)| other.addresses != block.addresses)
    });

    let rest = changed.map(|&(block, set)| {
        let rest = those.iter().fold(Cow::Borrowed(set), |rest, (_, other)| {
            Cow::Owned(AddressSet {
                v4: without(&rest.v4, &other.v4),
                v6: without(&rest.v6, &other.v6),
            })
        });
        (block.name.as_str(), rest)
    });

    rest.filter(|(_, rest)| !rest.is_empty()).collect()
}

/// The difference of two sets. It is quick for two versions of one list, as the ranges that both
/// have are skipped.
fn without<T: ranges::Unsigned>(these: &Ranges<T>, those: &Ranges<T>) -> Ranges<T> {
    let mut left = these.iter().peekable();
    let mut right = those.iter().peekable();
    let mut kept = Vec::new();
    let mut taken = Vec::new();

    while let (Some(a), Some(b)) = (left.peek(), right.peek()) {
        match a.cmp(b) {
            std::cmp::Ordering::Less => kept.extend(left.next()),
            std::cmp::Ordering::Greater => taken.extend(right.next()),
            std::cmp::Ordering::Equal => {
                left.next();
                right.next();
            }
        }
    }

    let kept: Ranges<T> = kept.into_iter().chain(left).collect();
    kept.without(&taken.into_iter().chain(right).collect())
}

/// Finds a packet from `sources` that the version `blocking` drops by its list, and that `open`
/// accepts or else rejects. Returns it with the verdict of `open`.
pub(super) fn example(
    sets: &mut PacketSets<'_>,
    sources: &AddressSet,
    blocking: &Version,
    open: &Version,
) -> Budgeted<Option<(Point, Verdict)>> {
    let exempt = blocking.pipeline.entries().filter(|(_, entry)| {
        entry.is_builtin_step() && matches!(entry.rule.name.as_str(), "loopback" | "neighbours")
    });
    let exempt = sets
        .diagrams
        .or_all(&exempt.map(|(_, entry)| entry.set).collect::<Vec<_>>())?;
    let packets = sets.diagrams.minus(sets.packets, exempt)?;

    let some = AddressSet {
        v4: sources.v4.iter().take(FIRST_TRIED).collect(),
        v6: sources.v6.iter().take(FIRST_TRIED).collect(),
    };

    let mut rejected = None;
    for sources in [&some, sources] {
        let from = sets.address_set(Field::From, sources)?;
        let region = sets.diagrams.and(packets, from)?;
        let verdicts = open.verdicts(sets, region)?;
        if let Some(point) = sets.pick(verdicts.accepted) {
            return Ok(Some((point, Verdict::Accept)));
        }
        rejected = sets.pick(verdicts.rejected);
    }

    Ok(rejected.map(|point| (point, Verdict::Reject)))
}
