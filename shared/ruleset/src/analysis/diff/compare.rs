//! Sorts the packets of a region by what changes for them.
//!
//! It computes the packets that each version accepts and rejects, and those that get each side
//! effect, and subtracts one version's sets from the other's. Where a verdict depends on run-time
//! state, packets are first sorted into those that are never, sometimes and always accepted.

use std::collections::{BTreeMap, BTreeSet};

use super::ChangeKind;
use super::side_effect::{SideEffect, side_effects};
use crate::Hook;
use crate::analysis::pipeline::{Entry, Pipeline, Verdicts};
use crate::analysis::sets::{Budgeted, PacketSets, Set};
use crate::model::Role;

/// The old or the new rule set, in one main chain.
pub(super) struct Version {
    pub(super) pipeline: Pipeline,
    /// It has no rules, or is in audit mode.
    pub(super) accepts_all: bool,
}

/// A way in which the new version treats a packet differently.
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
    LimitChanged,
    /// It was dropped, and is now rejected.
    Rejected,
    /// It was rejected, and is now dropped.
    Dropped,
    Gained(SideEffect),
    Lost(SideEffect),
    /// It may get the side effect as before, but under another limit.
    SideEffectLimitChanged(SideEffect),
}

/// The packets with each difference, in one part for each region that was compared.
#[derive(Default)]
pub(super) struct Differences(pub(super) BTreeMap<Difference, Vec<Set>>);

impl Version {
    pub(super) fn verdicts(&self, sets: &mut PacketSets<'_>, region: Set) -> Budgeted<Verdicts> {
        if self.accepts_all {
            Ok(Verdicts {
                accepted: region,
                rejected: Set::NONE,
            })
        } else {
            self.pipeline.verdicts(sets, region)
        }
    }
}

impl Difference {
    pub(super) fn kind(&self) -> ChangeKind {
        match self {
            Self::Allowed | Self::MayBeAllowed => ChangeKind::Allowed,
            Self::Blocked => ChangeKind::Blocked,
            Self::MayBeBlocked | Self::Unlimited | Self::LimitChanged => ChangeKind::Limit,
            Self::Rejected | Self::Dropped => ChangeKind::Refusal,
            Self::Gained(side_effect)
            | Self::Lost(side_effect)
            | Self::SideEffectLimitChanged(side_effect) => side_effect.kind,
        }
    }
}

impl Differences {
    /// Compares the two versions for the packets of `region`.
    pub(super) fn add(
        &mut self,
        sets: &mut PacketSets<'_>,
        old: &Version,
        new: &Version,
        region: Set,
    ) -> Budgeted<()> {
        let region = sets.diagrams.and(region, sets.packets)?;

        // A packet is compared under all values of the unknowns, or not at all.
        let region = sets.possible(region)?;
        self.add_verdicts(sets, old, new, region)?;

        let before = side_effects_in(sets, &old.pipeline, region)?;
        let after = side_effects_in(sets, &new.pipeline, region)?;
        for side_effect in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
            let [before, after] =
                [&before, &after].map(|all| all.get(side_effect).copied().unwrap_or(Set::NONE));
            let may_before = sets.possible(before)?;
            let may_after = sets.possible(after)?;

            self.put(
                Difference::Gained(side_effect.clone()),
                sets.diagrams.minus(may_after, may_before)?,
            );

            self.put(
                Difference::Lost(side_effect.clone()),
                sets.diagrams.minus(may_before, may_after)?,
            );

            if (before, after) != (may_before, may_after) {
                let changed = sets.diagrams.xor(before, after)?;
                let both = [sets.possible(changed)?, may_before, may_after];
                self.put(
                    Difference::SideEffectLimitChanged(side_effect.clone()),
                    sets.diagrams.and_all(both)?,
                );
            }
        }

        Ok(())
    }

    fn add_verdicts(
        &mut self,
        sets: &mut PacketSets<'_>,
        old: &Version,
        new: &Version,
        region: Set,
    ) -> Budgeted<()> {
        let Verdicts { accepted, rejected } = old.verdicts(sets, region)?;
        let Verdicts {
            accepted: accepts,
            rejected: rejects,
        } = new.verdicts(sets, region)?;
        let gained = sets.diagrams.minus(accepts, accepted)?;
        let lost = sets.diagrams.minus(accepted, accepts)?;

        let is_certain = (sets.possible(gained)?, sets.possible(lost)?) == (gained, lost);
        if is_certain {
            self.put(Difference::Allowed, gained);
            self.put(Difference::Blocked, lost);
        } else {
            let changed = sets.diagrams.or(gained, lost)?;
            let changed = sets.possible(changed)?;
            let [never, may, always] = certainty(sets, accepted, changed)?;
            let [now_never, now_may, now_always] = certainty(sets, accepts, changed)?;
            self.put(Difference::Blocked, now_never);

            for (difference, before, after) in [
                (Difference::Allowed, never, now_always),
                (Difference::MayBeAllowed, never, now_may),
                (Difference::MayBeBlocked, always, now_may),
                (Difference::Unlimited, may, now_always),
                (Difference::LimitChanged, may, now_may),
            ] {
                self.put(difference, sets.diagrams.and(before, after)?);
            }
        }

        for (difference, with, without, accepted) in [
            (Difference::Rejected, rejects, rejected, accepted),
            (Difference::Dropped, rejected, rejects, accepts),
        ] {
            let other = sets.diagrams.minus(with, without)?;
            let other = sets.diagrams.minus(other, accepted)?;
            self.put(difference, sets.possible(other)?);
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
fn certainty(sets: &mut PacketSets<'_>, set: Set, region: Set) -> Budgeted<[Set; 3]> {
    let inside = sets.diagrams.and(region, set)?;
    let outside = sets.diagrams.minus(region, set)?;
    let inside = sets.possible(inside)?;
    let outside = sets.possible(outside)?;
    let diagrams = &mut sets.diagrams;

    Ok([
        diagrams.minus(outside, inside)?,
        diagrams.and(inside, outside)?,
        diagrams.minus(inside, outside)?,
    ])
}

/// For each side effect, the packets of `region` that get it.
fn side_effects_in(
    sets: &mut PacketSets<'_>,
    pipeline: &Pipeline,
    region: Set,
) -> Budgeted<BTreeMap<SideEffect, Set>> {
    let mut found = BTreeMap::new();
    for stage in &pipeline.stages {
        // What a DNAT sends on from input meets the same source NAT as when it is forwarded.
        let is_duplicate = pipeline.hook == Hook::Input
            && stage.role
                == Role::Nat {
                    hook: Hook::Postrouting,
                };

        let mut entries = stage.entries.iter();
        if is_duplicate || entries.all(|entry| side_effects(&entry.rule).is_empty()) {
            continue;
        }

        let slice = stage.slice(sets, region)?;
        let mut holders: BTreeMap<SideEffect, BTreeSet<*const Entry>> = BTreeMap::new();
        for entry in slice.entries() {
            for side_effect in side_effects(&entry.rule) {
                holders.entry(side_effect).or_default().insert(entry);
            }
        }

        for (side_effect, holders) in holders {
            let packets = slice.select(sets, false, |entry| {
                let has = holders.contains(&std::ptr::from_ref(entry));
                (has || entry.is_terminal()).then_some(has)
            })?;
            let all = found.entry(side_effect).or_insert(Set::NONE);
            *all = sets.diagrams.or(*all, packets)?;
        }
    }

    Ok(found)
}
