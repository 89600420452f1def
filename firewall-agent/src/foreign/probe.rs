//! An imagined packet, with the bytes that a rule would load from it. Nothing is sent.

use std::net::IpAddr;

use ruleset::{Hook, State};

use super::{IN_NAME, OUT_NAME};
use crate::netlink::TCP;
use crate::netlink::links::Link;
use crate::netlink::rules::Source;
use crate::netlink::{IPV4, IPV6, encode};

/// Each byte, or `None` where it is unknown.
pub(super) type Bytes = Vec<Option<u8>>;

const SYN: u8 = 0x2;

// The kernel's types of address.
const LOCAL: u32 = 2;
const UNICAST: u32 = 1;

/// An imagined packet. A field that is `None` is unknown.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    /// `Input`, `Forward` or `Output`.
    pub(crate) chain: Hook,
    pub(crate) is_ipv4: bool,
    pub(crate) protocol: u8,
    pub(crate) from: Option<IpAddr>,
    pub(crate) to: Option<IpAddr>,
    /// For ICMP, `type << 8 | code`.
    pub(crate) source_port: u16,
    pub(crate) port: u16,
    pub(crate) arrives_on: Option<&'a Link>,
    pub(crate) leaves_by: Option<&'a Link>,
    pub(crate) state: State,
}

impl Probe<'_> {
    /// A source port that no rule is likely to name.
    pub(crate) const SOME_PORT: u16 = 49_731;

    /// The packet that answers this one.
    pub(crate) fn reply(self) -> Self {
        Self {
            chain: if self.chain == Hook::Input {
                Hook::Output
            } else {
                Hook::Input
            },
            from: self.to,
            to: self.from,
            source_port: self.port,
            port: self.source_port,
            arrives_on: self.leaves_by,
            leaves_by: self.arrives_on,
            state: State::Established,
            ..self
        }
    }

    pub(super) fn family(&self) -> u8 {
        if self.is_ipv4 { IPV4 } else { IPV6 }
    }

    /// The kernel's number for the type of its destination.
    pub(super) fn destination_type(&self) -> u32 {
        if self.chain == Hook::Input {
            LOCAL
        } else {
            UNICAST
        }
    }

    /// Its state as a bit, as nftables has it.
    pub(super) fn state_bit(&self) -> u32 {
        match self.state {
            State::Established => 0x2,
            State::Related => 0x4,
            State::New => 0x8,
            State::Untracked => 0x40,
            _ => 0x1,
        }
    }

    pub(super) fn tcp_flags(&self) -> Option<u8> {
        (self.protocol == TCP && self.state == State::New).then_some(SYN)
    }

    /// The bytes that a rule would load from this source.
    pub(super) fn load(&self, source: &Source) -> Bytes {
        let part = |header: Bytes, offset: usize, length: usize| {
            let byte = |at: usize| header.get(offset.saturating_add(at)).copied().flatten();
            (0..length.min(64)).map(byte).collect()
        };

        match *source {
            Source::Constant(ref bytes) => known(bytes),
            Source::Payload {
                base: 1,
                offset,
                length,
            } => part(self.network_header(), offset, length),
            Source::Payload {
                base: 2,
                offset,
                length,
            } => part(self.transport_header(), offset, length),
            Source::Meta(key) => self.meta(key).map_or_else(unknown, |bytes| known(&bytes)),
            Source::ConnectionState => known(&self.state_bit().to_ne_bytes()),
            Source::DestinationType => known(&self.destination_type().to_ne_bytes()),
            Source::Payload { .. } | Source::Unknown => unknown(),
        }
    }

    fn meta(&self, key: u32) -> Option<Vec<u8>> {
        const ETHER_TYPE: u32 = 1;
        const IN_INDEX: u32 = 4;
        const OUT_INDEX: u32 = 5;
        const FAMILY: u32 = 15;
        const PROTOCOL: u32 = 16;

        // The host's own packets arrive on no interface, and those for it leave by none.
        let none = Link::default();
        let arrives_on = if self.chain == Hook::Output {
            Some(&none)
        } else {
            self.arrives_on
        };

        let leaves_by = if self.chain == Hook::Input {
            Some(&none)
        } else {
            self.leaves_by
        };

        let index = |link: &Link| link.index.0.to_ne_bytes().to_vec();
        let name = |link: &Link| link.name.bytes().chain([0; 16]).take(16).collect();

        match key {
            ETHER_TYPE => Some(if self.is_ipv4 {
                vec![0x08, 0x00]
            } else {
                vec![0x86, 0xdd]
            }),
            IN_INDEX => arrives_on.map(index),
            OUT_INDEX => leaves_by.map(index),
            IN_NAME => arrives_on.map(name),
            OUT_NAME => leaves_by.map(name),
            FAMILY => Some(vec![self.family()]),
            PROTOCOL => Some(vec![self.protocol]),
            _ => None,
        }
    }

    fn network_header(&self) -> Bytes {
        let length = if self.is_ipv4 { 4 } else { 16 };
        let address = |address: Option<IpAddr>| {
            address.map_or_else(|| vec![None; length], |address| known(&encode(address).1))
        };

        let mut header = vec![None; if self.is_ipv4 { 12 } else { 8 }];
        if self.is_ipv4 {
            // It is no fragment.
            header[6..8].copy_from_slice(&[Some(0x40), Some(0)]);
            header[9] = Some(self.protocol);
        } else {
            header[6] = Some(self.protocol);
        }

        [header, address(self.from), address(self.to)].concat()
    }

    fn transport_header(&self) -> Bytes {
        let mut header = known(&[self.source_port.to_be_bytes(), self.port.to_be_bytes()].concat());
        header.resize(13, None);
        header.push(self.tcp_flags());

        header
    }
}

fn known(bytes: &[u8]) -> Bytes {
    bytes.iter().copied().map(Some).collect()
}

fn unknown() -> Bytes {
    vec![None; 16]
}
