//! The properties of a packet that are plain numbers, and matches of them.

use serde::{Deserialize, Serialize};

use super::name_in;
use crate::error::Flaw;
use crate::ranges::{Ranges, low_bits};

/// A numeric property of a packet. If a packet lacks it, no match of it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Property {
    /// The flags of a TCP packet.
    TcpFlags,
    /// The maximum segment size of a TCP packet. It is 0 without the option.
    Mss,
    /// The type that routing gives the source address, such as `local` or `multicast`.
    FromType,
    /// The same for the destination address.
    ToType,
    /// As `ToType`, counting only the addresses of the interface that the packet came in on.
    InterfaceToType,
    /// How the link layer addressed it.
    PacketType,
    /// The sender's address, on Ethernet.
    Mac,
    /// The owner of the socket that sent it.
    User,
    UserGroup,
    Mark,
    /// This and the next three need a tracked connection.
    ConnectionMark,
    Direction,
    Dnat,
    Snat,
    HopLimit,
    Dscp,
    Length,
    /// An IPv4 fragment other than the first.
    Fragment,
    /// The next header of an IPv6 packet. It differs from the protocol if there is an extension
    /// header.
    NextHeader,
    /// This and the next need an IPv6 routing header.
    RoutingType,
    SegmentsLeft,
    IpsecIn,
    IpsecOut,
    /// A reply would leave by the interface that it came in on.
    ReversePath,
    /// A reply has a route.
    LooseReversePath,
    /// As `ReversePath`, with the packet's mark in the route's lookup.
    MarkedReversePath,
}

/// How a property's values are written.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ValueFormat {
    Number,
    /// Each word stands for its position.
    Words(&'static [&'static str]),
    Boolean,
    TcpFlags,
    Mac,
    Mark,
    Protocol,
}

/// A match of one property. It holds if the packet has the property, and its bits under `mask` are
/// one of `values`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PropertyMatch {
    pub(crate) property: Property,
    /// The bits that are compared. Only marks and TCP flags leave any out.
    pub(crate) mask: u64,
    pub(crate) values: Ranges<u64>,
}

/// The names of the TCP flags, from the lowest bit.
pub(crate) const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];

#[rustfmt::skip]
pub(crate) const ADDRESS_TYPES: [&str; 9] = [
    "unspec", "unicast", "local", "broadcast", "anycast", "multicast", "blackhole", "unreachable",
    "prohibit",
];
pub(crate) const PACKET_TYPES: [&str; 4] = ["host", "broadcast", "multicast", "other"];

impl Property {
    /// Each property with its key, in the order of the variants.
    #[rustfmt::skip]
    pub(crate) const NAMES: [(&str, Self); 26] = [
        ("tcp_flags", Self::TcpFlags), ("mss", Self::Mss), ("from_type", Self::FromType),
        ("to_type", Self::ToType), ("interface_to_type", Self::InterfaceToType),
        ("packet_type", Self::PacketType), ("mac", Self::Mac), ("user", Self::User),
        ("user_group", Self::UserGroup), ("mark", Self::Mark),
        ("connection_mark", Self::ConnectionMark), ("direction", Self::Direction),
        ("dnat", Self::Dnat), ("snat", Self::Snat), ("hop_limit", Self::HopLimit),
        ("dscp", Self::Dscp), ("length", Self::Length), ("fragment", Self::Fragment),
        ("next_header", Self::NextHeader), ("routing_type", Self::RoutingType),
        ("segments_left", Self::SegmentsLeft), ("ipsec_in", Self::IpsecIn),
        ("ipsec_out", Self::IpsecOut), ("reverse_path", Self::ReversePath),
        ("loose_reverse_path", Self::LooseReversePath),
        ("marked_reverse_path", Self::MarkedReversePath),
    ];

    /// Its key in a rule.
    pub(crate) fn key(self) -> &'static str {
        name_in(&Self::NAMES, &self)
    }

    pub(crate) fn value_format(self) -> ValueFormat {
        use Property::*;

        match self {
            TcpFlags => ValueFormat::TcpFlags,
            FromType | ToType | InterfaceToType => ValueFormat::Words(&ADDRESS_TYPES),
            PacketType => ValueFormat::Words(&PACKET_TYPES),
            Direction => ValueFormat::Words(&["original", "reply"]),
            Mac => ValueFormat::Mac,
            Mark | ConnectionMark => ValueFormat::Mark,
            NextHeader => ValueFormat::Protocol,
            Mss | User | UserGroup | HopLimit | Dscp | Length | RoutingType | SegmentsLeft => {
                ValueFormat::Number
            }
            Dnat | Snat | Fragment | IpsecIn | IpsecOut | ReversePath | LooseReversePath
            | MarkedReversePath => ValueFormat::Boolean,
        }
    }

    /// The property's greatest value. Its least is 0.
    pub(crate) fn max_value(self) -> u64 {
        use Property::*;

        let bits = match self {
            FromType | ToType | InterfaceToType => return ADDRESS_TYPES.len() as u64 - 1,
            PacketType => return PACKET_TYPES.len() as u64 - 1,
            Direction | Dnat | Snat | Fragment | IpsecIn | IpsecOut | ReversePath
            | LooseReversePath | MarkedReversePath => 1,
            Dscp => 6,
            TcpFlags | HopLimit | NextHeader | RoutingType | SegmentsLeft => 8,
            Mss => 16,
            User | UserGroup | Length | Mark | ConnectionMark => 32,
            Mac => 48,
        };

        low_bits(bits) as u64
    }

    /// The bits that a rule may look at.
    pub(crate) fn whole_mask(self) -> u64 {
        let bits = low_bits(self.max_value().ilog2() + 1) as u64;
        if self == Self::ConnectionMark {
            bits & !u64::from(crate::ENDED_MARK)
        } else {
            bits
        }
    }

    /// Whether a packet of any protocol and state may lack it.
    pub(crate) fn can_be_absent(self) -> bool {
        use Property::{Mac, RoutingType, SegmentsLeft, User, UserGroup};

        matches!(self, Mac | User | UserGroup | RoutingType | SegmentsLeft)
    }

    /// Whether only a packet of a tracked connection has it.
    pub(crate) fn needs_tracking(self) -> bool {
        matches!(
            self,
            Self::ConnectionMark | Self::Direction | Self::Dnat | Self::Snat
        )
    }
}

impl PropertyMatch {
    pub(crate) fn new(property: Property, mask: u64, values: &Ranges<u64>) -> Self {
        let mask = mask & property.whole_mask();
        if property != Property::TcpFlags {
            let all = [(0, property.max_value())].into_iter().collect();
            return Self {
                property,
                mask,
                values: values.intersection(&all),
            };
        }

        Self::of_flags(|flags| values.contains(flags & mask))
    }

    pub(crate) fn equal(property: Property, value: u64) -> Self {
        Self::new(property, u64::MAX, &Ranges::one(value))
    }

    /// The match of the TCP flags for which `holds` is true, with the fewest bits in its mask.
    pub(crate) fn of_flags(holds: impl Fn(u64) -> bool) -> Self {
        let matters = |bit: &u64| (0..256).any(|flags| holds(flags) != holds(flags ^ bit));
        let mask: u64 = (0..8).map(|bit| 1 << bit).filter(matters).sum();
        let values = (0..256).filter(|&flags| flags & !mask == 0 && holds(flags));
        Self {
            property: Property::TcpFlags,
            mask,
            values: values.map(|one| (one, one)).collect(),
        }
    }

    pub(crate) fn holds(&self, value: u64) -> bool {
        self.values.contains(value & self.mask)
    }

    /// The match of all other values. It too fails for a packet that lacks the property.
    pub(crate) fn opposite(&self) -> Self {
        Self::new(self.property, self.mask, &self.values.complement())
    }

    /// The match for a list whose members are `(is excluded, match)`. It holds for a value that an
    /// included member has and no excluded one.
    pub(crate) fn combine(property: Property, terms: &[(bool, Self)]) -> Result<Self, Flaw> {
        let side = |excluded| {
            terms
                .iter()
                .filter(move |term| term.0 == excluded)
                .map(|term| &term.1)
        };

        if property == Property::TcpFlags {
            let is_in =
                |excluded, flags| side(excluded).any(|property_match| property_match.holds(flags));
            return Ok(Self::of_flags(|flags| {
                is_in(false, flags) && !is_in(true, flags)
            }));
        }

        let narrow = terms
            .iter()
            .filter(|(_, property_match)| !property_match.opposite().values.is_empty());
        let mut masks = narrow.map(|(_, property_match)| property_match.mask);
        let mask = masks.next().unwrap_or(u64::MAX);

        if masks.any(|other| other != mask) {
            return Err(Flaw::new("the marks of one list need the same mask")
                .help("write a rule for each mask"));
        }

        let [wanted, unwanted]: [Ranges<u64>; 2] = [false, true].map(|excluded| {
            side(excluded)
                .flat_map(|property_match| property_match.values.iter())
                .collect()
        });
        Ok(Self::new(property, mask, &wanted.without(&unwanted)))
    }
}
