//! What other programs' rules do to each port.
//!
//! Rules treat alike all the ports between two that they name, so one probe speaks for each range.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use protocol::facts::{OtherFirewall, Published, Refusals};
use ruleset::{Hook, State, service_name};

use super::{ForeignTables, Probe, Tool, xtables};
use crate::netlink::links::Link;
use crate::netlink::rules::Expression;
use crate::netlink::sockets::{TCP, UDP};
use crate::network::Network;

/// The most ranges of ports times rules for which a summary is made.
const MAX_WORK: usize = 1_000_000;

/// The most of the host's addresses that are probed.
const MAX_ADDRESSES: usize = 8;

/// Addresses for documentation, which stand for a peer that no rule names.
const UNNAMED_PEER_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 213);
const UNNAMED_PEER_V6: Ipv6Addr = Ipv6Addr::new(0x3fff, 0xabc, 0, 0, 0, 0, 0, 0x213);

/// One of the host's addresses, with its interface.
type LocalAddress<'a> = (&'a Link, IpAddr);

impl ForeignTables {
    pub(crate) fn firewalls(&self, network: &Network, forwards: bool) -> Vec<OtherFirewall> {
        let ranges = self.port_ranges();
        let locals: Vec<LocalAddress<'_>> =
            network.external_addresses().take(MAX_ADDRESSES).collect();
        let chains = [Hook::Input, Hook::Output]
            .into_iter()
            .chain(forwards.then_some(Hook::Forward));

        let describe = |tool: Tool| {
            let is_partial = tool
                .chains
                .iter()
                .any(|&place| self.chains[place].is_partial);

            let ranges = ranges.as_deref().filter(|_| !is_partial);
            let refusals = |chain| self.refusals(&tool, chain, &locals, ranges?);

            OtherFirewall {
                container_engine: tool.is_container_engine(),
                unread: ranges.is_none(),
                refuses: chains.clone().filter_map(refusals).collect(),
                name: tool.name,
            }
        };

        let mut firewalls: Vec<OtherFirewall> = self.tools().into_iter().map(describe).collect();

        if self.legacy.contains("filter") {
            let name = "iptables-legacy".to_owned();
            firewalls.push(OtherFirewall {
                name,
                unread: true,
                ..OtherFirewall::default()
            });
        }

        firewalls
    }

    /// The ports that a DNAT leads to a guest on one of the host's bridges.
    pub(crate) fn published(&self, network: &Network) -> Vec<Published> {
        let locals: Vec<LocalAddress<'_>> =
            network.external_addresses().take(MAX_ADDRESSES).collect();
        let mut published = BTreeSet::new();
        for (protocol, (port, _)) in services(&self.port_ranges().unwrap_or_default()) {
            let target = |local: &LocalAddress<'_>| {
                self.destination(&probe(Hook::Input, *local, protocol, port, true))
            };

            for local @ (_, address) in &locals {
                let Some(to) = target(local) else { continue };
                let Some(bridge) = network.bridge_to(to.ip()) else {
                    continue;
                };

                let mut alike = locals
                    .iter()
                    .filter(|(_, other)| other.is_ipv4() == address.is_ipv4());
                let is_on_all = alike.all(|other| target(other) == Some(to));

                published.insert(Published {
                    service: service_name(protocol, port),
                    address: (!is_on_all).then_some(*address),
                    to,
                    bridge: bridge.name.clone(),
                    proxies: Vec::new(),
                });
            }
        }

        published.into_iter().collect()
    }

    /// None if the tool refuses nothing in that chain.
    fn refusals(
        &self,
        tool: &Tool,
        chain: Hook,
        locals: &[LocalAddress<'_>],
        ranges: &[(u16, u16)],
    ) -> Option<Refusals> {
        let mut always = Vec::new();
        let mut mostly = Vec::new();
        for service @ (protocol, (port, _)) in services(ranges) {
            let is_dropped = |local: &LocalAddress<'_>, from_a_stranger| {
                let probe = probe(chain, *local, protocol, port, from_a_stranger);
                // A port that is led elsewhere never meets the chain.
                self.outcomes_of(tool.chains.iter().copied(), &probe)
                    .any(|one| one.is_dropped())
                    && self.destination(&probe).is_none()
            };

            if locals.iter().any(|local| is_dropped(local, true)) {
                let is_for_all = locals.iter().all(|local| is_dropped(local, false));
                if is_for_all { &mut always } else { &mut mostly }.push(service);
            }
        }

        let refuses_some = !always.is_empty() || !mostly.is_empty();
        refuses_some.then(|| Refusals {
            chain,
            always: names(always),
            mostly: names(mostly),
        })
    }

    /// All ports, split wherever a rule may tell two apart. None if there is too much to probe.
    fn port_ranges(&self) -> Option<Vec<(u16, u16)>> {
        let mut firsts = BTreeSet::from([0]);
        for port in self.expressions().flat_map(named_ports) {
            firsts.insert(port);
            firsts.extend(port.checked_add(1));
        }

        let rules: usize = self.chains.iter().map(|chain| chain.rules.len()).sum();
        let lasts = firsts.iter().skip(1).map(|next| next - 1).chain([u16::MAX]);
        (firsts.len() * rules <= MAX_WORK).then(|| firsts.iter().copied().zip(lasts).collect())
    }
}

/// Every constant of two bytes may be a port.
fn named_ports(expression: &Expression) -> Vec<u16> {
    let port = |bytes: &Vec<u8>| bytes.as_slice().try_into().ok().map(u16::from_be_bytes);

    match expression {
        Expression::Compare { value, .. } => port(value).into_iter().collect(),
        Expression::Range { first, last, .. } => {
            [first, last].into_iter().filter_map(port).collect()
        }
        Expression::Lookup {
            elements: Some(elements),
            ..
        } => elements
            .iter()
            .filter_map(|element| port(&element.key))
            .collect(),
        Expression::Match { name, info, .. } => xtables::ports(name, info),
        _ => Vec::new(),
    }
}

fn services(ranges: &[(u16, u16)]) -> Vec<(u8, (u16, u16))> {
    let of_protocol = |protocol| ranges.iter().map(move |range| (protocol, *range));

    [TCP, UDP].into_iter().flat_map(of_protocol).collect()
}

/// A new connection through `doorway`, whose far ends are a stranger's or else unknown.
fn probe(
    chain: Hook,
    local: LocalAddress<'_>,
    protocol: u8,
    port: u16,
    stranger: bool,
) -> Probe<'_> {
    let (link, own) = local;
    let peer = stranger.then_some(if own.is_ipv4() {
        UNNAMED_PEER_V4.into()
    } else {
        UNNAMED_PEER_V6.into()
    });

    Probe {
        chain,
        is_ipv4: own.is_ipv4(),
        protocol,
        from: if chain == Hook::Output {
            Some(own)
        } else {
            peer
        },
        to: if chain == Hook::Input {
            Some(own)
        } else {
            peer
        },
        source_port: Probe::SOME_PORT,
        port,
        arrives_on: Some(link),
        leaves_by: Some(link).filter(|_| chain != Hook::Forward || stranger),
        state: State::New,
    }
}

/// As rules write them, with neighbouring ranges joined.
fn names(mut services: Vec<(u8, (u16, u16))>) -> Vec<String> {
    services.dedup_by(
        |(protocol, (first, last)), (kept_protocol, (_, kept_last))| {
            let follows = protocol == kept_protocol && kept_last.checked_add(1) == Some(*first);
            if follows {
                *kept_last = *last;
            }
            follows
        },
    );

    let name = |(protocol, (first, last)): (u8, (u16, u16))| {
        let protocol = if protocol == TCP { "tcp" } else { "udp" };
        if first == last {
            format!("{protocol}/{first}")
        } else {
            format!("{protocol}/{first}-{last}")
        }
    };

    services.into_iter().map(name).collect()
}
