//! One rule set on one host: the means to trace sample packets through it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use jiff::Timestamp;
use protocol::facts::{Facts, Interface};
use ruleset::{Hook, Packet, Tracer};

pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;

/// A peer that no rule names. The address is reserved for documentation.
pub(super) const OUTSIDER_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const OUTSIDER_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// A port that no rule is likely to name.
pub(super) const ARBITRARY_PORT: u16 = 49_731;

/// The most of a host's addresses at which each port is checked.
const MAX_OUTWARD_ADDRESSES: usize = 16;

/// An address at which others reach the host, with its interface.
pub(super) type OutwardAddress<'a> = (&'a Interface, IpAddr);

/// The rules as they would be on one host.
pub(super) struct HostRules<'a> {
    pub(super) tracer: &'a Tracer<'a>,
    /// Whether the rules have the key `containers`.
    pub(super) has_containers: bool,
    pub(super) facts: &'a Facts,
    pub(super) outward_addresses: &'a [OutwardAddress<'a>],
    pub(super) now: Timestamp,
}

impl HostRules<'_> {
    pub(super) fn refuses(&self, packet: &Packet) -> bool {
        self.tracer.trace(packet).is_refused()
    }

    /// The addresses by which the guests on `bridge` may meet the outside.
    pub(super) fn outward_addresses_for(
        &self,
        bridge: &str,
    ) -> impl Iterator<Item = OutwardAddress<'_>> {
        self.outward_addresses
            .iter()
            .copied()
            .filter(move |(interface, _)| interface.name != bridge)
    }

    /// The first packet of a connection to `to`, which no NAT has changed.
    pub(super) fn packet(&self, chain: Hook, protocol: u8, from: IpAddr, to: SocketAddr) -> Packet {
        let mut packet = Packet::new(chain, from, to.ip(), protocol, to.port(), self.now);
        packet.sport = Some(ARBITRARY_PORT);
        packet.translated_to = Some(to);
        packet
    }
}

/// The first of the addresses at which the outside reaches the host. Its containers do not count as
/// the outside.
pub(super) fn outward_addresses(facts: &Facts) -> Vec<OutwardAddress<'_>> {
    let is_outward = |name: &str| name != "lo" && !is_for_containers(facts, name);
    let outward = facts
        .addresses()
        .filter(|(interface, _)| is_outward(&interface.name));

    outward.take(MAX_OUTWARD_ADDRESSES).collect()
}

pub(super) fn is_for_containers(facts: &Facts, name: &str) -> bool {
    facts
        .bridges
        .iter()
        .any(|bridge| bridge.containers && bridge.name == name)
}

/// An outsider's address, of the same family as `like`.
pub(super) fn outsider(like: IpAddr) -> IpAddr {
    if like.is_ipv4() {
        OUTSIDER_V4.into()
    } else {
        OUTSIDER_V6.into()
    }
}
