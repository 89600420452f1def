//! Published ports that arrive at Docker's proxy, as IPv6 does for a container that has only IPv4.
//!
//! Such a packet meets the chain `input`, and must get the verdict that it would get on its way to
//! the container. So the host's `input` starts with a copy of the rules that forwarded packets
//! meet.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Action, Addresses, Chain, Effect, Hook, Match, Origin, Property, PropertyMatch, Role, Rule,
    RuleSet, Verdict,
};
use crate::Lists;
use crate::address::Family;
use crate::interface::{Interfaces, LOOPBACK};
use crate::service::{Services, service_number};

/// The name of the rules that let the proxies reach their containers.
const ONWARD_RULE: &str = "containers:proxy";

/// A socket of Docker's proxy, and the container behind it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proxy {
    /// Where it listens. An unspecified address is all of the host's in that family.
    pub address: IpAddr,
    /// The host's side, such as `tcp/8080`.
    pub service: String,
    /// The container's side.
    pub to: SocketAddr,
    /// The container's bridge.
    pub bridge: String,
}

/// A proxy whose service has been read.
struct Listener<'a> {
    proxy: &'a Proxy,
    host_service: Services,
    protocol: u8,
}

/// Copies the chains that forwarded packets meet, for the packets that arrive at the proxies.
struct ChainCopier<'a> {
    lists: &'a Lists,
    listeners: Vec<Listener<'a>>,
    originals: HashMap<&'a str, &'a Chain>,
    /// The copies of named chains, by the names of their originals.
    named: BTreeMap<&'a str, Chain>,
}

impl Proxy {
    /// A proxy for `service` at `address`, which leads `to` a container on `bridge`.
    pub fn new(address: IpAddr, service: String, to: SocketAddr, bridge: String) -> Self {
        Self {
            address,
            service,
            to,
            bridge,
        }
    }
}

impl RuleSet {
    /// Has the chains on the hook `forward` decide on what arrives at these proxies.
    pub(super) fn add_proxies(&mut self, proxies: &[Proxy], lists: &Lists) {
        let listeners: Vec<Listener<'_>> = proxies.iter().filter_map(Listener::of).collect();
        if listeners.is_empty() {
            return;
        }

        if let Some(output) = self.main_chain(Hook::Output) {
            output.rules.extend(onward_rules(&listeners));
        }

        let written = self.chains.clone();
        let originals = written
            .iter()
            .map(|chain| (chain.name.as_str(), chain))
            .collect();

        let mut copier = ChainCopier {
            lists,
            listeners,
            originals,
            named: BTreeMap::new(),
        };

        // Copies go first, so that a counter that they share is described by its original.
        for chain in &written {
            match chain.role {
                Role::Main {
                    hook: Hook::Forward,
                    ..
                } => {
                    if let Some(input) = self.main_chain(Hook::Input) {
                        input.rules.splice(0..0, copier.rules_of(chain));
                    }
                }
                Role::Extra {
                    hook: Hook::Forward,
                    priority,
                    ..
                } => {
                    let priority = self.free_input_priority(priority);
                    let role = Role::Extra {
                        hook: Hook::Input,
                        priority,
                        default: Verdict::Accept,
                    };

                    let copy = Chain {
                        name: copy_name(&chain.name),
                        role,
                        rules: copier.rules_of(chain),
                    };
                    self.chains.insert(0, copy);
                }
                _ => {}
            }
        }

        self.chains.splice(0..0, copier.named.into_values());
    }

    fn main_chain(&mut self, hook: Hook) -> Option<&mut Chain> {
        self.chains
            .iter_mut()
            .find(|chain| chain.role.hook_and_priority() == Some((hook, 0)))
    }

    /// The first priority from `wanted` on that no chain on the hook `input` has.
    fn free_input_priority(&self, mut wanted: i32) -> i32 {
        let taken: HashSet<(Hook, i32)> = self
            .chains
            .iter()
            .filter_map(|chain| chain.role.hook_and_priority())
            .collect();

        while taken.contains(&(Hook::Input, wanted)) {
            wanted = wanted.wrapping_add(1);
        }

        wanted
    }
}

impl<'a> Listener<'a> {
    fn of(proxy: &'a Proxy) -> Option<Self> {
        let host_service = Services::parse(&proxy.service).ok()?;
        let (protocol, _) = *host_service.by_protocol().first()?;

        Some(Self {
            proxy,
            host_service,
            protocol,
        })
    }

    /// Whether the match holds on the way to the container, or `None` if that depends on the
    /// packet.
    fn decides(&self, rule_match: &Match, lists: &Lists) -> Option<bool> {
        match rule_match {
            Match::To(addresses) => Some(
                addresses
                    .set(lists)
                    .is_ok_and(|set| set.contains(self.proxy.to.ip())),
            ),
            Match::Service(services) => Some(
                services
                    .0
                    .contains(service_number(self.protocol, self.proxy.to.port())),
            ),
            Match::Out(interfaces) => Some(interfaces.contains(&self.proxy.bridge)),
            Match::Property(property_match) if property_match.property == Property::Dnat => {
                Some(property_match.holds(1))
            }
            Match::Not(inner) => self.decides(inner, lists).map(|holds| !holds),
            _ => None,
        }
    }
}

impl<'a> ChainCopier<'a> {
    /// The copies of a chain's rules and of its default.
    fn rules_of(&mut self, chain: &'a Chain) -> Vec<Arc<Rule>> {
        let mut copies = Vec::new();
        for rule in &chain.rules {
            copies.extend(self.copies_of(rule));
        }

        if let Some(verdict) = chain.role.default() {
            let name = copy_name(&format!("default of {}", chain.name));
            let default = Rule::new(&name, Origin::Firewall, Vec::new(), verdict.into());
            copies.extend(self.copies_of(&default));
        }

        copies
    }

    /// One copy for each address at which proxies listen whose packets the rule can match.
    fn copies_of(&mut self, rule: &Rule) -> Vec<Arc<Rule>> {
        let mut services: BTreeMap<IpAddr, Vec<Services>> = BTreeMap::new();
        let mut open_matches = Vec::new();
        for listener in &self.listeners {
            let decided = |rule_match: &Match| listener.decides(rule_match, self.lists);
            let cannot_match = rule.matches.iter().any(|one| decided(one) == Some(false));
            if cannot_match {
                continue;
            }

            services
                .entry(listener.proxy.address)
                .or_default()
                .push(listener.host_service.clone());

            open_matches = rule
                .matches
                .iter()
                .filter(|one| decided(one).is_none())
                .collect();
        }

        if services.is_empty() {
            return Vec::new();
        }

        let template = self.for_input(rule);
        let at_address = |(address, services): (IpAddr, Vec<Services>)| {
            let mut matches = arrives_at(address, services.into_iter().collect());
            matches.extend(open_matches.iter().copied().cloned());
            Arc::new(Rule {
                matches,
                ..template.clone()
            })
        };

        services.into_iter().map(at_address).collect()
    }

    /// The rule's action and effects as they can work in `input`. It keeps its name, and so its
    /// counter and limits, unless it leads to another chain.
    fn for_input(&mut self, rule: &Rule) -> Rule {
        let mut copy = rule.clone();
        copy.effects
            .retain(|effect| !matches!(effect, Effect::ClampMss(_)));

        if let Action::Jump(target) | Action::Goto(target) = &mut copy.action {
            self.copy_named(target);
            *target = copy_name(target);
            copy.name = copy_name(&rule.name);
        }

        copy
    }

    fn copy_named(&mut self, name: &str) {
        let Some(&chain) = self.originals.get(name) else {
            return;
        };

        if self.named.contains_key(name) {
            return;
        }

        let copy = Chain {
            name: copy_name(name),
            role: Role::Named,
            rules: self.rules_of(chain),
        };
        self.named.insert(&chain.name, copy);
    }
}

/// Lets the proxies, which run as root, reach their containers.
fn onward_rules(listeners: &[Listener<'_>]) -> Vec<Arc<Rule>> {
    let mut services: BTreeMap<IpAddr, Vec<Services>> = BTreeMap::new();
    for listener in listeners {
        let to = listener.proxy.to;
        let service = Services::of(listener.protocol, to.port(), to.port());
        services.entry(to.ip()).or_default().push(service);
    }

    let to_container = |(address, services): (IpAddr, Vec<Services>)| {
        let matches = vec![
            is_for(address),
            Match::Service(services.into_iter().collect()),
            Match::Property(PropertyMatch::equal(Property::User, 0)),
        ];

        Arc::new(Rule::new(
            ONWARD_RULE,
            Origin::Firewall,
            matches,
            Action::Accept,
        ))
    };

    services.into_iter().map(to_container).collect()
}

fn is_for(address: IpAddr) -> Match {
    Match::To(Addresses::Ranges([address].into_iter().collect()))
}

/// The matches for a packet from another host to a proxy.
fn arrives_at(address: IpAddr, services: Services) -> Vec<Match> {
    let destination = if address.is_unspecified() {
        Match::Family(Family::of(address))
    } else {
        is_for(address)
    };

    let on_loopback = Match::In(Interfaces::new(vec![LOOPBACK.into()]));

    vec![
        destination,
        Match::Service(services),
        Match::Not(Box::new(on_loopback)),
    ]
}

fn copy_name(original: &str) -> String {
    format!("{original} (Docker's proxy)")
}
