//! Proves the `[[...test]]` tables, or finds a packet for which one fails.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::published::judge_with_containers;
use super::report::{DraftFinding, Report, Topic, name_rule};
use super::{Budget, FindingKind, HostClass};
use crate::analysis::pipeline::{Entry, Matcher, Pipeline, Position};
use crate::analysis::sets::{Budgeted, Field, FieldSet, OverBudget, PacketSets, Point, Set};
use crate::error::quoted;
use crate::model::Match;
use crate::resolve::Test;
use crate::{State, Verdict};

pub(super) fn prove(
    sets: &mut PacketSets<'_>,
    budget: &mut Budget,
    class: &HostClass<'_>,
    pipelines: Budgeted<&[Pipeline]>,
    report: &mut Report<'_>,
) {
    let checkpoint = sets.diagrams.checkpoint();
    let mut proved: FxHashMap<*const Test, Option<DraftFinding>> = FxHashMap::default();
    let resolved = report.resolved;

    let judge = if class.rules.has_containers() {
        judge_with_containers
    } else {
        judge
    };

    for id in &class.ids {
        for test in &resolved.firewalls[*id].tests {
            let note = proved.entry(Arc::as_ptr(test)).or_insert_with(|| {
                let outcome = budget.spend(sets, |sets| judge(sets, pipelines?, test));
                sets.free_since(checkpoint);
                let why = "cannot be proved within the analysis's budget; make it narrower";
                outcome.unwrap_or_else(|_| Some(note(FindingKind::TestUndecided, test, why)))
            });
            note.iter().for_each(|note| report.add(&[id], note));
        }
    }
}

/// The packets that a test describes, and the fields that it names. Unless it says otherwise, they
/// are new connections and have nothing to do with the loopback.
pub(super) fn test_packets(sets: &mut PacketSets<'_>, test: &Test) -> Budgeted<(Set, FieldSet)> {
    let mut matcher = Matcher::new(sets, test.chain);
    let matched = matcher.all(&test.matches)?;
    let named = matcher.used_fields;
    let mut set = sets.diagrams.and(matched, sets.packets)?;

    if !test
        .matches
        .iter()
        .any(|each| matches!(each, Match::State(_)))
    {
        let new = sets.states(|state| state == State::New)?;
        set = sets.prefer(set, &[new])?;
    }

    let preferences = [
        sets.non_loopback()?,
        sets.loopback(Field::In)?,
        sets.loopback(Field::Out)?,
    ];

    let is_remote = sets.diagrams.intersects(set, preferences[0])?;
    Ok((
        sets.prefer(
            set,
            if is_remote {
                &preferences[..1]
            } else {
                &preferences[1..]
            },
        )?,
        named,
    ))
}

pub(super) fn judge(
    sets: &mut PacketSets<'_>,
    pipelines: &[Pipeline],
    test: &Arc<Test>,
) -> Budgeted<Option<DraftFinding>> {
    let pipeline = pipelines
        .iter()
        .find(|pipeline| pipeline.hook == test.chain)
        .ok_or(OverBudget)?;

    let (packets, test_fields) = test_packets(sets, test)?;
    if packets.is_empty() {
        return Ok(Some(note(
            FindingKind::Unmatchable,
            test,
            "describes no packet, so it proves nothing",
        )));
    }

    let typical_properties =
        sets.typical_properties(pipeline.hook, pipeline.used_fields.without(test_fields))?;
    let typical_properties = sets.prefer(packets, &[typical_properties])?;
    let present = sets.at_present()?;
    let mut undecided = None;

    // The present comes first: what happens after an expiry is only a warning.
    for time in [present, Set::ALL] {
        for (position, entry) in wrong_entries(pipeline, test.expect) {
            // A rule that refuses odd flags does not fail a test. One that accepts them does.
            let region = if entry.refuses() {
                typical_properties
            } else {
                packets
            };
            let region = sets.diagrams.and(region, entry.set)?;
            let region = sets.diagrams.and(region, time)?;

            let search = if entry.refuses() {
                Pipeline::reach
            } else {
                Pipeline::pass
            };

            let Some(point) = search(pipeline, sets, position, region)?.found() else {
                continue;
            };

            let example = sets.packet(
                &point,
                pipeline.hook,
                pipeline.used_fields.union(test_fields),
            );
            let expected = test.expect;
            let rule = name_rule(&entry.rule);
            let verdict = entry.verdict().unwrap_or(Verdict::Accept);

            let (kind, why) = if time != present {
                let why = format!("will fail at {}: then {rule} says {verdict}", example.time);
                (FindingKind::TestExpires, why)
            } else if can_get(sets, pipeline, &point, expected)? {
                let why = format!(
                    "cannot be proved: it expects {expected}, and run-time state may lead to {rule}, which says {verdict}"
                );
                (FindingKind::TestUndecided, why)
            } else {
                (
                    FindingKind::TestFailed,
                    format!("fails: it expects {expected}, but {rule} says {verdict}"),
                )
            };

            let related = vec![entry.rule.clone()];
            let note = DraftFinding {
                related,
                example: Some(example),
                ..note(kind, test, &why)
            };

            if kind != FindingKind::TestUndecided {
                return Ok(Some(note));
            }

            undecided.get_or_insert(note);
        }

        if undecided.is_some()
            || pipeline
                .entries()
                .all(|(_, entry)| entry.rule.expires.is_none())
        {
            break;
        }
    }

    Ok(undecided)
}

fn wrong_entries(
    pipeline: &Pipeline,
    expected: Verdict,
) -> impl Iterator<Item = (Position, &Entry)> {
    let accepting = pipeline
        .accepting_entries()
        .filter(move |_| expected != Verdict::Accept);
    let refusing = pipeline
        .entries()
        .filter(move |(_, entry)| entry.refuses() && entry.verdict() != Some(expected));
    accepting.chain(refusing)
}

/// Whether other answers to the unknowns would give the packet this verdict.
fn can_get(
    sets: &mut PacketSets<'_>,
    pipeline: &Pipeline,
    point: &Point,
    verdict: Verdict,
) -> Budgeted<bool> {
    let packet = sets.singleton(point)?;
    let (accepted, rejected) = pipeline.verdicts(sets, packet)?;
    Ok(match verdict {
        Verdict::Accept => !accepted.is_empty(),
        Verdict::Reject => !rejected.is_empty(),
        Verdict::Drop => sets.diagrams.or(accepted, rejected)? != packet,
    })
}

pub(super) fn note(kind: FindingKind, test: &Arc<Test>, why: &str) -> DraftFinding {
    let message = format!("test {} {why}", quoted(&test.origin.title(&test.name)));
    DraftFinding::new(kind, Topic::Test(test.clone()), message)
}
