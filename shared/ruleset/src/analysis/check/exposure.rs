//! Finds sensitive ports that are open to the world.
//!
//! For each accepting rule, it takes the new connections from public addresses to a sensitive port,
//! as the rule sees the port after any DNAT. It removes those that earlier rules take, and those
//! that a test expects to be accepted. The rule is reported if the sources that remain are still a
//! large part of the internet.

use std::sync::Arc;

use super::report::{DraftFinding, Report, Topic, name_rule};
use super::{FindingKind, HostClass, assertions};
use crate::analysis::describe::{is_most_of_internet, short_list};
use crate::analysis::pipeline::{Matcher, NatView, Pipeline, Position};
use crate::analysis::sets::{Budgeted, Field, PacketSets, Set, Value};
use crate::interface::Interfaces;
use crate::model::Match;
use crate::service::Services;
use crate::{Hook, Verdict};

/// Services for logging in, for files and for data, which are seldom meant to be public.
#[rustfmt::skip]
const SENSITIVE: [(&str, &str); 24] = [
    ("tcp/22", "SSH"), ("tcp/23", "Telnet"), ("tcp/111", "RPC"), ("tcp/135", "MS RPC"),
    ("tcp/139", "NetBIOS"), ("tcp/389", "LDAP"), ("tcp/445", "SMB"), ("tcp/1433", "SQL Server"),
    ("tcp/1521", "Oracle"), ("tcp/2049", "NFS"), ("tcp/2375-2376", "Docker"),
    ("tcp/2379-2380", "etcd"), ("tcp/3306", "MySQL"), ("tcp/3389", "RDP"),
    ("tcp/5432", "PostgreSQL"), ("tcp/5900", "VNC"), ("tcp/5985-5986", "WinRM"),
    ("tcp/6379", "Redis"), ("tcp/9200", "Elasticsearch"), ("tcp/10250", "kubelet"),
    ("tcp/11211", "memcached"), ("tcp/27017", "MongoDB"), ("udp/161", "SNMP"),
    ("udp/11211", "memcached"),
];

/// The usual names of tunnels, bridges and containers' links, which do not face the world.
const INNER_INTERFACES: [&str; 11] = [
    "br*",
    "cni*",
    "docker*",
    "lan*",
    "podman*",
    "tailscale*",
    "tap*",
    "tun*",
    "veth*",
    "virbr*",
    "wg*",
];

/// The networks that are not routed on the internet.
pub(super) const PRIVATE: [&str; 9] = [
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "::1",
    "fc00::/7",
    "fe80::/10",
];

/// The search stops at this many rules of one firewall.
const MAX_FINDINGS: usize = 25;

/// Reports each rule of the class that exposes a sensitive port.
pub(super) fn find(
    sets: &mut PacketSets<'_>,
    class: &HostClass<'_>,
    pipelines: &[Pipeline],
    report: &mut Report<'_>,
) -> Budgeted<()> {
    let sensitive = Match::Service(Services::constant(&SENSITIVE.map(|(service, _)| service)));
    let mut reported = Vec::new();
    for pipeline in pipelines
        .iter()
        .filter(|pipeline| pipeline.hook != Hook::Output)
    {
        let public_connections = public_connections(sets, pipeline)?;
        let mut last_view = None;
        let mut wanted = Set::NONE;
        for (position, entry) in pipeline.accepting_entries() {
            if entry.is_builtin_step() {
                continue;
            }

            let view = pipeline.stages[position.stage].views[entry.view];
            if last_view.replace(view) != Some(view) {
                wanted = seen_as(sets, view, &sensitive)?;
                wanted = sets.diagrams.and(wanted, public_connections)?;
            }

            // On a router, a rule for one interface is most likely for the inner one.
            let is_routed = view == NatView::new(Hook::Forward);
            let any_interface = sets
                .diagrams
                .within(Field::In.level(), [(Value::of(u128::MAX), None)])?;

            if reported.contains(&Arc::as_ptr(&entry.rule))
                || is_routed && !sets.diagrams.intersects(entry.set, any_interface)?
            {
                continue;
            }

            let open = opened_by(sets, pipeline, position, wanted)?;
            if open.is_empty() {
                continue;
            }

            if reported.len() == MAX_FINDINGS {
                let message = "more rules than those listed open sensitive ports to the world";
                report.add(
                    &class.ids,
                    &DraftFinding::new(FindingKind::Exposed, Topic::Firewall, message.into()),
                );
                return Ok(());
            }

            reported.push(Arc::as_ptr(&entry.rule));
            report_for_hosts(sets, class, pipeline, position, open, report)?;
        }
    }

    Ok(())
}

/// Reports an entry for each host whose tests do not account for the packets `open`.
fn report_for_hosts(
    sets: &mut PacketSets<'_>,
    class: &HostClass<'_>,
    pipeline: &Pipeline,
    position: Position,
    open: Set,
    report: &mut Report<'_>,
) -> Budgeted<()> {
    // Hosts in a row mostly have the same tests, and then the same finding.
    let mut last_set = None;
    let mut finding = None;

    for id in &class.ids {
        let firewall = &report.resolved.firewalls[*id];
        let unintended = unintended(sets, open, pipeline.hook, firewall)?;
        if last_set != Some(unintended) {
            last_set = Some(unintended);
            finding = note(sets, pipeline, position, unintended)?;
        }

        if let Some(finding) = &finding {
            report.add(&[id], finding);
        }
    }

    Ok(())
}

/// The typical new connections that come from neither a private address nor an inner interface.
fn public_connections(sets: &mut PacketSets<'_>, pipeline: &Pipeline) -> Budgeted<Set> {
    let inner = Interfaces::new(INNER_INTERFACES.map(String::from).into());
    let inner = [
        sets.interfaces(Field::In, &inner)?,
        sets.networks(Field::From, &PRIVATE)?,
    ];

    let inner = sets.diagrams.or_all(&inner)?;
    let typical = [
        sets.new_connections()?,
        sets.typical_properties(pipeline.hook, pipeline.used_fields)?,
    ];
    let typical = sets.diagrams.and_all(typical)?;
    sets.diagrams.minus(typical, inner)
}

/// The arriving packets that match `service` after the translations of `view`.
fn seen_as(sets: &mut PacketSets<'_>, view: NatView, service: &Match) -> Budgeted<Set> {
    let mut matcher = Matcher::new(sets, view.chain);
    matcher.view = view;
    matcher.all(std::slice::from_ref(service))
}

/// The packets of `region` that the entry lets in, or none unless they come from much of the
/// internet. The cheaper checks come first.
fn opened_by(
    sets: &mut PacketSets<'_>,
    pipeline: &Pipeline,
    position: Position,
    region: Set,
) -> Budgeted<Set> {
    let mut open = sets.diagrams.and(region, pipeline.entry(position).set)?;
    if !is_from_internet(sets, open)? {
        return Ok(Set::NONE);
    }

    open = pipeline.stages[position.stage].first_matches(sets, position.entry, open)?;

    let filters = pipeline.stages.iter().filter(|stage| stage.can_refuse());
    if filters.count() > 1 {
        open = pipeline.verdicts(sets, open)?.accepted;
    }

    Ok(if is_from_internet(sets, open)? {
        open
    } else {
        Set::NONE
    })
}

fn is_from_internet(sets: &mut PacketSets<'_>, set: Set) -> Budgeted<bool> {
    Ok(!set.is_empty() && is_most_of_internet(&sets.addresses_in(set, Field::From)?))
}

/// The packets of `open` that no test of the firewall expects to be accepted. Such a test says that
/// a port is meant to be open.
fn unintended(
    sets: &mut PacketSets<'_>,
    mut open: Set,
    hook: Hook,
    firewall: &crate::Firewall,
) -> Budgeted<Set> {
    for test in &firewall.tests {
        if test.chain == hook && test.expect == Verdict::Accept {
            let (intended, _) = assertions::test_packets(sets, test)?;
            open = sets.diagrams.minus(open, intended)?;
        }
    }

    Ok(open)
}

/// The finding for an entry, if `open` still exposes some sensitive service.
fn note(
    sets: &mut PacketSets<'_>,
    pipeline: &Pipeline,
    position: Position,
    open: Set,
) -> Budgeted<Option<DraftFinding>> {
    let entry = pipeline.entry(position);
    let view = pipeline.stages[position.stage].views[entry.view];
    let mut names = Vec::new();
    let mut example = None;

    for (service, name) in SENSITIVE {
        let port = seen_as(sets, view, &Match::Service(Services::constant(&[service])))?;
        let open = sets.diagrams.and(open, port)?;
        if is_from_internet(sets, open)? {
            names.push(format!("{service} ({name})"));
            example = example.or_else(|| sets.pick(open));
        }
    }

    let verb = if sets.diagrams.splits_at_or_after(open, Field::FIRST_UNKNOWN) {
        "may open"
    } else {
        "opens"
    };

    let message = format!(
        "{} {verb} {} to the world",
        name_rule(&entry.rule),
        short_list(names)
    );

    Ok(example.map(|point| DraftFinding {
        example: Some(sets.packet(&point, pipeline.hook, pipeline.used_fields)),
        ..DraftFinding::new(
            FindingKind::Exposed,
            Topic::Rule(entry.rule.clone()),
            message,
        )
    }))
}
