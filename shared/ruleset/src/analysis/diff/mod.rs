//! What changes from one rule set to another.

mod align;
mod aspect;
mod change;
mod compare;
mod cover;
mod tell;

use std::borrow::Cow;

use jiff::Timestamp;

use super::route::{Layout, Route};
use super::sets::{Budgeted, Set, Space};
use crate::model::{Block, Role};
use crate::{Hook, Lists, RuleSet};
pub use change::{Change, ChangeKind};
use compare::{Differences, Side};
use tell::Teller;

/// The steps for comparing a main chain, and again for putting the result in words.
const MAX_STEPS: usize = 30_000_000;

/// Further steps for each range of a list, so that a list's length alone never exhausts them.
const STEPS_PER_RANGE: usize = 100;

/// The packets of this many changed rules are compared at a time. All at once, they could make a
/// diagram of the whole rule set.
const RULES_AT_A_TIME: usize = 32;

/// What changes when `new` takes the place of `old`. A host without rules accepts everything.
/// `lists` holds the lists of both.
pub fn diff(old: Option<&RuleSet>, new: &RuleSet, lists: &Lists, now: Timestamp) -> Vec<Change> {
    if old == Some(new) {
        return Vec::new();
    }
    let mut changes = Vec::new();
    match (old.is_some_and(RuleSet::is_audit), new.is_audit()) {
        (false, true) => changes.push("enters audit mode: it only reports what it would refuse"),
        (true, false) => changes.push("leaves audit mode: it enforces its rules"),
        _ => {}
    }
    let mut changes: Vec<Change> =
        changes.into_iter().map(|text| Change::new(ChangeKind::Mode, text)).collect();

    let blocks = old.map(|old| common_blocks(old, new)).unwrap_or_default();
    let (old, new) = (old.map(|old| without(old, &blocks)), without(new, &blocks));
    let digests = old.iter().chain([&new]).flat_map(|rules| rules.lists());
    let ranges: usize = digests.filter_map(|digest| Some(lists.get(&digest)?.len())).sum();
    let steps = MAX_STEPS + STEPS_PER_RANGE * ranges;
    let layouts = (old.as_deref().map(Layout::new), Layout::new(&new));
    let mut space = Space::new(lists, now, steps);
    for hook in Hook::MAIN {
        let blocks = if hook == Hook::Output { &[][..] } else { &blocks };
        let outcome = space.as_mut().map_err(|over| *over).and_then(|space| {
            let mark = space.sets.mark();
            let outcome = diff_chain(space, &layouts, hook, blocks, steps, &mut changes);
            space.tidy(mark);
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

/// Adds what it finds to `changes`, also when it fails.
fn diff_chain(
    space: &mut Space<'_>,
    (old, new): &(Option<Layout<'_>>, Layout<'_>),
    hook: Hook,
    blocks: &[&Block],
    steps: usize,
    changes: &mut Vec<Change>,
) -> Budgeted<()> {
    space.sets.allow(steps);
    let was_audit = old.as_ref().is_some_and(|old| old.rules.is_audit());
    // Where both only report, what they would do is compared.
    let is_trial = was_audit && new.rules.is_audit();
    let old_route = old.as_ref().map_or(Ok(Route::empty(hook)), |old| old.route(space, hook))?;
    let old = Side { route: old_route, accepts_all: was_audit && !is_trial };
    let new =
        Side { route: new.route(space, hook)?, accepts_all: new.rules.is_audit() && !is_trial };
    let mut regions = align::changed(space, &old.route, &new.route)?;
    regions.extend((old.accepts_all != new.accepts_all).then_some(Set::ALL));

    let mut differences = Differences::default();
    let compared = regions.chunks(RULES_AT_A_TIME).try_for_each(|regions| {
        let region = space.sets.or_all(regions)?;
        differences.add(space, &old, &new, region)
    });
    space.sets.allow(steps);
    Teller { old: &old.route, new: &new.route, blocks, is_trial }.tell(
        space,
        differences,
        changes,
    )?;
    compared
}

/// The block lists that drop the same packets before and after, whatever else changes. Leaving
/// them out keeps a long list from the words, and from the work for each of a thousand hosts.
fn common_blocks<'a>(old: &RuleSet, new: &'a RuleSet) -> Vec<&'a Block> {
    let has_extra_chains =
        old.chains.iter().chain(&new.chains).any(|chain| matches!(chain.role, Role::Extra { .. }));
    let come_first = !has_extra_chains && old.builtin == new.builtin && old.mode == new.mode;
    let is_common = |block: &&Block| old.block.iter().any(|old| old.addresses == block.addresses);
    new.block.iter().filter(|block| come_first && is_common(block)).collect()
}

fn without<'a>(rules: &'a RuleSet, blocks: &[&Block]) -> Cow<'a, RuleSet> {
    let mut rules = Cow::Borrowed(rules);
    for block in blocks {
        rules.to_mut().block.retain(|kept| kept.addresses != block.addresses);
    }
    rules
}
