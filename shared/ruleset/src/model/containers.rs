//! The rules that the key `containers` stands for, and how they are fitted to one host.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Match, Property, PropertyMatch, Proxy, Rule, RuleSet};
use crate::Lists;
use crate::interface::{Interfaces, parse_pattern};

/// The names that Docker and Podman give their bridges, and that nothing else uses.
const OWN_NAMES: [&str; 3] = ["cni-podman*", "docker*", "podman*"];

/// The pattern for the bridges of Docker's other networks. Unrelated bridges can match it too, so a
/// host lists these one by one.
const NETWORKS: &str = "br-*";

/// The bridge that stands for all of them in an example.
pub(crate) const EXAMPLE_BRIDGE: &str = "docker0";

/// What Docker and Podman have set up on one host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Containers {
    /// The names of their bridges.
    pub bridges: Vec<String>,
    /// Where published ports also arrive at Docker's proxy on the host.
    pub proxies: Vec<Proxy>,
}

impl Containers {
    /// Whether Docker or Podman gives this name to a bridge of its own accord.
    pub fn is_usual_bridge(name: &str) -> bool {
        let is_network_id =
            |id: &str| id.len() == 12 && id.bytes().all(|digit| digit.is_ascii_hexdigit());

        name.strip_prefix("br-").is_some_and(is_network_id) || own_names().contains(name)
    }

    fn interfaces(&self) -> Interfaces {
        let is_plain = |name: &&String| {
            parse_pattern(name).is_ok_and(|pattern| pattern == **name && !name.ends_with('*'))
        };
        let named = self.bridges.iter().filter(is_plain).cloned();

        Interfaces::new(
            OWN_NAMES
                .map(String::from)
                .into_iter()
                .chain(named)
                .collect(),
        )
    }
}

fn own_names() -> Interfaces {
    Interfaces::new(OWN_NAMES.map(String::from).into())
}

/// The patterns for the containers' bridges, where the host's own list is not known.
pub(crate) fn any_bridge() -> Interfaces {
    Interfaces::new(
        OWN_NAMES
            .into_iter()
            .chain([NETWORKS])
            .map(String::from)
            .collect(),
    )
}

/// Holds for a connection whose destination was translated, as that to a published port is.
pub(crate) fn is_translated() -> Match {
    Match::Property(PropertyMatch::equal(Property::Dnat, 1))
}

impl RuleSet {
    /// The rule set, which must be valid, as it is on a host with these containers.
    pub(crate) fn on_host(&self, containers: &Containers, lists: &Lists) -> Cow<'_, Self> {
        if !self.has_containers() {
            return Cow::Borrowed(self);
        }

        let bridges = containers.interfaces();
        let mut fitted = self.clone();
        let rules = fitted.chains.iter_mut().flat_map(|chain| &mut chain.rules);
        for rule in rules.filter(|rule| rule.for_containers) {
            *rule = Arc::new(on_bridges(rule, &bridges));
        }

        fitted.add_proxies(&containers.proxies, lists);

        Cow::Owned(fitted)
    }

    /// Whether the key `containers` has added rules to it.
    pub fn has_containers(&self) -> bool {
        self.rules().any(|rule| rule.for_containers)
    }
}

fn on_bridges(rule: &Rule, bridges: &Interfaces) -> Rule {
    let mut rule = rule.clone();
    for rule_match in &mut rule.matches {
        if let Match::In(interfaces) | Match::Out(interfaces) = rule_match {
            interfaces.clone_from(bridges);
        }
    }

    rule
}
