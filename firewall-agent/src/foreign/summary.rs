//! Summarises what other programs' rules do to each port.
//!
//! Rules treat alike all the ports between two that they name, so one probe stands for each range.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use protocol::facts::{OtherFirewall, Published, Refusals};
use ruleset::{Hook, State, service_name};

use super::{ForeignTables, Probe, Tool, xtables};
use crate::netlink::links::Link;
use crate::netlink::rules::Expression;
use crate::netlink::{TCP, UDP};
use crate::network::Network;

/// The limit on port ranges times rules. Beyond it no summary is made.
const MAX_WORK: usize = 1_000_000;

/// The most of the host's addresses that are probed.
const MAX_ADDRESSES: usize = 8;

/// Addresses for documentation, which stand for a peer that no rule names.
const UNNAMED_PEER_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 213);
const UNNAMED_PEER_V6: Ipv6Addr = Ipv6Addr::new(0x3fff, 0xabc, 0, 0, 0, 0, 0, 0x213);

/// One of the host's addresses, with its interface.
#[derive(Clone, Copy)]
struct LocalAddress<'a> {
    link: &'a Link,
    address: IpAddr,
}

/// Ports of one protocol that the rules treat alike.
#[derive(Clone, Copy)]
struct PortRange {
    protocol: u8,
    first: u16,
    last: u16,
}

/// Who is at a probe's far end.
#[derive(Clone, Copy, PartialEq)]
enum Peer {
    /// An address that no rule names.
    Unnamed,
    /// Any address at all.
    Unknown,
}

impl ForeignTables {
    /// Each tool that can drop packets, with the ports that it refuses.
    pub(crate) fn firewalls(&self, network: &Network, forwards: bool) -> Vec<OtherFirewall> {
        let ranges = self.port_ranges();
        let locals = local_addresses(network);
        let mut chains = vec![Hook::Input, Hook::Output];
        if forwards {
            chains.push(Hook::Forward);
        }

        let mut firewalls = Vec::new();
        for tool in self.tools() {
            let is_partial = tool.chains.iter().any(|&id| self.chain(id).is_partial);
            let ranges = if is_partial { None } else { ranges.as_deref() };
            let refusals = |&chain| self.refusals(&tool, chain, &locals, ranges?);

            firewalls.push(OtherFirewall {
                container_engine: tool.is_container_engine(),
                unread: ranges.is_none(),
                refuses: chains.iter().filter_map(refusals).collect(),
                name: tool.name,
            });
        }

        if self.legacy.contains("filter") {
            firewalls.push(OtherFirewall {
                name: "iptables-legacy".to_owned(),
                unread: true,
                ..OtherFirewall::default()
            });
        }

        firewalls
    }

    /// The ports that a DNAT leads to a guest on one of the host's bridges.
    pub(crate) fn published(&self, network: &Network) -> Vec<Published> {
        let locals = local_addresses(network);
        let mut published = BTreeSet::new();
        for range in self.port_ranges().unwrap_or_default() {
            let target = |local: &LocalAddress<'_>| {
                self.destination(&probe(Hook::Input, *local, range, Peer::Unnamed))
            };

            for local in &locals {
                let Some(to) = target(local) else { continue };
                let Some(bridge) = network.bridge_to(to.ip()) else {
                    continue;
                };

                let is_on_all = locals
                    .iter()
                    .filter(|other| other.address.is_ipv4() == local.address.is_ipv4())
                    .all(|other| target(other) == Some(to));

                published.insert(Published {
                    service: service_name(range.protocol, range.first),
                    address: (!is_on_all).then_some(local.address),
                    to,
                    bridge: bridge.name.clone(),
                    proxies: Vec::new(),
                });
            }
        }

        published.into_iter().collect()
    }

    /// The ports that the tool refuses in that chain, if there are any.
    fn refusals(
        &self,
        tool: &Tool,
        chain: Hook,
        locals: &[LocalAddress<'_>],
        ranges: &[PortRange],
    ) -> Option<Refusals> {
        let mut always = Vec::new();
        let mut mostly = Vec::new();
        for &range in ranges {
            let is_dropped = |local: &LocalAddress<'_>, peer| {
                let probe = probe(chain, *local, range, peer);
                // A port that is led elsewhere never meets the chain.
                self.outcomes_of(tool.chains.iter().copied(), &probe)
                    .any(|outcome| outcome.is_dropped())
                    && self.destination(&probe).is_none()
            };

            if !locals.iter().any(|local| is_dropped(local, Peer::Unnamed)) {
                continue;
            }

            if locals.iter().all(|local| is_dropped(local, Peer::Unknown)) {
                always.push(range);
            } else {
                mostly.push(range);
            }
        }

        if always.is_empty() && mostly.is_empty() {
            return None;
        }

        Some(Refusals {
            chain,
            always: service_names(always),
            mostly: service_names(mostly),
        })
    }

    /// All ports of TCP and UDP, split wherever a rule may tell two apart. `None` if there is too
    /// much to probe.
    fn port_ranges(&self) -> Option<Vec<PortRange>> {
        let mut firsts = BTreeSet::from([0]);
        for port in self.expressions().flat_map(named_ports) {
            firsts.insert(port);
            firsts.extend(port.checked_add(1));
        }

        let rules: usize = self.chains.iter().map(|chain| chain.rules.len()).sum();
        if firsts.len() * rules > MAX_WORK {
            return None;
        }

        let mut ranges = Vec::new();
        for protocol in [TCP, UDP] {
            let lasts = firsts.iter().skip(1).map(|next| next - 1).chain([u16::MAX]);
            for (&first, last) in firsts.iter().zip(lasts) {
                ranges.push(PortRange {
                    protocol,
                    first,
                    last,
                });
            }
        }

        Some(ranges)
    }
}

/// The ports that an expression may name. Every constant of two bytes counts as one.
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
        Expression::Match(extension) => xtables::ports(&extension.name, &extension.info),
        _ => Vec::new(),
    }
}

fn local_addresses(network: &Network) -> Vec<LocalAddress<'_>> {
    network
        .external_addresses()
        .take(MAX_ADDRESSES)
        .map(|(link, address)| LocalAddress { link, address })
        .collect()
}

/// The first packet of a connection to the range's first port, by way of `local`.
fn probe(chain: Hook, local: LocalAddress<'_>, range: PortRange, peer: Peer) -> Probe<'_> {
    let own = Some(local.address);
    let far = match peer {
        Peer::Unnamed if local.address.is_ipv4() => Some(UNNAMED_PEER_V4.into()),
        Peer::Unnamed => Some(UNNAMED_PEER_V6.into()),
        Peer::Unknown => None,
    };
    let leaves_by = match (chain, peer) {
        (Hook::Forward, Peer::Unknown) => None,
        _ => Some(local.link),
    };

    Probe {
        chain,
        is_ipv4: local.address.is_ipv4(),
        protocol: range.protocol,
        from: if chain == Hook::Output { own } else { far },
        to: if chain == Hook::Input { own } else { far },
        source_port: Probe::SOME_PORT,
        port: range.first,
        arrives_on: Some(local.link),
        leaves_by,
        state: State::New,
    }
}

/// The ranges as rules write them, with neighbouring ones joined.
fn service_names(ranges: Vec<PortRange>) -> Vec<String> {
    let mut joined: Vec<PortRange> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(before)
                if before.protocol == range.protocol
                    && before.last.checked_add(1) == Some(range.first) =>
            {
                before.last = range.last;
            }
            _ => joined.push(range),
        }
    }

    joined.into_iter().map(range_name).collect()
}

fn range_name(range: PortRange) -> String {
    let PortRange { first, last, .. } = range;
    let protocol = if range.protocol == TCP { "tcp" } else { "udp" };

    if first == last {
        format!("{protocol}/{first}")
    } else {
        format!("{protocol}/{first}-{last}")
    }
}
