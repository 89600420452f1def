//! A host's facts in words, the same in `firewall show` and in the terminal UI.

use protocol::facts::{Bridge, ConntrackUse, Facts, Listener, OtherFirewall, Published};

use super::wording::{counted, short_list};

/// Headings, each with its lines. Those without any are left out.
pub(crate) fn sections(facts: &Facts) -> Vec<(&'static str, Vec<String>)> {
    let interfaces = facts.interfaces.iter().map(|interface| {
        let addresses = interface.addresses.iter().map(ToString::to_string);
        let down = (!interface.up).then(|| "(down)".to_owned());
        [interface.name.clone()]
            .into_iter()
            .chain(addresses)
            .chain(down)
            .collect::<Vec<_>>()
            .join("  ")
    });

    let sshd = (!facts.ssh.ports.is_empty())
        .then(|| format!("sshd on port {}", short_list(&facts.ssh.ports)));
    let sessions = facts
        .ssh
        .sessions
        .iter()
        .map(|one| format!("session from {} to {}", one.from, one.to));

    let left_out =
        (facts.left_out > 0).then(|| format!("{} had no room", counted(facts.left_out, "item")));

    let sections = [
        ("Interfaces", interfaces.collect()),
        ("Bridges", facts.bridges.iter().map(bridge).collect()),
        ("Listening", facts.listening.iter().map(listener).collect()),
        ("SSH", sshd.into_iter().chain(sessions).collect()),
        (
            "Published ports",
            facts.published.iter().map(published).collect(),
        ),
        (
            "Other firewalls",
            facts.firewalls.iter().flat_map(other_firewall).collect(),
        ),
        ("System", system(facts)),
        ("Left out", left_out.into_iter().collect()),
    ];

    sections
        .into_iter()
        .filter(|(_, lines): &(_, Vec<String>)| !lines.is_empty())
        .collect()
}

fn bridge(bridge: &Bridge) -> String {
    let containers = if bridge.containers {
        ", for containers"
    } else {
        ""
    };

    let filtered = if bridge.filtered {
        "; its frames pass the chain forward"
    } else {
        ""
    };

    let routed = if bridge.routed { ", routed" } else { "" };

    format!(
        "{}  {}{containers}{routed}{filtered}",
        bridge.name,
        counted(bridge.ports, "port")
    )
}

fn listener(
    Listener {
        service,
        address,
        unit,
        user,
    }: &Listener,
) -> String {
    let owner = unit.clone().unwrap_or_else(|| format!("user {user}"));

    format!("{service:9}  {:15}  {owner}", address.to_string())
}

fn published(
    Published {
        service,
        address,
        to,
        bridge,
        ..
    }: &Published,
) -> String {
    let at = address
        .map(|address| format!(" at {address}"))
        .unwrap_or_default();

    format!("{service}{at} to {to} on {bridge}")
}

fn other_firewall(other: &OtherFirewall) -> Vec<String> {
    let remark = match other {
        OtherFirewall { unread: true, .. } => " (its rules cannot be read)",
        OtherFirewall {
            container_engine: true,
            ..
        } => " (guards its containers)",
        _ => "",
    };

    let mut lines = vec![format!("{}{remark}", other.name)];
    for refusals in &other.refuses {
        let extents = [
            (&refusals.always, ""),
            (&refusals.mostly, " for some peers or interfaces"),
        ];

        for (services, extent) in extents
            .into_iter()
            .filter(|(services, _)| !services.is_empty())
        {
            lines.push(format!(
                "  {}: refuses {}{extent}",
                refusals.chain,
                short_list(services)
            ));
        }
    }

    lines
}

fn system(facts: &Facts) -> Vec<String> {
    let nft = facts.nft.as_deref().unwrap_or("unknown");
    let tracking = |ConntrackUse { percent, max }| match percent {
        0 => format!("connection tracking is under 10% full, of {max}"),
        _ => format!("connection tracking is {percent}% full, of {max}"),
    };

    let smc = format!(
        "an SMC has udp/{}, which stays open to all",
        short_list(&facts.smc_ports)
    );

    let lines = [
        Some(format!("Linux {}, nft {nft}", facts.kernel)),
        facts.conntrack.map(tracking),
        facts.forwards.then(|| "it forwards packets".to_owned()),
        (!facts.smc_ports.is_empty()).then_some(smc),
    ];

    lines.into_iter().flatten().collect()
}
