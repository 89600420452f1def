//! What changes from one rule set to another.

mod align;
mod aspect;
mod blocks;
mod change;
mod compare;
mod cover;
mod tell;

use jiff::Timestamp;

use super::route::{Layout, Route};
use super::sets::{Budgeted, Set, Space};

use crate::{Hook, Lists, RuleSet};
use blocks::Blocks;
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

    let mut changes: Vec<Change> = changes
        .into_iter()
        .map(|text| Change::new(ChangeKind::Mode, text))
        .collect();

    // Where both only report, what they would do is compared.
    let is_trial = old.is_some_and(RuleSet::is_audit) && new.is_audit();
    let enforces = |rules: &&RuleSet| is_trial || !rules.is_audit();
    let blocks = Blocks::new(old.filter(enforces), Some(new).filter(enforces), lists);
    let old = old.map(|old| blocks.strip(old));
    let new = blocks.strip(new);
    let digests = old.iter().chain([&new]).flat_map(|rules| rules.lists());
    let lengths = digests.filter_map(|digest| Some(lists.get(&digest)?.len()));
    let ranges: usize = lengths
        .chain(blocks.aside.iter().map(|set| set.len()))
        .sum();
    let steps = MAX_STEPS + STEPS_PER_RANGE * ranges;
    let layouts = (old.as_deref().map(Layout::new), Layout::new(&new));
    let mut space = Space::new(lists, now, steps);

    for hook in Hook::MAIN {
        let blocks = if hook == Hook::Output {
            &Blocks::default()
        } else {
            &blocks
        };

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
    blocks: &Blocks<'_>,
    steps: usize,
    changes: &mut Vec<Change>,
) -> Budgeted<()> {
    space.sets.allow(steps);
    let is_trial = old.as_ref().is_some_and(|old| old.rules.is_audit()) && new.rules.is_audit();
    let mut side = |layout: Option<&Layout<'_>>| {
        let route = layout.map_or(Ok(Route::empty(hook)), |layout| layout.route(space, hook))?;
        Ok(Side {
            route,
            accepts_all: layout.is_none_or(|side| side.rules.is_audit() && !is_trial),
        })
    };

    let old = side(old.as_ref())?;
    let new = side(Some(new))?;
    let teller = Teller {
        old: &old,
        new: &new,
        blocks,
        is_trial,
    };
    teller.tell_blocks(space, changes)?;

    let mut regions = align::changed(space, &old.route, &new.route)?;
    if old.accepts_all != new.accepts_all {
        // Every packet is to be compared. The changed rules go first only if the whole may be too much.
        if regions.len() <= 16 * RULES_AT_A_TIME {
            regions.clear();
        }
        regions.push(Set::ALL);
    }

    let mut differences = Differences::default();
    let compared = regions.chunks(RULES_AT_A_TIME).try_for_each(|regions| {
        let region = space.sets.or_all(regions)?;
        differences.add(space, &old, &new, region)
    });

    space.sets.allow(steps);
    teller.tell(space, differences, changes).and(compared)
}
