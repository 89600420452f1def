//! Proves one test, or finds a packet for which it fails.
//!
//! A test describes a set of packets and expects one verdict. For each entry that gives another
//! verdict, the pipeline is searched for a packet of the test that reaches it. If there is none,
//! the test holds for every packet. Otherwise that packet is the counterexample.

use std::sync::Arc;

use crate::analysis::check::FindingKind;
use crate::analysis::check::report::{DraftFinding, Topic, name_rule};
use crate::analysis::pipeline::{Entry, Matcher, Pipeline, Position, Verdicts};
use crate::analysis::sets::{Budgeted, Field, FieldSet, OverBudget, PacketSets, Point, Set, Value};
use crate::error::quoted;
use crate::model::Match;
use crate::resolve::Test;
use crate::{Packet, State, Verdict};

/// The packets that a test describes, and the fields that it names. Unless it says otherwise, they
/// are new connections and do not use the loopback.
pub(in crate::analysis::check) fn test_packets(
    sets: &mut PacketSets<'_>,
    test: &Test,
) -> Budgeted<(Set, FieldSet)> {
    let mut matcher = Matcher::new(sets, test.chain);
    let matched = matcher.all(&test.matches)?;
    let named = matcher.used_fields;
    let mut set = sets.diagrams.and(matched, sets.packets)?;

    let names_state = test
        .matches
        .iter()
        .any(|each| matches!(each, Match::State(_)));
    if !names_state {
        let new = sets.states(|state| state == State::New)?;
        set = sets.prefer(set, &[new])?;
    }

    let remote = sets.non_loopback()?;
    let loopback = [sets.loopback(Field::In)?, sets.loopback(Field::Out)?];
    let set = if sets.diagrams.intersects(set, remote)? {
        sets.prefer(set, &[remote])?
    } else {
        sets.prefer(set, &loopback)?
    };

    Ok((set, named))
}

/// Returns a finding unless the test holds for all its packets, now and after every expiry.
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

    let typical =
        sets.typical_properties(pipeline.hook, pipeline.used_fields.without(test_fields))?;
    let typical = sets.prefer(packets, &[typical])?;
    let present = sets.at_present()?;
    let shown_fields = pipeline.used_fields.union(test_fields);
    let mut undecided = None;

    // The present comes first: what happens after an expiry is only a warning.
    for time in [present, Set::ALL] {
        for (position, entry) in wrong_entries(pipeline, test.expect) {
            // A rule that refuses odd flags does not fail a test. One that accepts them does.
            let region = if entry.refuses() { typical } else { packets };
            let region = sets.diagrams.and(region, entry.set)?;
            let region = sets.diagrams.and(region, time)?;

            let search = if entry.refuses() {
                pipeline.reach(sets, position, region)?
            } else {
                pipeline.pass(sets, position, region)?
            };
            let Some(point) = search.found() else {
                continue;
            };

            let example = sets.packet(&point, pipeline.hook, shown_fields);
            let note = counterexample(sets, pipeline, test, entry, &point, example)?;
            if note.kind != FindingKind::TestUndecided {
                return Ok(Some(note));
            }

            undecided.get_or_insert(note);
        }

        if undecided.is_some() || !has_expiry(pipeline) {
            break;
        }
    }

    Ok(undecided)
}

fn has_expiry(pipeline: &Pipeline) -> bool {
    pipeline
        .entries()
        .any(|(_, entry)| entry.rule.expires.is_some())
}

/// The finding for a packet of the test that gets the wrong verdict from `entry`. The test fails,
/// or only may fail, or will fail after an expiry. `example` is `point` as it is shown.
fn counterexample(
    sets: &mut PacketSets<'_>,
    pipeline: &Pipeline,
    test: &Arc<Test>,
    entry: &Entry,
    point: &Point,
    example: Packet,
) -> Budgeted<DraftFinding> {
    let expected = test.expect;
    let rule = name_rule(&entry.rule);
    let verdict = entry.verdict().unwrap_or(Verdict::Accept);

    let (kind, why) = if point.get(Field::Time) != Value::ZERO {
        let why = format!("will fail at {}: then {rule} says {verdict}", example.time);
        (FindingKind::TestExpires, why)
    } else if can_get(sets, pipeline, point, expected)? {
        let why = format!(
            "cannot be proved: it expects {expected}, and run-time state may lead to {rule}, which says {verdict}"
        );
        (FindingKind::TestUndecided, why)
    } else {
        let why = format!("fails: it expects {expected}, but {rule} says {verdict}");
        (FindingKind::TestFailed, why)
    };

    Ok(DraftFinding {
        related: vec![entry.rule.clone()],
        example: Some(example),
        ..note(kind, test, &why)
    })
}

/// The entries that give another verdict than `expected`.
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

/// Whether some values of the unknowns give the packet this verdict.
fn can_get(
    sets: &mut PacketSets<'_>,
    pipeline: &Pipeline,
    point: &Point,
    verdict: Verdict,
) -> Budgeted<bool> {
    let packet = sets.singleton(point)?;
    let Verdicts { accepted, rejected } = pipeline.verdicts(sets, packet)?;
    Ok(match verdict {
        Verdict::Accept => !accepted.is_empty(),
        Verdict::Reject => !rejected.is_empty(),
        Verdict::Drop => sets.diagrams.or(accepted, rejected)? != packet,
    })
}

/// A finding about a test. `why` follows the test's name in the message.
pub(super) fn note(kind: FindingKind, test: &Arc<Test>, why: &str) -> DraftFinding {
    let message = format!("test {} {why}", quoted(&test.origin.title(&test.name)));
    DraftFinding::new(kind, Topic::Test(test.clone()), message)
}
