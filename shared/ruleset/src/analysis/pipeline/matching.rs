//! Computes the set of packets that a rule matches, at one point of a pipeline.
//!
//! The result is in terms of arriving packets. Behind a DNAT to 10.0.0.5, "to 10.0.0.0/8" is
//! therefore true of every packet, and "to 192.0.2.1" of none.

use rustc_hash::FxHashMap;

use super::changes::PacketChanges;
use super::nat_view::{Address, NatView, Port};
use crate::address::{Family, localhost};
use crate::analysis::sets::{Budgeted, Field, FieldSet, OverBudget, PacketSets, Set, UnknownKey};
use crate::interface::{Interfaces, LOOPBACK};
use crate::model::{Addresses, Match, Role, Rule};
use crate::service::{Ports, Services, WITH_PORTS, service_number};
use crate::{Hook, State, Verdict};

/// Turns matches into packet sets. It is taken along a pipeline, and remembers what earlier rules
/// have done.
pub(crate) struct Matcher<'m, 's> {
    pub(super) sets: &'m mut PacketSets<'s>,
    /// The role of the hooked chain that it is in.
    pub(super) role: Role,
    pub(crate) view: NatView,
    pub(super) changes: PacketChanges,
    /// The fields beyond addresses, service and state that rules have used so far.
    pub(crate) used_fields: FieldSet,
    /// The services of the current rule, if it depends on run-time state.
    services: Option<Services>,
    /// How often each question about run-time state has been asked.
    asked: FxHashMap<(String, Option<Services>), usize>,
}

impl<'m, 's> Matcher<'m, 's> {
    /// A matcher for packets on which no rule has acted yet.
    pub(crate) fn new(sets: &'m mut PacketSets<'s>, hook: Hook) -> Self {
        Self {
            sets,
            role: Role::Main {
                hook,
                default: Verdict::Drop,
            },
            view: NatView::new(hook),
            changes: PacketChanges::new(),
            used_fields: FieldSet::NONE,
            services: None,
            asked: FxHashMap::default(),
        }
    }

    /// The packets that a rule matches, taking in its expiry and its limits.
    pub(super) fn rule(&mut self, rule: &Rule) -> Budgeted<Set> {
        self.sets.diagrams.spend(8)?;

        self.services = None;
        if rule.depends_on_history() {
            self.services = rule.matches.iter().find_map(|rule_match| match rule_match {
                Match::Service(services) => Some(services.clone()),
                _ => None,
            });
        }

        let mut set = self.all(&rule.matches)?;
        let mut extras = Vec::new();
        if let Some(expiry) = rule.expires {
            extras.push(self.sets.before(expiry)?);
        }

        if rule.counts_by_port() {
            extras.push(self.sets.protocols(&WITH_PORTS)?);
        }

        if let Some(connections) = rule.connections
            && !set.is_empty()
        {
            extras.push(self.unknown(connections.to_string())?);
        }

        if let Some(limit) = rule.limit
            && !set.is_empty()
        {
            extras.push(self.unknown(format!("{limit} {:?}", rule.bucket))?);
        }

        for extra in extras {
            set = self.sets.diagrams.and(set, extra)?;
        }

        Ok(set)
    }

    /// The packets that pass all of `matches`.
    pub(crate) fn all(&mut self, matches: &[Match]) -> Budgeted<Set> {
        let mut set = Set::ALL;
        for rule_match in matches {
            let holding = self.holds(rule_match)?;
            set = self.sets.diagrams.and(set, holding)?;
            if set.is_empty() {
                break;
            }
        }

        Ok(set)
    }

    /// The packets for which a question about run-time state is answered yes. Each time that it is
    /// asked, it may get another answer.
    pub(super) fn unknown(&mut self, question: String) -> Budgeted<Set> {
        let times = self
            .asked
            .entry((question.clone(), self.services.clone()))
            .or_default();
        *times += 1;
        self.sets.unknown(UnknownKey {
            question,
            services: self.services.clone(),
            count: *times,
        })
    }

    fn holds(&mut self, rule_match: &Match) -> Budgeted<Set> {
        let hook = self.role.hook_and_priority().map(|(hook, _)| hook);
        match rule_match {
            Match::Family(family) => self.sets.family(Field::To, *family),
            Match::From(addresses) => self.address(Field::From, self.view.from, addresses),
            Match::To(addresses) => self.address(Field::To, self.view.to, addresses),
            Match::Service(services) => self.service(services),
            Match::Sport(ports) => self.sport(ports),
            Match::OriginalPort(ports) => {
                let of_each = WITH_PORTS.into_iter().flat_map(|protocol| {
                    ports
                        .0
                        .iter()
                        .map(move |(first, last)| Services::of(protocol, first, last))
                });

                let services = self.sets.services(&of_each.collect())?;
                self.if_tracked(services)
            }
            Match::OriginalTo(set) => {
                let addresses = self.sets.address_set(Field::To, set)?;
                self.if_tracked(addresses)
            }
            Match::Property(test) => self.property(test),
            Match::Recent(_) => self.unknown(rule_match.to_string()),
            Match::In(names) if self.view.chain == Hook::Output => Ok(Set::of(names.contains(""))),
            Match::In(names) => self.interface(Field::In, names),
            Match::Out(names) if matches!(hook, Some(Hook::Prerouting | Hook::Input)) => {
                Ok(Set::of(names.contains("")))
            }
            Match::Out(names) => self.interface(Field::Out, names),
            Match::State(states) => self.state_is(|state| states.contains(&state)),
            Match::Not(inner) => {
                let holding = self.holds(inner)?;
                self.sets.diagrams.not(holding)
            }
        }
    }

    /// The packets whose address on `side`, which the rule sees as `seen`, is one of `addresses`.
    fn address(&mut self, side: Field, seen: Address, addresses: &Addresses) -> Budgeted<Set> {
        let set = addresses.set(self.sets.lists).map_err(|_| OverBudget)?;
        let mut in_family = |family| match seen {
            Address::Localhost => Ok(Set::of(set.contains(localhost(family)))),
            _ if set.has_whole(family) => Ok(Set::ALL),
            _ if set.of_family(family).next().is_none() => Ok(Set::NONE),
            _ => self.unknown(format!("{side:?} {family:?} {addresses}")),
        };

        let (ipv4, ipv6) = match seen {
            Address::Original => return self.sets.addresses(side, addresses),
            Address::Known(address) => return Ok(Set::of(set.contains(address))),
            _ => (in_family(Family::Ipv4)?, in_family(Family::Ipv6)?),
        };

        let is_ipv4 = self.sets.family(Field::To, Family::Ipv4)?;
        self.sets.if_then_else(is_ipv4, ipv4, ipv6)
    }

    fn service(&mut self, services: &Services) -> Budgeted<Set> {
        let Port::Known(port) = self.view.port else {
            return self.sets.services(services);
        };
        // Only a protocol that has ports can have had its port translated.
        let holding = |protocol: &u8| services.0.contains(service_number(*protocol, port));
        self.sets
            .protocols(&WITH_PORTS.into_iter().filter(holding).collect::<Vec<_>>())
    }

    fn sport(&mut self, ports: &Ports) -> Budgeted<Set> {
        self.used_fields = self.used_fields.with(Field::Sport);

        let holding = match self.view.sport {
            Port::Known(port) => Set::of(ports.0.contains(port)),
            Port::Unknown if !ports.0.is_empty() && !ports.0.is_all() => {
                self.unknown(format!("sport {:?}", ports.0))?
            }
            _ => self.sets.numbers(Field::Sport, &ports.0, u16::MAX)?,
        };

        let with_ports = self.sets.protocols(&WITH_PORTS)?;
        self.sets.diagrams.and(with_ports, holding)
    }

    fn interface(&mut self, side: Field, names: &Interfaces) -> Budgeted<Set> {
        if names.patterns() != [LOOPBACK] {
            self.used_fields = self.used_fields.with(side);
        }
        self.sets.interfaces(side, names)
    }

    pub(super) fn state_is(&mut self, is_wanted: impl Fn(State) -> bool) -> Budgeted<Set> {
        let otherwise = if self.role.precedes_tracking() {
            Set::of(is_wanted(State::Invalid))
        } else {
            self.sets.states(&is_wanted)?
        };

        self.sets.if_then_else(
            self.changes.untracked,
            Set::of(is_wanted(State::Untracked)),
            otherwise,
        )
    }

    /// The packets of `set` that belong to a tracked connection.
    pub(super) fn if_tracked(&mut self, set: Set) -> Budgeted<Set> {
        let tracked = self.state_is(|state| !matches!(state, State::Invalid | State::Untracked))?;
        self.sets.diagrams.and(tracked, set)
    }
}
