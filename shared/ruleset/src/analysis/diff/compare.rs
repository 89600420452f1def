//! Sorts the packets of a region by what changes for them.

use std::collections::{BTreeMap, BTreeSet};

use super::ChangeKind;
use super::aspect::{Aspect, aspects};
use crate::Hook;
use crate::analysis::route::{Entry, Route};
use crate::analysis::sets::{Budgeted, Set, Space};
use crate::model::Role;

pub(super) struct Side {
    pub(super) route: Route,
    /// It has no rules, or is in audit mode.
    pub(super) accepts_all: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Difference {
    Allowed,
    /// It was refused, and now depends on run-time state.
    MayBeAllowed,
    Blocked,
    /// It was accepted, and now depends on run-time state.
    MayBeBlocked,
    /// It depended on run-time state, and is now accepted.
    Unlimited,
    /// It depends on other run-time state than before.
    Relimited,
    Rejected,
    Dropped,
    Gained(Aspect),
    Lost(Aspect),
    /// It may have the aspect as before, but under another limit.
    Rationed(Aspect),
}

/// The packets with each difference, in parts.
#[derive(Default)]
pub(super) struct Differences(pub(super) BTreeMap<Difference, Vec<Set>>);

impl Side {
    pub(super) fn verdicts(&self, space: &mut Space<'_>, region: Set) -> Budgeted<(Set, Set)> {
        if self.accepts_all {
            Ok((region, Set::NONE))
        } else {
            self.route.verdicts(space, region)
        }
    }
}

impl Difference {
    pub(super) fn kind(&self) -> ChangeKind {
        match self {
            Self::Allowed | Self::MayBeAllowed => ChangeKind::Allowed,
            Self::Blocked => ChangeKind::Blocked,
            Self::MayBeBlocked | Self::Unlimited | Self::Relimited => ChangeKind::Limit,
            Self::Rejected | Self::Dropped => ChangeKind::Refusal,
            Self::Gained(aspect) | Self::Lost(aspect) | Self::Rationed(aspect) => aspect.kind,
        }
    }
}

impl Differences {
    pub(super) fn add(
        &mut self,
        space: &mut Space<'_>,
        old: &Side,
        new: &Side,
        region: Set,
    ) -> Budgeted<()> {
        let region = space.sets.and(region, space.packets)?;

        // A packet is compared under all answers to the unknowns, or under none.
        let region = space.possible(region)?;
        self.add_verdicts(space, old, new, region)?;

        let before = aspects_in(space, &old.route, region)?;
        let after = aspects_in(space, &new.route, region)?;
        for aspect in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
            let [before, after] =
                [&before, &after].map(|all| all.get(aspect).copied().unwrap_or(Set::NONE));
            let may_before = space.possible(before)?;
            let may_after = space.possible(after)?;

            self.put(
                Difference::Gained(aspect.clone()),
                space.sets.minus(may_after, may_before)?,
            );

            self.put(
                Difference::Lost(aspect.clone()),
                space.sets.minus(may_before, may_after)?,
            );

            if (before, after) != (may_before, may_after) {
                let changed = space.sets.either(before, after)?;
                let both = [space.possible(changed)?, may_before, may_after];
                self.put(
                    Difference::Rationed(aspect.clone()),
                    space.sets.and_all(both)?,
                );
            }
        }

        Ok(())
    }

    fn add_verdicts(
        &mut self,
        space: &mut Space<'_>,
        old: &Side,
        new: &Side,
        region: Set,
    ) -> Budgeted<()> {
        let (accepted, rejected) = old.verdicts(space, region)?;
        let (accepts, rejects) = new.verdicts(space, region)?;
        let gained = space.sets.minus(accepts, accepted)?;
        let lost = space.sets.minus(accepted, accepts)?;

        if (space.possible(gained)?, space.possible(lost)?) == (gained, lost) {
            self.put(Difference::Allowed, gained);
            self.put(Difference::Blocked, lost);
        } else {
            let changed = space.sets.or(gained, lost)?;
            let changed = space.possible(changed)?;
            let [never, may, always] = certainty(space, accepted, changed)?;
            let [now_never, now_may, now_always] = certainty(space, accepts, changed)?;
            self.put(Difference::Blocked, now_never);

            for (difference, before, after) in [
                (Difference::Allowed, never, now_always),
                (Difference::MayBeAllowed, never, now_may),
                (Difference::MayBeBlocked, always, now_may),
                (Difference::Unlimited, may, now_always),
                (Difference::Relimited, may, now_may),
            ] {
                self.put(difference, space.sets.and(before, after)?);
            }
        }

        for (difference, with, without, accepted) in [
            (Difference::Rejected, rejects, rejected, accepted),
            (Difference::Dropped, rejected, rejects, accepts),
        ] {
            let other = space.sets.minus(with, without)?;
            let other = space.sets.minus(other, accepted)?;
            self.put(difference, space.possible(other)?);
        }

        Ok(())
    }

    fn put(&mut self, difference: Difference, packets: Set) {
        if !packets.is_empty() {
            self.0.entry(difference).or_default().push(packets);
        }
    }
}

/// The packets of `region` that are never, sometimes and always in `set`.
fn certainty(space: &mut Space<'_>, set: Set, region: Set) -> Budgeted<[Set; 3]> {
    let inside = space.sets.and(region, set)?;
    let outside = space.sets.minus(region, set)?;
    let inside = space.possible(inside)?;
    let outside = space.possible(outside)?;
    let sets = &mut space.sets;

    Ok([
        sets.minus(outside, inside)?,
        sets.and(inside, outside)?,
        sets.minus(inside, outside)?,
    ])
}

/// The packets of `region` that meet a rule with each aspect.
fn aspects_in(
    space: &mut Space<'_>,
    route: &Route,
    region: Set,
) -> Budgeted<BTreeMap<Aspect, Set>> {
    let mut found = BTreeMap::new();
    for stage in &route.stages {
        // What a DNAT sends on from input meets the same source NAT as when it is forwarded.
        let is_told_twice = route.hook == Hook::Input
            && stage.role
                == Role::Nat {
                    hook: Hook::Postrouting,
                };

        if is_told_twice
            || stage
                .entries
                .iter()
                .all(|entry| aspects(&entry.rule).is_empty())
        {
            continue;
        }

        let slice = stage.slice(space, region)?;
        let mut holders: BTreeMap<Aspect, BTreeSet<*const Entry>> = BTreeMap::new();
        for entry in slice.entries() {
            for aspect in aspects(&entry.rule) {
                holders.entry(aspect).or_default().insert(entry);
            }
        }

        for (aspect, holders) in holders {
            let packets = slice.select(space, false, |entry| {
                let has = holders.contains(&std::ptr::from_ref(entry));
                (has || entry.is_final()).then_some(has)
            })?;
            let all = found.entry(aspect).or_insert(Set::NONE);
            *all = space.sets.or(*all, packets)?;
        }
    }

    Ok(found)
}
