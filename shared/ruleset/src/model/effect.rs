//! What a rule can do to a packet besides deciding it, and the tests that depend on earlier packets.

use serde::{Deserialize, Serialize};

use super::is_default;
use crate::address::Family;
use crate::service::{TCP, UDP};

/// The bit of a connection's mark by which earlier agents end it. No rule tests or changes it.
pub const ENDED_MARK: u32 = 0x0800_0000;

/// Takes place when a rule matches, before its action.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Effect {
    /// Only before connection tracking. The packet is `untracked` from here on, and skips NAT.
    Untrack,
    /// Changes the bits under `mask`. `Other` is the connection's mark.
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
    /// Has the kernel read the connection, so that those which it announces are `related`.
    Helper(String),
    /// Notes a hit of the address. Without `refresh`, one that is listed keeps its first time.
    Remember {
        list: String,
        side: Side,
        refresh: bool,
    },
    Forget {
        list: String,
        side: Side,
    },
    /// For `nft monitor trace`.
    Trace,
}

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Limit {
    pub(crate) rate: u32,
    pub(crate) unit: Unit,
    pub(crate) burst: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) per: Scope,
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

/// Holds while there are at most `count` connections that the rule has seen, or else over that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Connections {
    pub(crate) count: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) per: Scope,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) over: bool,
}

/// What is counted apart. The default is one count for all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Scope {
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

/// The answer to a rejected packet. One that it does not suit gets "port unreachable".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Answer {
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
pub(crate) struct Mapping {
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

impl Scope {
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

impl Answer {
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
