//! Proves the `[[...test]]` tables, or finds a packet for which one fails.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::published::judge_among_containers;
use super::report::{Note, Report, Subject, named};
use super::{Allowance, Class, FindingKind};
use crate::analysis::route::{Entry, Matcher, Place, Route};
use crate::analysis::sets::{Budgeted, Field, Levels, OverBudget, Point, Set, Space};
use crate::error::quoted;
use crate::model::Match;
use crate::resolve::Test;
use crate::{State, Verdict};

pub(super) fn prove(
    space: &mut Space<'_>,
    allowance: &mut Allowance,
    class: &Class<'_>,
    routes: Budgeted<&[Route]>,
    report: &mut Report<'_>,
) {
    let mark = space.sets.mark();
    let mut proved: FxHashMap<*const Test, Option<Note>> = FxHashMap::default();
    let resolved = report.resolved;

    let judge = if class.rules.has_containers() {
        judge_among_containers
    } else {
        judge
    };

    for id in &class.ids {
        for test in &resolved.firewalls[*id].tests {
            let note = proved.entry(Arc::as_ptr(test)).or_insert_with(|| {
                let outcome = allowance.spend(space, |space| judge(space, routes?, test));
                space.tidy(mark);
                let why = "cannot be proved within the analysis's budget; make it narrower";
                outcome.unwrap_or_else(|_| Some(note(FindingKind::TestUndecided, test, why)))
            });
            note.iter().for_each(|note| report.add(&[id], note));
        }
    }
}

/// The packets that a test describes, and the fields that it names. Unless it says otherwise, they
/// are new connections and have nothing to do with the loopback.
pub(super) fn described(space: &mut Space<'_>, test: &Test) -> Budgeted<(Set, Levels)> {
    let mut matcher = Matcher::new(space, test.chain);
    let matched = matcher.all(&test.matches)?;
    let named = matcher.tested;
    let mut set = space.sets.and(matched, space.packets)?;

    if !test
        .matches
        .iter()
        .any(|condition| matches!(condition, Match::State(_)))
    {
        let new = space.states(|state| state == State::New)?;
        set = space.narrowed(set, &[new])?;
    }

    let wishes = [
        space.remote()?,
        space.loopback(Field::In)?,
        space.loopback(Field::Out)?,
    ];

    let is_remote = space.sets.meet(set, wishes[0])?;
    Ok((
        space.narrowed(
            set,
            if is_remote {
                &wishes[..1]
            } else {
                &wishes[1..]
            },
        )?,
        named,
    ))
}

pub(super) fn judge(
    space: &mut Space<'_>,
    routes: &[Route],
    test: &Arc<Test>,
) -> Budgeted<Option<Note>> {
    let route = routes
        .iter()
        .find(|route| route.hook == test.chain)
        .ok_or(OverBudget)?;

    let (packets, named_fields) = described(space, test)?;
    if packets.is_empty() {
        return Ok(Some(note(
            FindingKind::Unmatchable,
            test,
            "describes no packet, so it proves nothing",
        )));
    }

    let plain = space.plain(route.hook, route.tested.without(named_fields))?;
    let plain = space.narrowed(packets, &[plain])?;
    let present = space.at_present()?;
    let mut undecided = None;

    // The present comes first: what happens after an expiry is only a warning.
    for time in [present, Set::ALL] {
        for (place, entry) in wrong_entries(route, test.expect) {
            // A rule that refuses odd flags does not fail a test. One that accepts them does.
            let region = if entry.refuses() { plain } else { packets };
            let region = space.sets.and(region, entry.set)?;
            let region = space.sets.and(region, time)?;

            let search = if entry.refuses() {
                Route::reach
            } else {
                Route::pass
            };

            let Some(point) = search(route, space, place, region)?.found() else {
                continue;
            };

            let example = space.packet(&point, route.hook, route.tested.union(named_fields));
            let expected = test.expect;
            let rule = named(&entry.rule);
            let verdict = entry.verdict().unwrap_or(Verdict::Accept);

            let (kind, why) = if time != present {
                let why = format!("will fail at {}: then {rule} says {verdict}", example.time);
                (FindingKind::TestExpires, why)
            } else if can_get(space, route, &point, expected)? {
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
            let note = Note {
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
            || route
                .entries()
                .all(|(_, entry)| entry.rule.expires.is_none())
        {
            break;
        }
    }

    Ok(undecided)
}

fn wrong_entries(route: &Route, expected: Verdict) -> impl Iterator<Item = (Place, &Entry)> {
    let accepting = route
        .accepting()
        .filter(move |_| expected != Verdict::Accept);
    let refusing = route
        .entries()
        .filter(move |(_, entry)| entry.refuses() && entry.verdict() != Some(expected));
    accepting.chain(refusing)
}

/// Whether other answers to the unknowns would give the packet this verdict.
fn can_get(
    space: &mut Space<'_>,
    route: &Route,
    point: &Point,
    verdict: Verdict,
) -> Budgeted<bool> {
    let packet = space.only(point)?;
    let (accepted, rejected) = route.verdicts(space, packet)?;
    Ok(match verdict {
        Verdict::Accept => !accepted.is_empty(),
        Verdict::Reject => !rejected.is_empty(),
        Verdict::Drop => space.sets.or(accepted, rejected)? != packet,
    })
}

pub(super) fn note(kind: FindingKind, test: &Arc<Test>, why: &str) -> Note {
    let message = format!("test {} {why}", quoted(&test.origin.title(&test.name)));
    Note::new(kind, Subject::Test(test.clone()), message)
}
