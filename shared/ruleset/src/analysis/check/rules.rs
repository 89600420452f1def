//! Rules that can never match, and rules that make no difference.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::report::{DraftFinding, Report, Topic, name_rule, name_rules};
use super::{FindingKind, HostClass};
use crate::Origin;
use crate::analysis::pipeline::{Entry, Pipeline, Position, Search};
use crate::analysis::sets::{Budgeted, PacketSets, Point, Set};
use crate::model::Rule;

/// A rule, by its identity. The hosts of a group share its rules.
type RuleId = *const Rule;

/// A group's rule is reported only if it is of no use on any of its hosts.
#[derive(Default)]
pub(super) struct UselessRules<'a> {
    needed: FxHashSet<RuleId>,
    useless: BTreeMap<(Origin, String), (DraftFinding, Vec<&'a str>)>,
}

/// One of the places of a rule.
#[derive(Clone, Copy)]
struct Occurrence<'r> {
    pipeline: &'r Pipeline,
    position: Position,
    /// The ordinary new connections of that route, which make the best examples.
    typical: Set,
}

enum Reach<'r> {
    Reached(Occurrence<'r>, Box<Point>),
    Never(Box<DraftFinding>),
}

impl<'a> UselessRules<'a> {
    pub(super) fn judge(
        &mut self,
        sets: &mut PacketSets<'_>,
        class: &HostClass<'a>,
        pipelines: &[Pipeline],
        report: &mut Report<'_>,
    ) -> Budgeted<()> {
        let mut occurrences: FxHashMap<RuleId, Vec<Occurrence<'_>>> = FxHashMap::default();
        for pipeline in pipelines {
            let typical = [
                sets.new_connections()?,
                sets.typical_properties(pipeline.hook, pipeline.used_fields)?,
            ];
            let typical = sets.diagrams.and_all(typical)?;
            for (position, entry) in pipeline
                .entries()
                .filter(|(_, entry)| !self.needed.contains(&id(&entry.rule)))
            {
                occurrences
                    .entry(id(&entry.rule))
                    .or_default()
                    .push(Occurrence {
                        pipeline,
                        position,
                        typical,
                    });
            }
        }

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

        // Of two rules that stand in for each other, the later is the one to go.
        for (rule, occurrences, occurrence, point) in reached.into_iter().rev() {
            match (Removal {
                rule,
                reported: &reported,
            })
            .judge(sets, occurrences, occurrence, &point)?
            {
                Some(note) => {
                    reported.insert(id(rule));
                    self.note(rule, note, class, report);
                }
                None if rule.origin == Origin::Firewall => {}
                None => drop(self.needed.insert(id(rule))),
            }

            sets.free_since(checkpoint);
        }

        Ok(())
    }

    pub(super) fn report_shared(self, report: &mut Report<'_>) {
        let mut hosts: FxHashMap<&str, usize> = FxHashMap::default();
        for group in report
            .resolved
            .firewalls
            .values()
            .flat_map(|firewall| &firewall.groups)
        {
            *hosts.entry(group).or_default() += 1;
        }

        for ((origin, _), (note, ids)) in self.useless {
            if matches!(origin, Origin::Group(group) if hosts.get(&*group) == Some(&ids.len())) {
                report.add(&ids, &note);
            }
        }
    }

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

fn reach<'r>(
    sets: &mut PacketSets<'_>,
    rule: &Arc<Rule>,
    occurrences: &[Occurrence<'r>],
) -> Budgeted<Reach<'r>> {
    let note = |kind, message| DraftFinding::new(kind, Topic::Rule(rule.clone()), message);
    if let Some(expiry) = rule.expires.filter(|&expiry| expiry <= sets.now) {
        let message = format!("{} expired at {expiry}", name_rule(rule));
        return Ok(Reach::Never(note(FindingKind::Expired, message).into()));
    }

    let mut interceptors: Vec<&Entry> = Vec::new();
    for is_typical in [true, false] {
        for &occurrence @ Occurrence {
            pipeline,
            position,
            typical,
        } in occurrences
        {
            let region = if is_typical {
                typical
            } else {
                sets.diagrams.minus(sets.packets, typical)?
            };

            match pipeline.reach(sets, position, region)? {
                Search::Found(point) => return Ok(Reach::Reached(occurrence, point)),
                Search::Intercepted(places) => {
                    interceptors.extend(places.into_iter().map(|at| pipeline.entry(at)))
                }
            }
        }
    }

    let mut example = None;
    for &Occurrence {
        pipeline,
        position,
        typical,
    } in occurrences
    {
        let test_packets = sets
            .diagrams
            .and(pipeline.entry(position).entering, sets.packets)?;
        if example.is_none() {
            let best = sets.prefer(test_packets, &[typical])?;
            example = sets.pick(best).map(|point| (pipeline, position, point));
        }

        if pipeline.entry(position).entering != pipeline.entry(position).set {
            let earlier = &pipeline.stages[position.stage].entries[..position.entry];
            sets.diagrams.spend(earlier.len())?;

            for entry in earlier
                .iter()
                .filter(|entry| entry.resumes_at > position.entry)
            {
                interceptors.extend(
                    sets.diagrams
                        .intersects(entry.set, test_packets)?
                        .then_some(entry),
                );
            }
        }
    }

    let Some((pipeline, position, point)) = example else {
        let message = format!(
            "{} can never match: no packet in its chain fits it",
            name_rule(rule)
        );
        return Ok(Reach::Never(note(FindingKind::Unmatchable, message).into()));
    };

    // Whichever takes the example is named first.
    interceptors.retain(|entry| !entry.is_builtin_step());
    interceptors.splice(..0, pipeline.interceptor(sets, position, &point)?);
    let example = Some(sets.packet(&point, pipeline.hook, pipeline.used_fields));
    let related = distinct(interceptors);

    let take = if related.len() == 1 {
        "takes"
    } else {
        "together take"
    };

    let message = format!(
        "{} can never match: {} {take} its packets first",
        name_rule(rule),
        name_rules(&related)
    );

    Ok(Reach::Never(
        DraftFinding {
            related,
            example,
            ..note(FindingKind::Shadowed, message)
        }
        .into(),
    ))
}

fn distinct(entries: Vec<&Entry>) -> Vec<Arc<Rule>> {
    let mut seen = FxHashSet::default();
    let first = entries
        .into_iter()
        .filter(|entry| seen.insert((&entry.rule.origin, &entry.rule.name)));
    first.map(|entry| entry.rule.clone()).collect()
}

/// What would happen without one rule. The rules that are `reported` may stay or go, so none is
/// relied on: any of the reported rules can be removed, together or alone.
struct Removal<'a> {
    rule: &'a Arc<Rule>,
    reported: &'a FxHashSet<RuleId>,
}

impl Removal<'_> {
    /// A note if nothing would change. `point` reaches the rule at `occurrence`.
    fn judge(
        &self,
        sets: &mut PacketSets<'_>,
        occurrences: &[Occurrence<'_>],
        occurrence: Occurrence<'_>,
        point: &Point,
    ) -> Budgeted<Option<DraftFinding>> {
        let rule = self.rule;
        let stage = &occurrence.pipeline.stages[occurrence.position.stage];

        if !occurrence.pipeline.entry(occurrence.position).is_terminal()
            || rule.log
            || !rule.effects.is_empty()
            || rule.bucket.is_some()
        {
            return Ok(None);
        }

        let later = occurrence.position.entry + 1..stage.entries.len();
        let next = stage.first(sets, point, later, |_, entry| {
            self.differs(entry) || self.can_replace(entry)
        })?;

        let Some(next) = next
            .map(|at| &stage.entries[at])
            .filter(|entry| self.can_replace(entry))
        else {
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

    /// Whether it keeps a packet from a later rule that would do something else.
    fn hides_different_rule(
        &self,
        sets: &mut PacketSets<'_>,
        &Occurrence {
            pipeline, position, ..
        }: &Occurrence<'_>,
    ) -> Budgeted<bool> {
        let stage = &pipeline.stages[position.stage];
        let region = sets
            .diagrams
            .and(pipeline.entry(position).set, sets.packets)?;
        for at in stage.candidates(sets, region, position.entry + 1..stage.entries.len())? {
            let takes = |at, entry: &Entry| self.takes(position, at, entry);
            if self.differs(&stage.entries[at]) {
                let later = Position {
                    entry: at,
                    ..position
                };
                if pipeline
                    .search(sets, later, region, position.stage + 1, takes)?
                    .found()
                    .is_some()
                {
                    return Ok(true);
                }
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
            replacements.extend((at > position.entry).then_some(&stage.entries[at]));
            rest = sets.diagrams.minus(rest, stage.entries[at].set)?;
        }

        Ok(true)
    }

    fn takes(&self, position: Position, at: usize, entry: &Entry) -> bool {
        if at < position.entry {
            entry.is_terminal() && !self.reported.contains(&id(&entry.rule))
        } else {
            self.can_replace(entry)
        }
    }

    fn differs(&self, entry: &Entry) -> bool {
        let own = self.rule;
        let other = &entry.rule;
        let is_same =
            (&own.action, own.answer, own.mapping) == (&other.action, other.answer, other.mapping);
        let has_side_effect = other.log || !other.effects.is_empty() || other.depends_on_history();
        !Arc::ptr_eq(own, other) && (has_side_effect || entry.is_terminal() && !is_same)
    }

    /// A group does not rely on what each host may change.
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
