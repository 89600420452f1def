//! Whether a rule matches the packet. Throughout, `None` means that it may or may not.

use std::net::IpAddr;

use super::Visit;
use super::properties::PropertyValue;
use crate::address::Family;
use crate::interface::{Interfaces, LOOPBACK};
use crate::model::{Addresses, Match, PropertyMatch, Rule};
use crate::service::{WITH_PORTS, service_number};
use crate::{Hook, Lists, Packet, State};

impl Visit<'_> {
    pub(super) fn matches(&self, rule: &Rule, lists: &Lists) -> Option<bool> {
        let packet = self.packet;
        if rule.expires.is_some_and(|expiry| packet.time >= expiry) {
            return Some(false);
        }
        if rule.counts_by_port() && !WITH_PORTS.contains(&packet.protocol) {
            return Some(false);
        }

        let mut is_certain = !rule.depends_on_history();
        for rule_match in &rule.matches {
            let held = match rule_match {
                Match::In(bridges) if rule.for_containers => packet.is_from_containers(bridges),
                Match::Out(bridges) if rule.for_containers => packet.is_to_containers(bridges),
                _ => self.holds(rule_match, lists),
            };

            match held {
                Some(true) => {}
                Some(false) => return Some(false),
                None => is_certain = false,
            }
        }

        is_certain.then_some(true)
    }

    fn holds(&self, rule_match: &Match, lists: &Lists) -> Option<bool> {
        let Self { packet, view, .. } = self;
        let has_ports = WITH_PORTS.contains(&packet.protocol);
        let hook = self.role.hook_and_priority().map(|(hook, _)| hook);

        match rule_match {
            Match::Family(family) => Some(*family == Family::of(packet.from)),
            Match::From(addresses) => self.is_among(view.from, addresses, lists),
            Match::To(addresses) => self.is_among(view.to, addresses, lists),
            Match::Service(services) => {
                let service = service_number(packet.protocol, view.port);
                Some(services.0.contains(service))
            }
            Match::Sport(ports) if !has_ports || ports.0.is_empty() => Some(false),
            Match::Sport(ports) if ports.0.is_all() => Some(true),
            Match::Sport(ports) => view.sport.map(|sport| ports.0.contains(sport)),
            Match::OriginalPort(ports) => {
                let is_among = has_ports && ports.0.contains(packet.port);
                both(self.is_tracked(), Some(is_among))
            }
            Match::OriginalTo(set) => both(self.is_tracked(), Some(set.contains(packet.to))),
            Match::Property(property_match) => self.has_property(property_match),
            Match::Recent(_) => None,
            Match::In(interfaces) if view.chain == Hook::Output => Some(interfaces.contains("")),
            Match::In(interfaces) => packet.is_on(interfaces, packet.in_interface.as_deref()),
            Match::Out(interfaces) if matches!(hook, Some(Hook::Prerouting | Hook::Input)) => {
                Some(interfaces.contains(""))
            }
            Match::Out(interfaces) => packet.is_on(interfaces, packet.out_interface.as_deref()),
            Match::State(states) => self.state_is(|state| states.contains(&state)),
            Match::Not(inner) => self.holds(inner, lists).map(|held| !held),
        }
    }

    /// An unknown address is certain to be in a set only if that has all of its family.
    fn is_among(
        &self,
        address: Option<IpAddr>,
        addresses: &Addresses,
        lists: &Lists,
    ) -> Option<bool> {
        let set = addresses.set(lists).ok()?;
        let family = Family::of(self.packet.from);

        match address {
            Some(address) => Some(set.contains(address)),
            None if set.has_whole(family) => Some(true),
            None if set.of_family(family).next().is_none() => Some(false),
            None => None,
        }
    }

    fn has_property(&self, property_match: &PropertyMatch) -> Option<bool> {
        let held = match self.view.property(property_match.property, self.packet) {
            _ if property_match.values.is_empty() => Some(false),
            PropertyValue::Absent => Some(false),
            PropertyValue::Unknown => None,
            PropertyValue::Bits(_) if property_match.opposite().values.is_empty() => Some(true),
            PropertyValue::Bits(bits) => bits
                .masked(property_match.mask)
                .map(|value| property_match.holds(value)),
        };

        if property_match.property.needs_tracking() {
            both(self.is_tracked(), held)
        } else {
            held
        }
    }

    /// Whether the connection state that this chain sees is a wanted one.
    fn state_is(&self, is_wanted: impl Fn(State) -> bool) -> Option<bool> {
        let state = if self.role.precedes_tracking() {
            State::Invalid
        } else {
            self.packet.state
        };
        let if_tracked = is_wanted(state);
        let if_untracked = is_wanted(State::Untracked);

        match self.view.metadata.untracked {
            Some(true) => Some(if_untracked),
            Some(false) => Some(if_tracked),
            None => (if_tracked == if_untracked).then_some(if_tracked),
        }
    }

    pub(super) fn is_tracked(&self) -> Option<bool> {
        self.state_is(|state| !matches!(state, State::Invalid | State::Untracked))
    }
}

impl Packet {
    fn is_on(&self, interfaces: &Interfaces, name: Option<&str>) -> Option<bool> {
        match name {
            Some(name) => Some(interfaces.contains(name)),
            None if self.from.is_loopback() || self.to.is_loopback() => {
                Some(interfaces.contains(LOOPBACK))
            }
            None if interfaces.is_all() => Some(true),
            None => interfaces
                .patterns()
                .iter()
                .all(|name| name == LOOPBACK)
                .then_some(false),
        }
    }
}

fn both(a: Option<bool>, b: Option<bool>) -> Option<bool> {
    if a == Some(false) || b == Some(false) {
        Some(false)
    } else {
        a.and(b)
    }
}
