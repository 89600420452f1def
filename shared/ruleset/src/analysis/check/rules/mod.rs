//! Finds the rules that are of no use: those that no packet reaches (`shadowed`), and those whose
//! removal would change nothing (`redundant`).
//!
//! Any of the rules that one run reports can be removed, together or alone. For that, a rule that
//! is already reported never counts as the replacement of another.

mod redundant;
mod shadowed;

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::report::{DraftFinding, Report};
use super::{FindingKind, HostClass};
use crate::Origin;
use crate::analysis::pipeline::{Entry, Pipeline, Position};
use crate::analysis::sets::{Budgeted, PacketSets, Set};
use crate::model::Rule;
use redundant::Removal;
use shadowed::{Reach, reach};

/// Identifies a rule by its address in memory. The hosts of a group share its rules.
type RuleId = *const Rule;

/// What is known of groups' rules over all hosts. Such a rule is reported only if it is of no use
/// on any of them.
#[derive(Default)]
pub(super) struct UselessRules<'a> {
    /// The groups' rules that some host needs.
    needed: FxHashSet<RuleId>,
    /// For each of a group's rules, a finding and the hosts on which it is of no use.
    useless: BTreeMap<(Origin, String), (DraftFinding, Vec<&'a str>)>,
}

/// One of the entries of a rule. A rule has one for each jump, pipeline and NAT view that leads to
/// it.
#[derive(Clone, Copy)]
struct Occurrence<'r> {
    pipeline: &'r Pipeline,
    position: Position,
    /// The typical new connections of that pipeline, which make the best examples.
    typical: Set,
}

impl<'a> UselessRules<'a> {
    /// Judges the rules of one class. Its own rules are reported at once, and its groups' by
    /// `report_shared`.
    pub(super) fn judge(
        &mut self,
        sets: &mut PacketSets<'_>,
        class: &HostClass<'a>,
        pipelines: &[Pipeline],
        report: &mut Report<'_>,
    ) -> Budgeted<()> {
        let occurrences = self.occurrences(sets, pipelines)?;

        let checkpoint = sets.diagrams.checkpoint();
        let mut reached = Vec::new();
        let mut reported = FxHashSet::default();
        for rule in class.rules.rules() {
            // Nobody could remove one of the rules that `containers` stands for.
            if rule.for_containers || self.needed.contains(&id(rule)) {
                continue;
            }

            let occurrences = occurrences.get(&id(rule)).map_or(&[][..], Vec::as_slice);
            match reach(sets, rule, occurrences)? {
                Reach::Reached(occurrence, point) => {
                    reached.push((rule, occurrences, occurrence, point))
                }
                Reach::Never(note) => {
                    reported.insert(id(rule));
                    self.note(rule, *note, class, report);
                }
            }

            sets.free_since(checkpoint);
        }

        // Of two rules that can replace each other, the later is reported.
        for (rule, occurrences, occurrence, point) in reached.into_iter().rev() {
            let removal = Removal {
                rule,
                reported: &reported,
            };
            match removal.judge(sets, occurrences, occurrence, &point)? {
                Some(note) => {
                    reported.insert(id(rule));
                    self.note(rule, note, class, report);
                }
                None if rule.origin == Origin::Firewall => {}
                None => {
                    self.needed.insert(id(rule));
                }
            }

            sets.free_since(checkpoint);
        }

        Ok(())
    }

    /// Reports the groups' rules that are of no use on every host of their group.
    pub(super) fn report_shared(self, report: &mut Report<'_>) {
        let mut hosts: FxHashMap<&str, usize> = FxHashMap::default();
        for firewall in report.resolved.firewalls.values() {
            for group in &firewall.groups {
                *hosts.entry(group).or_default() += 1;
            }
        }

        for ((origin, _), (note, ids)) in self.useless {
            if matches!(origin, Origin::Group(group) if hosts.get(&*group) == Some(&ids.len())) {
                report.add(&ids, &note);
            }
        }
    }

    /// The occurrences of each rule that is not yet known to be needed.
    fn occurrences<'r>(
        &self,
        sets: &mut PacketSets<'_>,
        pipelines: &'r [Pipeline],
    ) -> Budgeted<FxHashMap<RuleId, Vec<Occurrence<'r>>>> {
        let mut occurrences: FxHashMap<RuleId, Vec<Occurrence<'_>>> = FxHashMap::default();
        for pipeline in pipelines {
            let typical = [
                sets.new_connections()?,
                sets.typical_properties(pipeline.hook, pipeline.used_fields)?,
            ];
            let typical = sets.diagrams.and_all(typical)?;

            for (position, entry) in pipeline.entries() {
                let rule = id(&entry.rule);
                if !self.needed.contains(&rule) {
                    let occurrence = Occurrence {
                        pipeline,
                        position,
                        typical,
                    };
                    occurrences.entry(rule).or_default().push(occurrence);
                }
            }
        }

        Ok(occurrences)
    }

    /// Reports a firewall's own rule, or keeps the finding about a group's rule for later.
    fn note(
        &mut self,
        rule: &Rule,
        note: DraftFinding,
        class: &HostClass<'a>,
        report: &mut Report<'_>,
    ) {
        if rule.origin == Origin::Firewall {
            return report.add(&class.ids, &note);
        }

        let key = (rule.origin.clone(), rule.name.clone());
        let (kept, ids) = self
            .useless
            .entry(key)
            .or_insert_with(|| (note.clone(), Vec::new()));

        // "Redundant" is true of a rule that is shadowed elsewhere, and not the reverse.
        if note.kind == FindingKind::Redundant && kept.kind != FindingKind::Redundant {
            *kept = note;
            ids.splice(..0, class.ids.iter().copied());
        } else {
            ids.extend(&class.ids);
        }
    }
}

fn id(rule: &Arc<Rule>) -> RuleId {
    Arc::as_ptr(rule)
}

/// The rules of `entries`, each once, in order.
fn distinct(entries: Vec<&Entry>) -> Vec<Arc<Rule>> {
    let mut seen = FxHashSet::default();
    let first = entries
        .into_iter()
        .filter(|entry| seen.insert((&entry.rule.origin, &entry.rule.name)));
    first.map(|entry| entry.rule.clone()).collect()
}
