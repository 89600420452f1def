//! Proves a test on a host that runs containers.
//!
//! A packet for one of the host's ports passes the chain `input` if a program on the host has that
//! port, and `forward` if a container publishes it. Unless the test says which it means, both ways
//! are judged.

use std::sync::Arc;

use super::proof::{judge, note, test_packets};
use crate::analysis::check::FindingKind;
use crate::analysis::check::report::DraftFinding;
use crate::analysis::pipeline::Pipeline;
use crate::analysis::sets::{Budgeted, OverBudget, PacketSets};
use crate::model::containers::{any_bridge, is_translated};
use crate::model::{Match, Property};
use crate::resolve::Test;
use crate::service::{Services, WITH_PORTS};
use crate::{Hook, Verdict};

const ADVICE: &str = "add `dnat = true` if it is of a published port, or else `dnat = false`";

/// As [`judge`], for a firewall that has `containers`.
pub(super) fn judge_with_containers(
    sets: &mut PacketSets<'_>,
    pipelines: &[Pipeline],
    test: &Arc<Test>,
) -> Budgeted<Option<DraftFinding>> {
    let translation = test.matches.iter().find_map(|each| match each {
        Match::Property(stated) if stated.property == Property::Dnat => Some(stated.holds(1)),
        _ => None,
    });

    match (test.chain, translation) {
        (Hook::Input | Hook::Forward, Some(true)) => judge(sets, pipelines, &as_published(test)),
        (Hook::Input, Some(false)) => judge(sets, pipelines, &Arc::new(from_outside(test))),
        (Hook::Input, None) => judge_both_ways(sets, pipelines, test),
        _ => judge(sets, pipelines, test),
    }
}

/// Judges a test for a program on the host and for a published port. A refusal must hold both ways.
/// An acceptance that holds only one way gets a warning.
fn judge_both_ways(
    sets: &mut PacketSets<'_>,
    pipelines: &[Pipeline],
    test: &Arc<Test>,
) -> Budgeted<Option<DraftFinding>> {
    let on_the_host = judge(sets, pipelines, &Arc::new(from_outside(test)))?;
    let fails_on_the_host = on_the_host
        .as_ref()
        .is_some_and(|note| note.kind != FindingKind::TestExpires);

    let forward = pipelines
        .iter()
        .find(|pipeline| pipeline.hook == Hook::Forward)
        .ok_or(OverBudget)?;

    let (packets, test_fields) = test_packets(sets, &as_published(test))?;
    let typical =
        sets.typical_properties(Hook::Forward, forward.used_fields.without(test_fields))?;
    let packets = sets.prefer(packets, &[typical])?;
    let parts = [packets, sets.non_loopback()?, sets.at_present()?];
    let packets = sets.diagrams.and_all(parts)?;

    if packets.is_empty() {
        return Ok(on_the_host);
    }

    let accepted = forward.verdicts(sets, packets)?.accepted;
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

/// Whether the test is limited to protocols that have ports, which a container could publish.
fn names_only_ports(test: &Test) -> bool {
    let with_ports = Services::protocols(&WITH_PORTS);

    test.matches.iter().any(|each| {
        matches!(each, Match::Service(services) if services.0.without(&with_ports.0).is_empty())
    })
}

/// The test without the containers' own packets, unless it names where its packets arrive.
fn from_outside(test: &Test) -> Test {
    let mut test = test.clone();
    let names_in = test.matches.iter().any(|each| matches!(each, Match::In(_)));
    if !names_in {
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

    let names_out = test
        .matches
        .iter()
        .any(|each| matches!(each, Match::Out(_)));
    if !names_out {
        test.matches.push(Match::Out(any_bridge()));
    }

    Arc::new(test)
}
