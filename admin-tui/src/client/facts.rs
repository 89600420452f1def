//! A host's facts in words, the same in `firewall show` and in the terminal UI.

use protocol::facts::{Bridge, ConntrackUse, Facts, Interface, Listener, OtherFirewall, Published};

use super::wording::{counted, short_list};

/// Headings, each with its lines. Those without any are left out.
pub(crate) fn sections(facts: &Facts) -> Vec<(&'static str, Vec<String>)> {
    let mut left_out = Vec::new();
    if facts.left_out > 0 {
        left_out.push(format!("{} had no room", counted(facts.left_out, "item")));
    }

    let sections = [
        (
            "Interfaces",
            facts.interfaces.iter().map(interface).collect(),
        ),
        ("Bridges", facts.bridges.iter().map(bridge).collect()),
        ("Listening", facts.listening.iter().map(listener).collect()),
        ("SSH", ssh(facts)),
        (
            "Published ports",
            facts.published.iter().map(published).collect(),
        ),
        (
            "Other firewalls",
            facts.firewalls.iter().flat_map(other_firewall).collect(),
        ),
        ("System", system(facts)),
        ("Left out", left_out),
    ];

    sections
        .into_iter()
        .filter(|(_, lines): &(_, Vec<String>)| !lines.is_empty())
        .collect()
}

fn interface(interface: &Interface) -> String {
    let mut parts = vec![interface.name.clone()];
    parts.extend(interface.addresses.iter().map(ToString::to_string));
    if !interface.up {
        parts.push("(down)".to_owned());
    }
    parts.join("  ")
}

fn ssh(facts: &Facts) -> Vec<String> {
    let mut lines = Vec::new();
    if !facts.ssh.ports.is_empty() {
        lines.push(format!("sshd on port {}", short_list(&facts.ssh.ports)));
    }
    for session in &facts.ssh.sessions {
        lines.push(format!("session from {} to {}", session.from, session.to));
    }
    lines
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

fn listener(listener: &Listener) -> String {
    let Listener {
        service,
        address,
        unit,
        user,
    } = listener;
    let owner = unit.clone().unwrap_or_else(|| format!("user {user}"));

    format!("{service:9}  {:15}  {owner}", address.to_string())
}

fn published(port: &Published) -> String {
    let Published {
        service,
        address,
        to,
        bridge,
        ..
    } = port;
    let at = address
        .map(|address| format!(" at {address}"))
        .unwrap_or_default();

    format!("{service}{at} to {to} on {bridge}")
}

fn other_firewall(other: &OtherFirewall) -> Vec<String> {
    let remark = if other.unread {
        " (its rules cannot be read)"
    } else if other.container_engine {
        " (guards its containers)"
    } else {
        ""
    };

    let mut lines = vec![format!("{}{remark}", other.name)];
    for refusals in &other.refuses {
        let extents = [
            (&refusals.always, ""),
            (&refusals.mostly, " for some peers or interfaces"),
        ];

        for (services, extent) in extents {
            if !services.is_empty() {
                let services = short_list(services);
                lines.push(format!("  {}: refuses {services}{extent}", refusals.chain));
            }
        }
    }

    lines
}

fn system(facts: &Facts) -> Vec<String> {
    let nft = facts.nft.as_deref().unwrap_or("unknown");
    let mut lines = vec![format!("Linux {}, nft {nft}", facts.kernel)];

    if let Some(ConntrackUse { percent, max }) = facts.conntrack {
        lines.push(match percent {
            0 => format!("connection tracking is under 10% full, of {max}"),
            _ => format!("connection tracking is {percent}% full, of {max}"),
        });
    }
    if facts.forwards {
        lines.push("it forwards packets".to_owned());
    }
    if !facts.smc_ports.is_empty() {
        let ports = short_list(&facts.smc_ports);
        lines.push(format!("an SMC has udp/{ports}, which stays open to all"));
    }

    lines
}
