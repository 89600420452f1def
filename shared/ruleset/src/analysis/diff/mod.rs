//! Says which traffic two rule sets treat differently.
//!
//! It compares what the rules do, not how they are written, so a rewrite that changes nothing shows
//! nothing. For each main chain:
//!
//! 1. `block_lists` compares the block lists as plain sets of addresses.
//! 2. `align` lines up the two pipelines, and finds the packets of the entries that differ.
//! 3. `compare` sorts those packets by what changes for them.
//! 4. `cover` cuts each resulting set into cubes, and `describe` writes a line for each.

mod align;
mod block_lists;
mod change;
mod compare;
mod cover;
mod describe;
mod side_effect;

use jiff::Timestamp;

use super::pipeline::{ExpandedRules, Pipeline};
use super::sets::{Budgeted, PacketSets, Set};

use crate::{Hook, Lists, RuleSet};
use block_lists::BlockLists;
pub use change::{Change, ChangeKind};
use compare::{Differences, Version};
use describe::Describer;

/// The steps for comparing a main chain, and again for putting the result in words.
const MAX_STEPS: usize = 30_000_000;

/// Further steps for each range of a list, so that a list's length alone never exhausts them.
const STEPS_PER_RANGE: usize = 100;

/// The packets of this many changed rules are compared at a time. All at once, they could make a
/// diagram of the whole rule set.
const RULES_AT_A_TIME: usize = 32;

/// Lists what changes for traffic when `new` replaces `old`, sorted by [`ChangeKind`].
///
/// `old` is `None` for a host without rules, which accepts everything. `lists` must hold the
/// address lists of both. Expiry times are judged from `now`.
///
/// Time, memory and the number of lines are bounded. A chain whose comparison is cut short gets a
/// [`ChangeKind::Undecided`] change.
pub fn diff(old: Option<&RuleSet>, new: &RuleSet, lists: &Lists, now: Timestamp) -> Vec<Change> {
    if old == Some(new) {
        return Vec::new();
    }

    let mut changes = Vec::from_iter(mode_change(old, new));

    // If both are in audit mode, they are compared as if they enforced their rules.
    let both_audit = old.is_some_and(RuleSet::is_audit) && new.is_audit();
    let enforces = |rules: &&RuleSet| both_audit || !rules.is_audit();
    let block_lists = BlockLists::new(old.filter(enforces), Some(new).filter(enforces), lists);
    let old = old.map(|old| block_lists.strip(old));
    let new = block_lists.strip(new);

    let digests = old.iter().chain([&new]).flat_map(|rules| rules.lists());
    let lengths = digests.filter_map(|digest| Some(lists.get(&digest)?.len()));
    let left_out = block_lists.left_out.iter().map(|set| set.len());
    let steps = MAX_STEPS + STEPS_PER_RANGE * lengths.chain(left_out).sum::<usize>();

    let expanded = (
        old.as_deref().map(ExpandedRules::new),
        ExpandedRules::new(&new),
    );
    let mut sets = PacketSets::new(lists, now, steps);

    for hook in Hook::MAIN {
        let block_lists = if hook == Hook::Output {
            &BlockLists::default()
        } else {
            &block_lists
        };

        let outcome = sets.as_mut().map_err(|over| *over).and_then(|sets| {
            let checkpoint = sets.diagrams.checkpoint();
            let outcome = diff_chain(sets, &expanded, hook, block_lists, steps, &mut changes);
            sets.free_since(checkpoint);
            outcome
        });

        if outcome.is_err() {
            let text = format!(
                "may change more in the chain {hook}: the rules are beyond the analysis's budget; \
                 review them as text, or change fewer at a time"
            );
            changes.push(Change::new(ChangeKind::Undecided, text));
        }
    }

    changes.sort_by_key(|change| change.kind);
    changes
}

/// The change into or out of audit mode, if there is one.
fn mode_change(old: Option<&RuleSet>, new: &RuleSet) -> Option<Change> {
    let text = match (old.is_some_and(RuleSet::is_audit), new.is_audit()) {
        (false, true) => "enters audit mode: it only reports what it would refuse",
        (true, false) => "leaves audit mode: it enforces its rules",
        _ => return None,
    };

    Some(Change::new(ChangeKind::Mode, text))
}

/// Compares one main chain. It adds what it finds to `changes`, even if the budget then runs out.
fn diff_chain(
    sets: &mut PacketSets<'_>,
    (old, new): &(Option<ExpandedRules<'_>>, ExpandedRules<'_>),
    hook: Hook,
    block_lists: &BlockLists<'_>,
    steps: usize,
    changes: &mut Vec<Change>,
) -> Budgeted<()> {
    sets.diagrams.set_budget(steps);
    let both_audit = old.as_ref().is_some_and(|old| old.rules.is_audit()) && new.rules.is_audit();
    let mut side = |rules: Option<&ExpandedRules<'_>>| {
        let pipeline = rules.map_or(Ok(Pipeline::empty(hook)), |rules| {
            rules.pipeline(sets, hook)
        })?;
        Ok(Version {
            pipeline,
            accepts_all: rules.is_none_or(|side| side.rules.is_audit() && !both_audit),
        })
    };

    let old = side(old.as_ref())?;
    let new = side(Some(new))?;
    let describer = Describer {
        old: &old,
        new: &new,
        block_lists,
        both_audit,
    };
    describer.describe_block_lists(sets, changes)?;

    let mut regions = align::changed(sets, &old.pipeline, &new.pipeline)?;
    if old.accepts_all != new.accepts_all {
        // Every packet is to be compared. The changed rules go first only if the whole may be
        // beyond the budget.
        if regions.len() <= 16 * RULES_AT_A_TIME {
            regions.clear();
        }
        regions.push(Set::ALL);
    }

    let mut differences = Differences::default();
    let compared = regions.chunks(RULES_AT_A_TIME).try_for_each(|regions| {
        let region = sets.diagrams.or_all(regions)?;
        differences.add(sets, &old, &new, region)
    });

    // What was found is described even if the comparison ran out of budget.
    sets.diagrams.set_budget(steps);
    describer
        .describe_all(sets, differences, changes)
        .and(compared)
}
