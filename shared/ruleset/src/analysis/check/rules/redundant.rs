//! Finds out whether a rule could be removed without changing what happens to any packet.
//!
//! Only a terminal rule that has no side effect can be. At each of its occurrences, two things
//! must hold without it: none of its packets gets to a later rule that does something else, and
//! all of them are taken by an earlier rule or by a later one that does the same. One packet is
//! tried first, which clears most rules cheaply.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::{Occurrence, RuleId, distinct, id};
use crate::Origin;
use crate::analysis::check::FindingKind;
use crate::analysis::check::report::{DraftFinding, Topic, name_rule, name_rules};
use crate::analysis::pipeline::{Entry, Position};
use crate::analysis::sets::{Budgeted, PacketSets, Point};
use crate::model::Rule;

/// The removal of one rule, on trial.
pub(super) struct Removal<'a> {
    pub(super) rule: &'a Arc<Rule>,
    /// The rules that are already reported. They may stay or go, so none is relied on.
    pub(super) reported: &'a FxHashSet<RuleId>,
}

impl Removal<'_> {
    /// Returns a finding if the rule is redundant. `point` is a packet that reaches it at
    /// `occurrence`.
    pub(super) fn judge(
        &self,
        sets: &mut PacketSets<'_>,
        occurrences: &[Occurrence<'_>],
        occurrence: Occurrence<'_>,
        point: &Point,
    ) -> Budgeted<Option<DraftFinding>> {
        let rule = self.rule;
        let stage = &occurrence.pipeline.stages[occurrence.position.stage];

        let has_side_effect = rule.log || !rule.effects.is_empty() || rule.bucket.is_some();
        if has_side_effect || !occurrence.pipeline.entry(occurrence.position).is_terminal() {
            return Ok(None);
        }

        let later = occurrence.position.entry + 1..stage.entries.len();
        let next = stage.first(sets, point, later, |_, entry| {
            self.differs(entry) || self.can_replace(entry)
        })?;

        let next = next.map(|at| &stage.entries[at]);
        let Some(next) = next.filter(|entry| self.can_replace(entry)) else {
            return Ok(None);
        };

        let mut replacements = vec![next];
        for occurrence in occurrences {
            if self.hides_different_rule(sets, occurrence)?
                || !self.is_covered(sets, occurrence, &mut replacements)?
            {
                return Ok(None);
            }
        }

        let related = distinct(replacements);
        let gives = if related.len() == 1 { "does" } else { "do" };
        let message = format!(
            "{} is redundant: without it, {} {gives} the same",
            name_rule(rule),
            name_rules(&related)
        );

        let example = Some(sets.packet(
            point,
            occurrence.pipeline.hook,
            occurrence.pipeline.used_fields,
        ));
        let note = DraftFinding::new(FindingKind::Redundant, Topic::Rule(rule.clone()), message);
        Ok(Some(DraftFinding {
            related,
            example,
            ..note
        }))
    }

    /// Whether the rule keeps some packet from a later rule that would do something else.
    fn hides_different_rule(
        &self,
        sets: &mut PacketSets<'_>,
        occurrence: &Occurrence<'_>,
    ) -> Budgeted<bool> {
        let Occurrence {
            pipeline, position, ..
        } = *occurrence;
        let stage = &pipeline.stages[position.stage];
        let region = sets
            .diagrams
            .and(pipeline.entry(position).set, sets.packets)?;
        let rest = position.entry + 1..stage.entries.len();

        for at in stage.candidates(sets, region, rest)? {
            if !self.differs(&stage.entries[at]) {
                continue;
            }

            let later = Position {
                entry: at,
                ..position
            };
            let takes = |at, entry: &Entry| self.takes(position, at, entry);
            let search = pipeline.search(sets, later, region, position.stage + 1, takes)?;
            if search.found().is_some() {
                return Ok(true);
            }
        }

        Ok(false)
    }

    /// Whether other rules would take all its packets. Adds the later ones to `replacements`.
    fn is_covered<'r>(
        &self,
        sets: &mut PacketSets<'_>,
        occurrence: &Occurrence<'r>,
        replacements: &mut Vec<&'r Entry>,
    ) -> Budgeted<bool> {
        let position = occurrence.position;
        let stage = &occurrence.pipeline.stages[occurrence.position.stage];
        let mut rest = sets
            .diagrams
            .and(stage.entries[position.entry].set, sets.packets)?;

        while let Some(point) = sets.pick(rest) {
            let takes = |at, entry: &Entry| self.takes(position, at, entry);
            let Some(at) = stage.first(sets, &point, 0..stage.entries.len(), takes)? else {
                return Ok(false);
            };
            if at > position.entry {
                replacements.push(&stage.entries[at]);
            }
            rest = sets.diagrams.minus(rest, stage.entries[at].set)?;
        }

        Ok(true)
    }

    /// Whether the entry `at` would safely take its packets if the rule at `position` were gone.
    fn takes(&self, position: Position, at: usize, entry: &Entry) -> bool {
        if at < position.entry {
            entry.is_terminal() && !self.reported.contains(&id(&entry.rule))
        } else {
            self.can_replace(entry)
        }
    }

    /// Whether the entry would do something to a packet that the rule does not.
    fn differs(&self, entry: &Entry) -> bool {
        let own = self.rule;
        let other = &entry.rule;
        let is_same =
            (&own.action, own.answer, own.mapping) == (&other.action, other.answer, other.mapping);
        let has_side_effect = other.log || !other.effects.is_empty() || other.depends_on_history();
        !Arc::ptr_eq(own, other) && (has_side_effect || entry.is_terminal() && !is_same)
    }

    /// Whether the entry does the same as the rule, and can be relied on to stay. Only a group's
    /// rule can replace a group's, since each host may change its own.
    fn can_replace(&self, entry: &Entry) -> bool {
        let is_reliable =
            self.rule.origin == Origin::Firewall || matches!(entry.rule.origin, Origin::Group(_));
        entry.is_terminal()
            && is_reliable
            && !Arc::ptr_eq(self.rule, &entry.rule)
            && !self.differs(entry)
            && !self.reported.contains(&id(&entry.rule))
    }
}
