//! What a rule can do to a packet besides deciding it, and the limits and matches that depend on
//! earlier packets.

use serde::{Deserialize, Serialize};

use super::is_default;
use super::property::Property;
use crate::address::Family;
use crate::service::{TCP, UDP};

/// The bit of a connection's mark by which older agents end it. No rule may match or change it.
pub const ENDED_MARK: u32 = 0x0800_0000;

/// A change that a rule makes when it matches, before its action.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Effect {
    /// Keeps the packet out of connection tracking, and so out of NAT. It works only before
    /// tracking.
    Untrack,
    /// Changes the bits of the packet's mark under `mask`. `Other` is the connection's mark.
    Mark {
        mask: u32,
        to: NewMark,
    },
    /// The same for a tracked packet's connection. `Other` is the packet's mark.
    ConnectionMark {
        mask: u32,
        to: NewMark,
    },
    Dscp(u8),
    HopLimit(u8),
    /// Lowers the MSS option of a SYN, to this or else to what the route takes.
    ClampMss(Option<u16>),
    /// Assigns a conntrack helper, so that the connections which this one announces are `related`.
    Helper(String),
    /// Adds a hit for the address to a recent list. Without `refresh`, one that is listed keeps its
    /// first time.
    Remember {
        list: String,
        side: Side,
        refresh: bool,
    },
    /// Removes the address from a recent list.
    Forget {
        list: String,
        side: Side,
    },
    /// Marks the packet for `nft monitor trace`.
    Trace,
}

impl Effect {
    /// The properties that later rules may find changed.
    pub(crate) fn changed_properties(&self) -> &'static [Property] {
        match self {
            Self::Mark { .. } | Self::ConnectionMark { .. } => &[
                Property::Mark,
                Property::ConnectionMark,
                Property::MarkedReversePath,
                Property::IpsecOut,
            ],
            Self::Dscp(_) => &[Property::Dscp],
            Self::HopLimit(_) => &[Property::HopLimit],
            Self::ClampMss(_) => &[Property::Mss],
            // These change tracking or a recent list, or nothing that a rule can match.
            Self::Untrack
            | Self::Helper(_)
            | Self::Remember { .. }
            | Self::Forget { .. }
            | Self::Trace => &[],
        }
    }

    /// Whether it sets something by which a route can be chosen.
    pub(crate) fn changes_routing(&self) -> bool {
        matches!(self, Self::Mark { .. } | Self::Dscp(_))
    }
}

/// What a mark is set to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NewMark {
    Value(u32),
    /// A copy of the other mark. It does nothing to a packet that has no connection.
    Other,
}

/// Which of a packet's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Side {
    From,
    To,
}

/// Holds if the address has been remembered `hits` times within `seconds`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Recent {
    /// A group's lists are `GROUP/NAME`, so that nobody else can change them.
    pub(crate) list: String,
    pub(crate) side: Side,
    /// `None` is for ever.
    pub(crate) seconds: Option<u32>,
    pub(crate) hits: u32,
}

/// A rate limit: a token bucket of `burst` packets that fills at `rate` for each `unit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Limit {
    pub(crate) rate: u32,
    pub(crate) unit: Unit,
    pub(crate) burst: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) per: CountKey,
    /// Matches the packets over the rate, not those within it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) over: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    Second,
    Minute,
    Hour,
    Day,
}

impl Unit {
    pub(crate) const NAMES: [(&str, Self); 4] = [
        ("second", Self::Second),
        ("minute", Self::Minute),
        ("hour", Self::Hour),
        ("day", Self::Day),
    ];

    pub(crate) fn seconds(self) -> u64 {
        match self {
            Self::Second => 1,
            Self::Minute => 60,
            Self::Hour => 3600,
            Self::Day => 86400,
        }
    }
}

/// A limit on the connections that a rule has seen. It matches while there are at most `count`, or
/// with `over` while there are more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Connections {
    pub(crate) count: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) per: CountKey,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) over: bool,
}

/// The parts of a packet by which a limit keeps separate counts. The default is one count for all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CountKey {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) source: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) destination: bool,
    /// The destination port. The rule then matches only protocols that have ports.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) port: bool,
    /// Addresses that share so many bits count as one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ipv4_prefix: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ipv6_prefix: Option<u8>,
}

/// What the sender of a rejected packet is told. A packet that it does not suit gets "port
/// unreachable".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RejectWith {
    #[default]
    PortUnreachable,
    HostUnreachable,
    NetUnreachable,
    AdminProhibited,
    TcpReset,
    ProtocolUnreachable,
    NetProhibited,
    HostProhibited,
    PolicyFail,
    RejectRoute,
}

/// How a translation picks among the ports and addresses open to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NatOptions {
    /// For masquerade and SNAT.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) source_ports: Option<(u16, u16)>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) random: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) persistent: bool,
}

/// The kernel's helpers, with the protocols that each reads.
#[rustfmt::skip]
pub(crate) const HELPERS: [(&str, &[u8]); 11] = [
    ("amanda", &[UDP]), ("ftp", &[TCP]), ("irc", &[TCP]), ("netbios-ns", &[UDP]), ("pptp", &[TCP]),
    ("Q.931", &[TCP]), ("RAS", &[UDP]), ("sane", &[TCP]), ("sip", &[TCP, UDP]), ("snmp", &[UDP]),
    ("tftp", &[UDP]),
];

impl Side {
    pub(crate) const NAMES: [(&str, Self); 2] = [("from", Self::From), ("to", Self::To)];
}

impl CountKey {
    /// One count for the whole rule.
    pub(crate) const RULE: Self = Self {
        source: false,
        destination: false,
        port: false,
        ipv4_prefix: None,
        ipv6_prefix: None,
    };
    pub(crate) const SOURCE: Self = Self {
        source: true,
        ..Self::RULE
    };

    /// The parts as the key `per` names them.
    pub(crate) fn words(self) -> Vec<&'static str> {
        let parts = [
            ("source", self.source),
            ("destination", self.destination),
            ("port", self.port),
        ];

        parts
            .into_iter()
            .filter_map(|(word, is_in)| is_in.then_some(word))
            .collect()
    }

    pub(crate) fn prefix(self, family: Family) -> Option<u8> {
        family.pick(self.ipv4_prefix, self.ipv6_prefix)
    }
}

impl RejectWith {
    pub(crate) const NAMES: [(&str, Self); 10] = [
        ("port-unreachable", Self::PortUnreachable),
        ("host-unreachable", Self::HostUnreachable),
        ("net-unreachable", Self::NetUnreachable),
        ("admin-prohibited", Self::AdminProhibited),
        ("tcp-reset", Self::TcpReset),
        ("protocol-unreachable", Self::ProtocolUnreachable),
        ("net-prohibited", Self::NetProhibited),
        ("host-prohibited", Self::HostProhibited),
        ("policy-fail", Self::PolicyFail),
        ("reject-route", Self::RejectRoute),
    ];
}
