//! A firewall's resolved rule set: what the server sends and the agent compiles.
//!
//! The serialised form is a wire and storage format. Unknown fields and variants are refused, so
//! that an older agent never loads half of a newer rule. A field that is added must be left out
//! at its default, so that the rule sets that do not use it keep their form and their digest.

mod builtin;
pub(crate) mod containers;
mod describe;
mod effect;
mod notation;
mod property;
mod proxies;
mod rows;
mod rule;
mod validate;

use std::collections::{BTreeMap, BTreeSet};

use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Digest;
use crate::address::AddressSet;

pub(crate) use builtin::{DISCOVERY, LISTENERS, ON_LINK, neighbour_rules};
pub use containers::Containers;
pub use effect::ENDED_MARK;
pub(crate) use effect::{
    Connections, CountKey, Effect, HELPERS, Limit, NatOptions, NewMark, Recent, RejectWith, Side,
    Unit,
};
pub(crate) use notation::parse_bits;
pub(crate) use property::{Property, PropertyMatch, ValueFormat};
pub use proxies::Proxy;
pub use rows::Row;
pub(crate) use rule::{Action, Addresses, Match, Rule, missing_list};
pub use rule::{State, Translation};
pub(crate) use validate::check_name;

/// One firewall's chains and rules, with every name looked up. It lacks only what the
/// [`Host`](crate::Host) adds. It holds no firewall id, so identical hosts share one.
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

/// A built-in step that the main chains start with.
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

/// A netfilter hook: a place on a packet's way through the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Hook {
    /// Every arriving packet, before it is routed.
    Prerouting,
    /// Packets for this host.
    Input,
    /// Packets that this host routes on.
    Forward,
    /// Packets that this host sends.
    Output,
    /// Every leaving packet, after it is routed.
    Postrouting,
}

/// What a firewall decides for a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The packet passes.
    Accept,
    /// The packet is discarded silently.
    Drop,
    /// The packet is discarded, and its sender gets an error.
    Reject,
}

/// Whose rule it is. A rule's name is unique within its origin.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Origin {
    /// A built-in step, a ban, a block list or a chain's default.
    Builtin,
    /// The group of this name.
    Group(String),
    /// The firewall's own table.
    Firewall,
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

    /// A digest that is equal for equal rule sets. It covers their lists, names and comments.
    pub fn digest(&self) -> Digest {
        Digest::of(serde_json::to_vec(self))
    }

    /// The digests of the lists that it needs.
    pub fn lists(&self) -> BTreeSet<Digest> {
        self.lists_by_name().into_values().collect()
    }

    /// The digests of the lists that it needs, by name. A list keeps its name from one version to
    /// the next, so the name finds a good base for a delta.
    pub fn lists_by_name(&self) -> BTreeMap<&str, Digest> {
        self.list_references().collect()
    }

    /// Whether the firewall is in audit mode, in which it reports what it would refuse and accepts
    /// it.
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

    /// Where an arriving packet goes once its destination is `address`.
    pub(crate) fn chain_for(&self, address: IpAddr) -> Hook {
        if address.is_loopback() || self.local.contains(address) {
            Hook::Input
        } else {
            Hook::Forward
        }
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
    pub(crate) fn hook_and_priority(self) -> Option<(Hook, i32)> {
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

    /// The verdict for a packet that no rule decides, if the chain has one.
    pub(crate) fn default(self) -> Option<Verdict> {
        match self {
            Self::Main { default, .. } | Self::Extra { default, .. } => Some(default),
            Self::Nat { .. } | Self::Named => None,
        }
    }

    /// Whether the chain comes before connection tracking, for which every packet is `invalid`.
    pub(crate) fn precedes_tracking(self) -> bool {
        matches!(
            self.hook_and_priority(),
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

    /// Whether the packets of this main chain pass `hook`.
    pub(crate) fn passes(self, hook: Self) -> bool {
        match hook {
            Self::Prerouting => self != Self::Output,
            Self::Postrouting => self != Self::Input,
            _ => self == hook,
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
