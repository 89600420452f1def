//! Sensitive ports that are open to the world.

use std::sync::Arc;

use super::report::{Note, Report, Subject, named};
use super::{Class, FindingKind, assertions};
use crate::analysis::route::{Matcher, Place, Route, View};
use crate::analysis::sets::{Budgeted, Field, Set, Space, Value};
use crate::analysis::words::{is_the_world, listed};
use crate::interface::Interfaces;
use crate::model::Match;
use crate::service::Services;
use crate::{Hook, Verdict};

/// For logging in, for files, and for data: few mean these for everyone.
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

pub(super) fn find(
    space: &mut Space<'_>,
    class: &Class<'_>,
    routes: &[Route],
    report: &mut Report<'_>,
) -> Budgeted<()> {
    let sensitive = Match::Service(Services::constant(&SENSITIVE.map(|(service, _)| service)));
    let mut told = Vec::new();
    for route in routes.iter().filter(|route| route.hook != Hook::Output) {
        let public = public(space, route)?;
        let mut last_view = None;
        let mut wanted = Set::NONE;
        for (place, entry) in route
            .accepting()
            .filter(|(_, entry)| !entry.is_housekeeping())
        {
            let view = route.stages[place.stage].views[entry.view];
            if last_view.replace(view) != Some(view) {
                wanted = seen_as(space, view, &sensitive)?;
                wanted = space.sets.and(wanted, public)?;
            }

            // On a router, a rule for one interface is most likely for the inner one.
            let is_routed = view == View::new(Hook::Forward);
            let any_interface = space
                .sets
                .within(Field::In.level(), [(Value::of(u128::MAX), None)])?;

            if told.contains(&Arc::as_ptr(&entry.rule))
                || is_routed && !space.sets.meet(entry.set, any_interface)?
            {
                continue;
            }

            let open = open_by(space, route, place, wanted)?;
            if open.is_empty() {
                continue;
            }

            if told.len() == MAX_FINDINGS {
                let message = "more rules than those listed open sensitive ports to the world";
                report.add(
                    &class.ids,
                    &Note::new(FindingKind::Exposed, Subject::Firewall, message.into()),
                );
                return Ok(());
            }

            told.push(Arc::as_ptr(&entry.rule));
            let mut notes: Vec<(Set, Option<Note>)> = Vec::new();
            for id in &class.ids {
                let unmeant = unmeant(space, open, route.hook, &report.resolved.firewalls[*id])?;
                if notes.last().is_none_or(|(known, _)| *known != unmeant) {
                    notes.push((unmeant, note(space, route, place, unmeant)?));
                }

                notes
                    .last()
                    .into_iter()
                    .flat_map(|(_, note)| note)
                    .for_each(|note| report.add(&[id], note));
            }
        }
    }

    Ok(())
}

fn public(space: &mut Space<'_>, route: &Route) -> Budgeted<Set> {
    let inner = Interfaces::new(INNER_INTERFACES.map(String::from).into());
    let inner = [
        space.interfaces(Field::In, &inner)?,
        space.networks(Field::From, &PRIVATE)?,
    ];

    let inner = space.sets.or_all(&inner)?;
    let usual = [space.connections()?, space.plain(route.hook, route.tested)?];
    let usual = space.sets.and_all(usual)?;
    space.sets.minus(usual, inner)
}

fn seen_as(space: &mut Space<'_>, view: View, service: &Match) -> Budgeted<Set> {
    let mut matcher = Matcher::new(space, view.chain);
    matcher.view = view;
    matcher.all(std::slice::from_ref(service))
}

/// What the entry lets in of `region`, if that is from the world. Each test is cheaper than the next.
fn open_by(space: &mut Space<'_>, route: &Route, place: Place, region: Set) -> Budgeted<Set> {
    let mut open = space.sets.and(region, route.entry(place).set)?;
    if !is_from_the_world(space, open)? {
        return Ok(Set::NONE);
    }

    open = route.stages[place.stage].won(space, place.entry, open)?;

    if route
        .stages
        .iter()
        .filter(|stage| stage.can_refuse())
        .count()
        > 1
    {
        open = route.verdicts(space, open)?.0;
    }

    Ok(if is_from_the_world(space, open)? {
        open
    } else {
        Set::NONE
    })
}

fn is_from_the_world(space: &mut Space<'_>, set: Set) -> Budgeted<bool> {
    Ok(!set.is_empty() && is_the_world(&space.side(set, Field::From)?))
}

/// A test that expects traffic to be accepted says that it is meant.
fn unmeant(
    space: &mut Space<'_>,
    mut open: Set,
    hook: Hook,
    firewall: &crate::Firewall,
) -> Budgeted<Set> {
    for test in firewall
        .tests
        .iter()
        .filter(|test| test.chain == hook && test.expect == Verdict::Accept)
    {
        let (meant, _) = assertions::described(space, test)?;
        open = space.sets.minus(open, meant)?;
    }

    Ok(open)
}

fn note(space: &mut Space<'_>, route: &Route, place: Place, open: Set) -> Budgeted<Option<Note>> {
    let entry = route.entry(place);
    let view = route.stages[place.stage].views[entry.view];
    let mut names = Vec::new();
    let mut example = None;

    for (service, name) in SENSITIVE {
        let port = seen_as(space, view, &Match::Service(Services::constant(&[service])))?;
        let open = space.sets.and(open, port)?;
        if is_from_the_world(space, open)? {
            names.push(format!("{service} ({name})"));
            example = example.or_else(|| space.pick(open));
        }
    }

    let verb = if space.sets.reaches(open, Field::FIRST_UNKNOWN) {
        "may open"
    } else {
        "opens"
    };

    let message = format!(
        "{} {verb} {} to the world",
        named(&entry.rule),
        listed(names)
    );

    Ok(example.map(|point| Note {
        example: Some(space.packet(&point, route.hook, route.tested)),
        ..Note::new(
            FindingKind::Exposed,
            Subject::Rule(entry.rule.clone()),
            message,
        )
    }))
}
