//! The extensions of iptables that ufw, Docker and their like use. Each comes as the C structure
//! that the kernel's header of its name declares.

use std::net::SocketAddr;

use ruleset::State;

use super::probe::Probe;
use crate::netlink::decode_address;
use crate::netlink::rules::Extension;

/// What a target does to a packet.
pub(super) enum Effect {
    None,
    Accept,
    Drop,
    /// With the new destination, whose port is 0 if that stays.
    Dnat(Option<SocketAddr>),
    NeedsTracking,
}

/// Whether a match holds, or `None` if that cannot be told.
pub(super) fn matches(extension: &Extension, probe: &Probe<'_>) -> Option<bool> {
    let info = &extension.info[..];

    match (extension.name.as_str(), extension.revision) {
        ("comment", _) => Some(true),
        ("tcp", _) => tcp(info, probe),
        ("udp", _) => port_ranges(info, *info.get(8)?, probe),
        ("multiport", 1) => multiport(info, probe),
        ("conntrack", 2 | 3) => conntrack(info, probe),
        ("state", _) => Some(u32::from_ne_bytes(*info.first_chunk()?) & probe.state_bit() != 0),
        ("addrtype", 1) => address_type(info, probe),
        _ => None,
    }
}

/// The ports that a match names.
pub(super) fn ports(name: &str, info: &[u8]) -> Vec<u16> {
    let indices = match name {
        "tcp" | "udp" => 2..4,
        "multiport" => 1..1 + usize::from(info.get(1).copied().unwrap_or(0)),
        _ => 0..0,
    };

    indices
        .filter_map(|index| number(info, 2 * index))
        .collect()
}

pub(super) fn effect(target: &Extension, is_ipv4: bool) -> Effect {
    match target.name.as_str() {
        "REJECT" => Effect::Drop,
        "NFQUEUE" => Effect::Accept,
        "DNAT" => Effect::Dnat(destination(target.revision, &target.info, is_ipv4)),
        "SNAT" | "MASQUERADE" | "REDIRECT" | "NETMAP" | "CONNMARK" => Effect::NeedsTracking,
        _ => Effect::None,
    }
}

/// Whether a target drops the packet. That is the same in both families.
pub(super) fn drops(target: &Extension) -> bool {
    matches!(effect(target, true), Effect::Drop)
}

fn number(info: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*info.get(at..)?.first_chunk()?))
}

fn tcp(info: &[u8], probe: &Probe<'_>) -> Option<bool> {
    let &[option, mask, flags, inverted] = info.get(8..)?.first_chunk()?;
    if !port_ranges(info, inverted, probe)? {
        return Some(false);
    }

    match (option, mask) {
        (0, 0) => Some(true),
        (0, _) => Some((probe.tcp_flags()? & mask == flags) != (inverted & 0x4 != 0)),
        _ => None,
    }
}

fn port_ranges(info: &[u8], inverted: u8, probe: &Probe<'_>) -> Option<bool> {
    let within = |at, port| Some((number(info, at)?..=number(info, at + 2)?).contains(&port));
    let source = within(0, probe.source_port)? != (inverted & 0x1 != 0);
    let destination = within(4, probe.port)? != (inverted & 0x2 != 0);

    Some(source && destination)
}

fn multiport(info: &[u8], probe: &Probe<'_>) -> Option<bool> {
    let starts_range = info.get(32..47)?;
    let is_inverted = *info.get(47)? != 0;
    let matched: &[u16] = match info[0] {
        0 => &[probe.source_port],
        1 => &[probe.port],
        _ => &[probe.source_port, probe.port],
    };

    let ports = ports("multiport", info);
    let mut is_listed = false;
    for (index, (&first, &starts)) in ports.iter().zip(starts_range).enumerate() {
        let last = match ports.get(index + 1) {
            Some(&next) if starts != 0 => next,
            _ => first,
        };
        is_listed |= matched.iter().any(|port| (first..=last).contains(port));
    }

    Some(is_listed != is_inverted)
}

/// Only a match on the state alone is understood.
fn conntrack(info: &[u8], probe: &Probe<'_>) -> Option<bool> {
    const STATE: u16 = 0x1;
    const WRITTEN_AS_STATE: u16 = 0x2000;
    const UNTRACKED: u32 = 0x100;

    let criteria = number(info, 146)?;
    let is_inverted = number(info, 148)? & STATE != 0;
    let states = u32::from(number(info, 150)?);

    let state = if probe.state == State::Untracked {
        UNTRACKED
    } else {
        probe.state_bit()
    };

    (criteria & !WRITTEN_AS_STATE == STATE).then_some((states & state != 0) != is_inverted)
}

/// Only a match on the destination alone is understood.
fn address_type(info: &[u8], probe: &Probe<'_>) -> Option<bool> {
    const INVERTED: u32 = 0x2;

    let types = u32::from(number(info, 2)?);
    let flags = u32::from_ne_bytes(*info.get(4..)?.first_chunk()?);
    let is_listed = types & (1 << probe.destination_type()) != 0;

    (number(info, 0)? == 0).then_some(is_listed != (flags & INVERTED != 0))
}

/// Where a `DNAT` target sends a packet.
fn destination(revision: u32, info: &[u8], is_ipv4: bool) -> Option<SocketAddr> {
    let (address_at, port_at) = if revision == 0 { (8, 16) } else { (4, 36) };
    let length = if is_ipv4 { 4 } else { 16 };

    let address = decode_address(info.get(address_at..address_at + length)?)?;
    let port = u16::from_be_bytes(*info.get(port_at..)?.first_chunk()?);
    Some(SocketAddr::new(address, port))
}
