//! A firewall rule: its matches and its action.

use std::collections::BTreeSet;
use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::effect::{Answer, Connections, Effect, Limit, Mapping, Recent, Scope};
use super::property::Test;
use super::{Origin, Verdict, is_default};
use crate::address::{AddressSet, Family};
use crate::error::quoted;
use crate::interface::Interfaces;
use crate::service::{Ports, Services};
use crate::{Digest, Flaw, Lists};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    pub(crate) name: String,
    pub(crate) origin: Origin,
    /// All must hold.
    pub(crate) matches: Vec<Match>,
    /// Counts the connections that the matches hold for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) connections: Option<Connections>,
    /// Counts the packets that all else matches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) limit: Option<Limit>,
    /// Rules with the same bucket and the same limit count together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bucket: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) expires: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) effects: Vec<Effect>,
    pub(crate) action: Action,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) answer: Answer,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) mapping: Mapping,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) log: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) log_prefix: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) comment: Option<String>,
    /// It comes from the key `containers`, and its interfaces stand for the containers' bridges.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) for_containers: bool,
}

/// One condition on a packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Match {
    Family(Family),
    From(Addresses),
    To(Addresses),
    Service(Services),
    /// Holds only for protocols that have ports.
    Sport(Ports),
    /// The destination port before any DNAT, ours or another table's. As `Sport`, it needs ports.
    OriginalPort(Ports),
    /// The destination before any DNAT. It needs a tracked connection, and is never under `Not`.
    OriginalTo(AddressSet),
    /// Never under `Not`: the kernel cannot tell that a packet lacks a property.
    Property(Test),
    /// Depends on earlier packets.
    Recent(Recent),
    In(Interfaces),
    Out(Interfaces),
    State(BTreeSet<State>),
    Not(Box<Match>),
}

/// What connection tracking makes of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    New,
    Established,
    Related,
    Invalid,
    Untracked,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Addresses {
    Ranges(AddressSet),
    /// The name outlasts changes to the list, so that they can be applied as differences.
    List {
        name: String,
        digest: Digest,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Accept,
    Drop,
    Reject,
    /// Only counts and logs.
    Continue,
    Jump(String),
    /// As `Jump` and then `Return`.
    Goto(String),
    Return,
    /// Ends the NAT chain.
    Translate(Translation),
}

/// What a NAT rule does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Translation {
    Masquerade,
    Snat { address: IpAddr, port: Option<u16> },
    Dnat { address: IpAddr, port: Option<u16> },
    Redirect { port: Option<u16> },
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
            answer: Answer::default(),
            mapping: Mapping::default(),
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
        self.scopes().any(|scope| scope.port)
    }

    pub(crate) fn scopes(&self) -> impl Iterator<Item = Scope> {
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
    /// Its word, and its address and port where it has them.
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
