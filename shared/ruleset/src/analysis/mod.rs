//! Exact reasoning over sets of packets.

mod change;
mod finding;
mod objects;
mod title;

use std::collections::BTreeSet;

use ipnet::IpNet;
use jiff::Timestamp;

use crate::service::TCP;
use crate::{Config, Hook, Lists, Packet, Resolved, RuleSet, Tracer, Verdict};
pub use change::{Change, ChangeKind};
pub use finding::{Finding, FindingKind, Severity};
pub use title::group_title;

/// Everything that is wrong with a configuration, errors first.
pub fn check(config: &Config, resolved: &Resolved, _now: Timestamp) -> Vec<Finding> {
    objects::findings(config, resolved)
}

/// What changes when `new` takes the place of `old`. A host without rules accepts everything.
pub fn diff(old: Option<&RuleSet>, new: &RuleSet, _lists: &Lists, _now: Timestamp) -> Vec<Change> {
    let differs = Change::new(ChangeKind::Undecided, "the rules differ");
    if old == Some(new) { Vec::new() } else { vec![differs] }
}

/// The titles of the written rules and block lists that would refuse SSH from `sources`.
pub fn overridden_by_failsafe(
    rules: &RuleSet,
    lists: &Lists,
    sources: &[IpNet],
    port: u16,
    now: Timestamp,
) -> Vec<String> {
    let Ok(tracer) = Tracer::new(rules, lists) else { return Vec::new() };
    let packets =
        sources.iter().map(|net| Packet::new(Hook::Input, net.addr(), net.addr(), TCP, port, now));
    let endings = packets.flat_map(|packet| tracer.trace(&packet).endings);
    let refusing =
        endings.filter(|(verdict, step)| *verdict != Verdict::Accept && step.rule != "default");
    refusing
        .map(|(_, step)| step.origin.title(&step.rule))
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}
