//! A firewall rule: its matches and its action.

use std::collections::BTreeSet;
use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::effect::{Connections, CountKey, Effect, Limit, NatOptions, Recent, RejectWith};
use super::property::PropertyMatch;
use super::{Origin, Verdict, is_default};
use crate::address::{AddressSet, Family};
use crate::error::quoted;
use crate::interface::Interfaces;
use crate::service::{Ports, Services};
use crate::{Digest, Flaw, Lists};

/// A firewall rule with every name looked up.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    pub(crate) name: String,
    pub(crate) origin: Origin,
    /// The rule applies to a packet for which all of these hold.
    pub(crate) matches: Vec<Match>,
    /// A limit on the connections for which the matches hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) connections: Option<Connections>,
    /// A rate limit on the packets that pass the matches and `connections`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) limit: Option<Limit>,
    /// The name of a shared limit. Rules with the same name and the same limit count together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bucket: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) expires: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) effects: Vec<Effect>,
    pub(crate) action: Action,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) answer: RejectWith,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) mapping: NatOptions,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) log: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) log_prefix: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) comment: Option<String>,
    /// Whether it comes from the key `containers`. Its interfaces then stand for the containers'
    /// bridges.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) for_containers: bool,
}

/// One thing that a rule requires of a packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Match {
    Family(Family),
    From(Addresses),
    To(Addresses),
    Service(Services),
    /// The source port. It holds only for protocols that have ports.
    Sport(Ports),
    /// The destination port before any DNAT, ours or another table's. As `Sport`, it needs ports.
    OriginalPort(Ports),
    /// The destination before any DNAT. It needs a tracked connection, and is never under `Not`.
    OriginalTo(AddressSet),
    /// It is never under `Not`, since the kernel cannot match a packet for lacking a property.
    Property(PropertyMatch),
    /// Whether an address is in a recent list, which depends on earlier packets.
    Recent(Recent),
    In(Interfaces),
    Out(Interfaces),
    State(BTreeSet<State>),
    Not(Box<Match>),
}

/// A packet's state in connection tracking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// It starts a connection, or belongs to one that has had no reply yet.
    New,
    /// It belongs to a connection that has had packets in both directions.
    Established,
    /// It is an ICMP error about a known connection, or starts one that a helper expects.
    Related,
    /// It fits no connection, and cannot start one.
    Invalid,
    /// A `notrack` rule has kept it out of connection tracking.
    Untracked,
}

/// The addresses of a match or a block.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Addresses {
    Ranges(AddressSet),
    /// A large list. Its name outlasts changes to it, so that they can be applied as differences.
    List {
        name: String,
        digest: Digest,
    },
}

/// What a rule does with a packet that it matches.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Accept,
    Drop,
    Reject,
    /// Goes on to the next rule, after this one's counter, effects and logging.
    Continue,
    Jump(String),
    /// As `Jump` and then `Return`.
    Goto(String),
    Return,
    /// Translates the connection, which ends the NAT chain.
    Translate(Translation),
}

/// What a NAT rule does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Translation {
    /// Changes the source to an address of the outgoing interface.
    Masquerade,
    /// Changes the source.
    Snat {
        /// The new source address.
        address: IpAddr,
        /// The new source port. With `None`, the kernel picks it.
        port: Option<u16>,
    },
    /// Changes the destination.
    Dnat {
        /// The new destination address.
        address: IpAddr,
        /// The new destination port. With `None`, it stays.
        port: Option<u16>,
    },
    /// Changes the destination to this host.
    Redirect {
        /// The new destination port. With `None`, it stays.
        port: Option<u16>,
    },
}

impl Rule {
    pub(crate) fn new(name: &str, origin: Origin, matches: Vec<Match>, action: Action) -> Self {
        Self {
            name: name.to_owned(),
            origin,
            matches,
            connections: None,
            limit: None,
            bucket: None,
            effects: Vec::new(),
            answer: RejectWith::default(),
            mapping: NatOptions::default(),
            log_prefix: None,
            expires: None,
            action,
            log: false,
            comment: None,
            for_containers: false,
        }
    }

    /// Whether earlier packets decide if it matches.
    pub(crate) fn depends_on_history(&self) -> bool {
        self.limit.is_some()
            || self.connections.is_some()
            || self
                .matches
                .iter()
                .any(|rule_match| rule_match.recent().is_some())
    }

    /// Whether it matches only protocols that have ports, for a limit that counts each apart.
    pub(crate) fn counts_by_port(&self) -> bool {
        self.count_keys().any(|count_key| count_key.port)
    }

    /// What its connection limit and its rate limit are each counted by.
    pub(crate) fn count_keys(&self) -> impl Iterator<Item = CountKey> {
        self.connections
            .map(|count| count.per)
            .into_iter()
            .chain(self.limit.map(|limit| limit.per))
    }
}

impl Match {
    pub(crate) fn recent(&self) -> Option<&Recent> {
        match self {
            Self::Recent(recent) => Some(recent),
            Self::Not(inner) => inner.recent(),
            _ => None,
        }
    }

    pub(super) fn addresses(&self) -> Option<&Addresses> {
        match self {
            Self::From(addresses) | Self::To(addresses) => Some(addresses),
            Self::Not(inner) => inner.addresses(),
            _ => None,
        }
    }
}

impl State {
    pub(crate) const NAMES: [(&str, Self); 5] = [
        ("new", Self::New),
        ("established", Self::Established),
        ("related", Self::Related),
        ("invalid", Self::Invalid),
        ("untracked", Self::Untracked),
    ];
}

impl Addresses {
    pub(crate) fn set<'a>(&'a self, lists: &'a Lists) -> Result<&'a AddressSet, Flaw> {
        match self {
            Self::Ranges(set) => Ok(set),
            Self::List { name, digest } => lists
                .get(digest)
                .map(|list| list.set())
                .ok_or_else(|| missing_list(name)),
        }
    }
}

pub(crate) fn missing_list(name: &str) -> Flaw {
    Flaw::new(format!("the list {} is missing", quoted(name)))
}

impl Action {
    pub(crate) fn verdict(&self) -> Option<Verdict> {
        match self {
            Self::Accept => Some(Verdict::Accept),
            Self::Drop => Some(Verdict::Drop),
            Self::Reject => Some(Verdict::Reject),
            Self::Continue | Self::Jump(_) | Self::Goto(_) | Self::Return | Self::Translate(_) => {
                None
            }
        }
    }

    /// The chain that it leads to.
    pub(crate) fn target(&self) -> Option<&str> {
        match self {
            Self::Jump(chain) | Self::Goto(chain) => Some(chain),
            _ => None,
        }
    }
}

impl Translation {
    /// Its keyword, and its address and port where it has them.
    pub(crate) fn parts(self) -> (&'static str, Option<IpAddr>, Option<u16>) {
        match self {
            Self::Masquerade => ("masquerade", None, None),
            Self::Snat { address, port } => ("snat", Some(address), port),
            Self::Dnat { address, port } => ("dnat", Some(address), port),
            Self::Redirect { port } => ("redirect", None, port),
        }
    }
}

impl From<Verdict> for Action {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Accept => Self::Accept,
            Verdict::Drop => Self::Drop,
            Verdict::Reject => Self::Reject,
        }
    }
}
