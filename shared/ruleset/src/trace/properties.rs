//! What rules can change about a packet on its way, and what its other properties are taken to be.

use std::net::IpAddr;

use super::View;
use crate::model::{Effect, NewMark, Property};
use crate::service::TCP;
use crate::{ENDED_MARK, Hook, Packet, State};

const SYN: u64 = 2;

/// A number of which some bits are known.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Bits {
    known: u64,
    /// Unknown bits are 0.
    value: u64,
}

/// What rules can change about a packet besides its addresses and ports.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Metadata {
    /// `None` if the packet may have met a `notrack`.
    pub(super) untracked: Option<bool>,
    mark: Bits,
    connection_mark: Bits,
    dscp: Bits,
    hop_limit: Bits,
    mss: Bits,
}

/// What is known of one property.
pub(super) enum PropertyValue {
    /// The packet lacks the property.
    Absent,
    /// Nothing is known, not even whether the packet has the property.
    Unknown,
    Bits(Bits),
}

impl Bits {
    const UNKNOWN: Self = Self { known: 0, value: 0 };

    fn of(value: impl Into<u64>) -> Self {
        Self {
            known: u64::MAX,
            value: value.into(),
        }
    }

    /// The bits under `mask`, if all are known.
    pub(super) fn masked(self, mask: u64) -> Option<u64> {
        (mask & !self.known == 0).then_some(self.value & mask)
    }

    /// The bits on which both agree.
    fn merge(self, other: Self) -> Self {
        let known = self.known & other.known & !(self.value ^ other.value);
        Self {
            known,
            value: self.value & known,
        }
    }

    fn copy_bits(&mut self, mask: u32, from: Self) {
        let mask = u64::from(mask);
        self.known = self.known & !mask | from.known & mask;
        self.value = self.value & !mask | from.value & mask;
    }
}

impl Metadata {
    pub(super) fn new(packet: &Packet) -> Self {
        let given = |property, otherwise| {
            packet
                .properties
                .get(&property)
                .copied()
                .flatten()
                .map_or(otherwise, Bits::of)
        };

        let mark = if packet.is_open_connection {
            Bits::UNKNOWN
        } else {
            Bits::of(0_u64)
        };

        let connection_mark = if packet.state == State::New {
            mark
        } else {
            Bits::UNKNOWN
        };

        Self {
            untracked: Some(false),
            mark: given(Property::Mark, mark),
            connection_mark: given(Property::ConnectionMark, connection_mark),
            dscp: given(Property::Dscp, Bits::UNKNOWN),
            hop_limit: given(Property::HopLimit, Bits::UNKNOWN),
            mss: given(Property::Mss, Bits::UNKNOWN),
        }
    }

    /// What is known of a packet that may have either.
    pub(super) fn merge(self, other: Self) -> Self {
        Self {
            untracked: if self.untracked == other.untracked {
                self.untracked
            } else {
                None
            },
            mark: self.mark.merge(other.mark),
            connection_mark: self.connection_mark.merge(other.connection_mark),
            dscp: self.dscp.merge(other.dscp),
            hop_limit: self.hop_limit.merge(other.hop_limit),
            mss: self.mss.merge(other.mss),
        }
    }

    /// Applies an effect. `is_tracked` is whether the packet has a connection here.
    pub(super) fn apply(&mut self, effect: &Effect, is_tracked: Option<bool>) {
        let before = *self;
        match *effect {
            Effect::Untrack => self.untracked = Some(true),
            Effect::Mark {
                mask,
                to: NewMark::Value(value),
            } => self.mark.copy_bits(mask, Bits::of(value)),
            Effect::Mark {
                mask,
                to: NewMark::Other,
            } => {
                let mut copied = self.connection_mark;
                copied.copy_bits(ENDED_MARK, Bits::of(0_u64));
                self.mark.copy_bits(mask, copied);

                match is_tracked {
                    Some(true) => {}
                    Some(false) => *self = before,
                    None => *self = self.merge(before),
                }
            }
            Effect::ConnectionMark {
                mask,
                to: NewMark::Value(value),
            } => {
                self.connection_mark.copy_bits(mask, Bits::of(value));
            }
            Effect::ConnectionMark {
                mask,
                to: NewMark::Other,
            } => {
                self.connection_mark.copy_bits(mask, self.mark);
            }
            Effect::Dscp(value) => self.dscp = Bits::of(value),
            Effect::HopLimit(value) => self.hop_limit = Bits::of(value),
            Effect::ClampMss(_) => self.mss = Bits::UNKNOWN,
            Effect::Helper(_) | Effect::Remember { .. } | Effect::Forget { .. } | Effect::Trace => {
            }
        }
    }

    /// The metadata after routing: a router takes one off the hop limit before `forward`.
    pub(super) fn forwarded(mut self) -> Self {
        let hop_limit = self.hop_limit.masked(0xff);
        self.hop_limit = hop_limit.map_or(Bits::UNKNOWN, |hops| Bits::of(hops.saturating_sub(1)));
        self
    }
}

impl View {
    /// What is known of a property. One that the packet does not state is taken to have its
    /// ordinary value, if there is one. The caller must check that there is a connection, if it
    /// needs one.
    pub(super) fn property(&self, property: Property, packet: &Packet) -> PropertyValue {
        use Property::*;

        let is_new = packet.state == State::New;
        let number = |value: u64| PropertyValue::Bits(Bits::of(value));
        let word = |word: &str| {
            property
                .parse_value(word)
                .map_or(PropertyValue::Unknown, number)
        };
        let is_sent = self.chain == Hook::Output;

        match (property, packet.properties.get(&property)) {
            (TcpFlags | Mss, _) if packet.protocol != TCP => PropertyValue::Absent,
            (NextHeader | RoutingType | SegmentsLeft, _) if packet.from.is_ipv4() => {
                PropertyValue::Absent
            }
            (Fragment, _) if packet.from.is_ipv6() => number(0),
            (_, Some(None)) => PropertyValue::Absent,
            (Mark, _) => PropertyValue::Bits(self.metadata.mark),
            (ConnectionMark, _) => PropertyValue::Bits(self.metadata.connection_mark),
            (Dscp, _) => PropertyValue::Bits(self.metadata.dscp),
            (HopLimit, _) => PropertyValue::Bits(self.metadata.hop_limit),
            (Mss, _) => PropertyValue::Bits(self.metadata.mss),
            (Dnat, _) if (self.to, self.port) != (Some(packet.to), packet.port) => number(1),
            (Snat, _) if self.from != Some(packet.from) => number(1),
            (ToType, _) if self.to != Some(packet.to) => {
                word(address_type(self.to, self.chain == Hook::Input))
            }
            (_, Some(Some(value))) => number(*value),
            (TcpFlags, _) if is_new => number(SYN),
            (Direction | Dnat | Snat, _) if is_new => number(0),
            (IpsecIn | IpsecOut, _) if packet.is_open_connection => {
                PropertyValue::Bits(Bits::UNKNOWN)
            }
            (Fragment | IpsecIn | IpsecOut, _) => number(0),
            (NextHeader, _) => number(packet.protocol.into()),
            (RoutingType | SegmentsLeft, _) => PropertyValue::Absent,
            (FromType, _) => word(address_type(self.from, is_sent)),
            (ToType | InterfaceToType, _) => word(address_type(self.to, self.chain == Hook::Input)),
            (PacketType, _) => match address_type(Some(packet.to), false) {
                "local" | "unicast" => word("host"),
                kind => word(kind),
            },
            (User | UserGroup, _) if self.chain == Hook::Forward => PropertyValue::Absent,
            (Mac | User | UserGroup, _) => PropertyValue::Unknown,
            (TcpFlags | Direction | Dnat | Snat | Length, _)
            | (ReversePath | LooseReversePath | MarkedReversePath, _) => {
                PropertyValue::Bits(Bits::UNKNOWN)
            }
        }
    }
}

/// An address's type in routing. An unknown one was chosen by a translation among the host's own.
fn address_type(address: Option<IpAddr>, is_own: bool) -> &'static str {
    match address {
        Some(address) if address.is_multicast() => "multicast",
        Some(IpAddr::V4(address)) if address.is_broadcast() => "broadcast",
        Some(address) if !(is_own || address.is_loopback()) => "unicast",
        _ => "local",
    }
}
