//! Finds out whether any packet reaches a rule.
//!
//! Each occurrence of the rule is searched for a packet that gets to it, typical packets first. If
//! none does, the rule has expired, or it matches nothing that enters its chain, or it is shadowed
//! by the entries that intercepted its packets during the search.

use std::sync::Arc;

use super::{Occurrence, distinct};
use crate::analysis::check::FindingKind;
use crate::analysis::check::report::{DraftFinding, Topic, name_rule, name_rules};
use crate::analysis::pipeline::{Entry, Search};
use crate::analysis::sets::{Budgeted, PacketSets, Point};
use crate::model::Rule;

pub(super) enum Reach<'r> {
    /// This packet reaches the rule at this occurrence.
    Reached(Occurrence<'r>, Box<Point>),
    /// No packet does, for the reason that the finding gives.
    Never(Box<DraftFinding>),
}

/// Looks for a packet that reaches the rule at any of its `occurrences`.
pub(super) fn reach<'r>(
    sets: &mut PacketSets<'_>,
    rule: &Arc<Rule>,
    occurrences: &[Occurrence<'r>],
) -> Budgeted<Reach<'r>> {
    if let Some(expiry) = rule.expires
        && expiry <= sets.now
    {
        let message = format!("{} expired at {expiry}", name_rule(rule));
        let finding = finding(FindingKind::Expired, rule, message);
        return Ok(Reach::Never(finding.into()));
    }

    let mut interceptors: Vec<&Entry> = Vec::new();
    for is_typical in [true, false] {
        for &occurrence in occurrences {
            let pipeline = occurrence.pipeline;
            let region = if is_typical {
                occurrence.typical
            } else {
                sets.diagrams.minus(sets.packets, occurrence.typical)?
            };

            match pipeline.reach(sets, occurrence.position, region)? {
                Search::Found(point) => return Ok(Reach::Reached(occurrence, point)),
                Search::Intercepted(positions) => {
                    interceptors.extend(positions.into_iter().map(|at| pipeline.entry(at)));
                }
            }
        }
    }

    let finding = explain(sets, rule, occurrences, interceptors)?;
    Ok(Reach::Never(finding.into()))
}

/// Says why no packet reaches the rule. `interceptors` holds the terminal entries that take its
/// packets, to which this adds the returns that do.
fn explain<'r>(
    sets: &mut PacketSets<'_>,
    rule: &Arc<Rule>,
    occurrences: &[Occurrence<'r>],
    mut interceptors: Vec<&'r Entry>,
) -> Budgeted<DraftFinding> {
    let mut example = None;
    for occurrence in occurrences {
        let Occurrence {
            pipeline,
            position,
            typical,
        } = *occurrence;
        let own = pipeline.entry(position);

        let matched = sets.diagrams.and(own.entering, sets.packets)?;
        if example.is_none() {
            let best = sets.prefer(matched, &[typical])?;
            example = sets.pick(best).map(|point| (occurrence, point));
        }

        if own.entering != own.set {
            let earlier = &pipeline.stages[position.stage].entries[..position.entry];
            sets.diagrams.spend(earlier.len())?;

            for entry in earlier {
                let returns_past_it = entry.resumes_at > position.entry;
                if returns_past_it && sets.diagrams.intersects(entry.set, matched)? {
                    interceptors.push(entry);
                }
            }
        }
    }

    let name = name_rule(rule);
    let Some((occurrence, point)) = example else {
        let message = format!("{name} can never match: no packet in its chain fits it");
        return Ok(finding(FindingKind::Unmatchable, rule, message));
    };

    // The entry that takes the example is named first.
    let pipeline = occurrence.pipeline;
    interceptors.retain(|entry| !entry.is_builtin_step());
    if let Some(first) = pipeline.interceptor(sets, occurrence.position, &point)? {
        interceptors.insert(0, first);
    }

    let related = distinct(interceptors);
    let take = if related.len() == 1 {
        "takes"
    } else {
        "together take"
    };
    let message = format!(
        "{name} can never match: {} {take} its packets first",
        name_rules(&related)
    );

    Ok(DraftFinding {
        related,
        example: Some(sets.packet(&point, pipeline.hook, pipeline.used_fields)),
        ..finding(FindingKind::Shadowed, rule, message)
    })
}

fn finding(kind: FindingKind, rule: &Arc<Rule>, message: String) -> DraftFinding {
    DraftFinding::new(kind, Topic::Rule(rule.clone()), message)
}
