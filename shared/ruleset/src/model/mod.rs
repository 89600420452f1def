//! A firewall's resolved rule set: what the server sends and the agent compiles.
//!
//! The serialised form is a wire and storage format. Unknown fields and variants are refused, so
//! that an older agent never loads half of a newer rule. A field that is added must be left out
//! at its default, so that the rule sets that do not use it keep their form and their digest.

mod builtin;
pub(crate) mod containers;
mod describe;
mod effect;
mod property;
mod proxies;
mod rows;
mod validate;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::address::{AddressSet, Family};
use crate::interface::Interfaces;
use crate::service::{Ports, Services};
use crate::{Digest, Flaw, Lists};

pub(crate) use builtin::{DISCOVERY, LISTENERS, ON_LINK, neighbour_rules};
pub use containers::Containers;
pub use effect::ENDED_MARK;
pub(crate) use effect::{
    Answer, Connections, Effect, HELPERS, Mapping, NewMark, Recent, Scope, Side,
};
pub(crate) use property::{Form, Property, Test, parse_bits};
pub use proxies::Proxy;
pub use rows::Row;
pub(crate) use validate::check_name;

/// Everything that decides a packet's fate on one firewall, but for what only the host knows.
/// It holds no firewall id, so identical hosts share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleSet {
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) mode: Mode,
    pub(crate) builtin: BTreeSet<Builtin>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) block: Vec<Block>,
    pub(crate) chains: Vec<Chain>,
    /// The targets of DNAT rules that are the host's own addresses.
    #[serde(default, skip_serializing_if = "AddressSet::is_empty")]
    pub(crate) local: AddressSet,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    #[default]
    Enforce,
    /// Reports what would be dropped, and accepts it.
    Audit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Builtin {
    Loopback,
    Neighbours,
    Established,
}

/// Sources that are dropped before connection state is looked at.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Block {
    pub(crate) name: String,
    pub(crate) addresses: Addresses,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Chain {
    /// A group's named chains are `GROUP/NAME`, so that nobody else can add to them.
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) rules: Vec<Arc<Rule>>,
}

/// How packets get into a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Role {
    /// `input`, `forward` or `output`: at priority 0, with the built-in steps.
    Main { hook: Hook, default: Verdict },
    /// One more chain on a hook. A packet must be accepted by every chain on its way.
    Extra {
        hook: Hook,
        priority: i32,
        default: Verdict,
    },
    /// Sees the first packet of each connection.
    Nat { hook: Hook },
    /// Reached by jumps.
    Named,
}

/// A place on a packet's way through the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    Postrouting,
}

/// A packet's fate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Accept,
    Drop,
    Reject,
}

/// Whose rule it is. A rule's name is unique within its origin.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Origin {
    /// A built-in step, a ban, a block list or a chain's default.
    Builtin,
    Group(String),
    Firewall,
}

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

impl RuleSet {
    /// The rule set that accepts every packet, as a host without rules does.
    pub fn open() -> Self {
        let accepting = |hook: Hook| Chain {
            name: hook.to_string(),
            role: Role::Main {
                hook,
                default: Verdict::Accept,
            },
            rules: Vec::new(),
        };

        Self {
            mode: Mode::Enforce,
            builtin: BTreeSet::new(),
            block: Vec::new(),
            chains: Hook::MAIN.map(accepting).into(),
            local: AddressSet::default(),
        }
    }

    /// Equal for equal rule sets. It covers their lists, names and comments.
    pub fn digest(&self) -> Digest {
        Digest::of(serde_json::to_vec(self))
    }

    /// The digests of the lists that it needs.
    pub fn lists(&self) -> BTreeSet<Digest> {
        self.lists_by_name().into_values().collect()
    }

    /// The same by name. Two versions of a list have one name, so one is a good base for a delta
    /// to the other.
    pub fn lists_by_name(&self) -> BTreeMap<&str, Digest> {
        self.list_references().collect()
    }

    pub fn is_audit(&self) -> bool {
        self.mode == Mode::Audit
    }

    /// The times at which rules expire.
    pub fn expiries(&self) -> BTreeSet<Timestamp> {
        self.rules().filter_map(|rule| rule.expires).collect()
    }

    /// The names of the rules that people wrote, in order.
    pub fn rule_names(&self) -> impl Iterator<Item = (&Origin, &str)> {
        self.rules().map(|rule| (&rule.origin, rule.name.as_str()))
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.chains.iter().flat_map(|chain| &chain.rules)
    }

    fn list_references(&self) -> impl Iterator<Item = (&str, Digest)> {
        let matched = self
            .rules()
            .flat_map(|rule| &rule.matches)
            .filter_map(Match::addresses);

        let blocked = self.block.iter().map(|block| &block.addresses);
        blocked
            .chain(matched)
            .filter_map(|addresses| match addresses {
                Addresses::List { name, digest } => Some((name.as_str(), *digest)),
                Addresses::Ranges(_) => None,
            })
    }
}

impl Role {
    /// The hook and priority of a chain that has them. Lower priorities come first.
    pub(crate) fn place(self) -> Option<(Hook, i32)> {
        match self {
            Self::Main { hook, .. } => Some((hook, 0)),
            Self::Extra { hook, priority, .. } => Some((hook, priority)),
            Self::Nat {
                hook: Hook::Postrouting,
            } => Some((Hook::Postrouting, 100)),
            Self::Nat { hook } => Some((hook, -100)),
            Self::Named => None,
        }
    }

    pub(crate) fn default(self) -> Option<Verdict> {
        match self {
            Self::Main { default, .. } | Self::Extra { default, .. } => Some(default),
            Self::Nat { .. } | Self::Named => None,
        }
    }

    /// Whether the chain comes before connection tracking, for which every packet is `invalid`.
    pub(crate) fn precedes_tracking(self) -> bool {
        matches!(
            self.place(),
            Some((Hook::Prerouting | Hook::Output, ..=-200))
        )
    }
}

impl Hook {
    pub(crate) const MAIN: [Self; 3] = [Self::Input, Self::Forward, Self::Output];
    pub(crate) const NAMES: [(&str, Self); 5] = [
        ("input", Self::Input),
        ("forward", Self::Forward),
        ("output", Self::Output),
        ("prerouting", Self::Prerouting),
        ("postrouting", Self::Postrouting),
    ];
}

impl Rule {
    pub(crate) fn new(name: &str, origin: Origin, matches: Vec<Match>, action: Action) -> Self {
        let name = name.to_owned();
        Self {
            name,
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

    fn addresses(&self) -> Option<&Addresses> {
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
    Flaw::new(format!(
        "the list {} is missing",
        crate::error::quoted(name)
    ))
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

impl Verdict {
    pub(crate) const NAMES: [(&str, Self); 3] = [
        ("accept", Self::Accept),
        ("drop", Self::Drop),
        ("reject", Self::Reject),
    ];
}

/// The word for a value, from its table of names.
pub(crate) fn name_in<T: PartialEq>(names: &[(&'static str, T)], value: &T) -> &'static str {
    names
        .iter()
        .find(|(_, named)| named == value)
        .map_or("", |(name, _)| name)
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
