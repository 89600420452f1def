//! Tests of a host that runs containers. A packet for one of its ports meets the chain `input` if
//! a program on the host has that port, and `forward` if a container publishes it.

use std::sync::Arc;

use super::FindingKind;
use super::assertions::{described, judge, note};
use super::report::Note;
use crate::analysis::route::Route;
use crate::analysis::sets::{Budgeted, OverBudget, Space};
use crate::model::containers::{any_bridge, is_translated};
use crate::model::{Match, Property};
use crate::resolve::Test;
use crate::service::{Services, WITH_PORTS};
use crate::{Hook, Verdict};

const ADVICE: &str = "add `dnat = true` if it is of a published port, or else `dnat = false`";

pub(super) fn judge_among_containers(
    space: &mut Space<'_>,
    routes: &[Route],
    test: &Arc<Test>,
) -> Budgeted<Option<Note>> {
    let translation = test.matches.iter().find_map(|condition| match condition {
        Match::Property(stated) if stated.property == Property::Dnat => Some(stated.holds(1)),
        _ => None,
    });

    match (test.chain, translation) {
        (Hook::Input | Hook::Forward, Some(true)) => judge(space, routes, &as_published(test)),
        (Hook::Input, Some(false)) => judge(space, routes, &Arc::new(from_outside(test))),
        (Hook::Input, None) => judge_both_ways(space, routes, test),
        _ => judge(space, routes, test),
    }
}

/// A refusal must hold both ways. An acceptance that holds only one way gets a warning.
fn judge_both_ways(
    space: &mut Space<'_>,
    routes: &[Route],
    test: &Arc<Test>,
) -> Budgeted<Option<Note>> {
    let on_the_host = judge(space, routes, &Arc::new(from_outside(test)))?;
    let fails_on_the_host = on_the_host
        .as_ref()
        .is_some_and(|note| note.kind != FindingKind::TestExpires);

    let forward = routes
        .iter()
        .find(|route| route.hook == Hook::Forward)
        .ok_or(OverBudget)?;

    let (packets, named_fields) = described(space, &as_published(test))?;
    let plain = space.plain(Hook::Forward, forward.tested.without(named_fields))?;
    let packets = space.narrowed(packets, &[plain])?;
    let conditions = [packets, space.remote()?, space.at_present()?];
    let packets = space.sets.and_all(conditions)?;

    if packets.is_empty() {
        return Ok(on_the_host);
    }

    let (accepted, _) = forward.verdicts(space, packets)?;
    let (kind, why) = match (test.expect, fails_on_the_host) {
        (Verdict::Accept, false) if accepted != packets => (
            FindingKind::Published,
            "holds for a program on the host, but not for a port that a container publishes",
        ),
        (Verdict::Accept, true) if accepted == packets && names_only_ports(test) => (
            FindingKind::Published,
            "holds only if a container publishes the port",
        ),
        (Verdict::Drop | Verdict::Reject, false) if !accepted.is_empty() => (
            FindingKind::TestUndecided,
            "cannot be proved: the port is open if a container publishes it",
        ),
        _ => return Ok(on_the_host),
    };

    Ok(Some(note(kind, test, &format!("{why}; {ADVICE}"))))
}

fn names_only_ports(test: &Test) -> bool {
    let with_ports = Services::protocols(&WITH_PORTS);

    test.matches.iter().any(|condition| {
        matches!(condition, Match::Service(services) if services.0.without(&with_ports.0).is_empty())
    })
}

/// The test without the containers' own packets, unless it names where its packets arrive.
fn from_outside(test: &Test) -> Test {
    let mut test = test.clone();
    if !test
        .matches
        .iter()
        .any(|condition| matches!(condition, Match::In(_)))
    {
        test.matches
            .push(Match::Not(Box::new(Match::In(any_bridge()))));
    }

    test
}

/// The test's packets as they are forwarded to a container.
fn as_published(test: &Test) -> Arc<Test> {
    let mut test = from_outside(test);
    test.chain = Hook::Forward;
    test.matches.push(is_translated());
    test.matches
        .push(Match::Service(Services::protocols(&WITH_PORTS)));

    if !test
        .matches
        .iter()
        .any(|condition| matches!(condition, Match::Out(_)))
    {
        test.matches.push(Match::Out(any_bridge()));
    }

    Arc::new(test)
}
