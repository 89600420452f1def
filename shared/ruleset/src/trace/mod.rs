//! One packet's way through a rule set, by plain first match.
//!
//! This shares no logic with the analysis or the compiler, so each can be tested against it.

mod containers;
mod properties;

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::Serialize;

use crate::address::Family;
use crate::interface::{Interfaces, LOOPBACK};
use crate::model::{Action, Addresses, Chain, Match, Role, Rule, Translation};
use crate::service::{WITH_PORTS, service_number};
use crate::{Containers, Flaw, Hook, Lists, Origin, Packet, RuleSet, State, Verdict};
use containers::Publishing;
use properties::{Metadata, PropertyValue};

/// What became of a packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// The rules that match or may match, in order.
    pub steps: Vec<Step>,
    /// The steps that can be the last word, with their verdicts as if enforced. There are several
    /// when the way depends on a rate limit or on something that the packet leaves unknown.
    pub endings: Vec<(Verdict, Step)>,
    /// The firewall only reports what it would drop.
    pub audit: bool,
    /// The verdict depends on whether a container publishes the port. The steps in `forward` are
    /// for the case that one does.
    pub depends_on_publishing: bool,
    /// What NAT rules may do to it.
    pub translations: BTreeSet<Translation>,
    /// A rule may keep it out of connection tracking.
    pub may_be_untracked: bool,
}

/// A rule that matches.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Step {
    pub chain: String,
    pub rule: String,
    pub origin: Origin,
    pub action: String,
    /// False if it only may match.
    pub certain: bool,
}

/// A rule set made ready for tracing many packets.
pub struct Tracer<'a> {
    rules: &'a RuleSet,
    lists: &'a Lists,
    chains: Vec<Chain>,
    by_name: HashMap<String, usize>,
    has_containers: bool,
}

/// Traces one packet. Fails if the rule set is invalid or a list is missing.
pub fn trace(rules: &RuleSet, lists: &Lists, packet: &Packet) -> Result<Trace, Flaw> {
    Ok(Tracer::new(rules, lists)?.trace(packet))
}

impl Trace {
    /// What happens to the packet, or `None` if that may go several ways.
    pub fn verdict(&self) -> Option<Verdict> {
        if self.audit {
            Some(Verdict::Accept)
        } else {
            self.enforced_verdict()
        }
    }

    /// As [`Trace::verdict`], were the firewall not in audit mode.
    pub fn enforced_verdict(&self) -> Option<Verdict> {
        let (first, _) = self.endings.first()?;
        self.endings
            .iter()
            .all(|(verdict, _)| verdict == first)
            .then_some(*first)
    }

    /// Whether the packet is certain to be dropped or rejected.
    pub fn is_refused(&self) -> bool {
        !self.audit
            && self
                .endings
                .iter()
                .all(|(verdict, _)| *verdict != Verdict::Accept)
    }
}

/// What one chain sees of the packet. `None` is unknown.
#[derive(Clone, Copy, PartialEq)]
struct View {
    chain: Hook,
    from: Option<IpAddr>,
    to: Option<IpAddr>,
    port: u16,
    sport: Option<u16>,
    metadata: Metadata,
}

struct Visit<'a> {
    packet: &'a Packet,
    view: View,
    role: Role,
    /// The rules that end the chain on the hook.
    exits: Vec<(&'a Rule, Step, Metadata)>,
    steps: &'a mut Vec<Step>,
}

impl<'a> Tracer<'a> {
    /// Fails if the rule set is invalid or a list is missing.
    pub fn new(rules: &'a RuleSet, lists: &'a Lists) -> Result<Self, Flaw> {
        rules.validate(lists)?;

        Ok(Self::with_chains(rules.expanded(), rules, lists))
    }

    /// As [`Tracer::new`], for the rules as they are on a host with these containers.
    pub fn on_host(
        rules: &'a RuleSet,
        lists: &'a Lists,
        containers: &Containers,
    ) -> Result<Self, Flaw> {
        rules.validate(lists)?;

        Ok(Self::with_chains(
            rules.on_host(containers, lists).expanded(),
            rules,
            lists,
        ))
    }

    fn with_chains(chains: Vec<Chain>, rules: &'a RuleSet, lists: &'a Lists) -> Self {
        let by_name = chains
            .iter()
            .enumerate()
            .map(|(at, chain)| (chain.name.clone(), at))
            .collect();

        Self {
            rules,
            lists,
            chains,
            by_name,
            has_containers: rules.has_containers(),
        }
    }

    pub fn trace(&self, packet: &Packet) -> Trace {
        let way = if self.has_containers {
            packet.publishing()
        } else {
            Publishing::Unrelated
        };

        let forwarded = match way {
            Publishing::Unrelated => return self.follow(packet),
            Publishing::Published(forwarded) => return self.follow(&forwarded),
            Publishing::MayBePublished(forwarded) => self.follow(&forwarded),
        };

        let mut trace = self.follow(packet);
        let accepts = |trace: &Trace| {
            trace
                .enforced_verdict()
                .map(|given| given == Verdict::Accept)
        };

        if accepts(&trace) != accepts(&forwarded) {
            trace.depends_on_publishing = true;
            trace.steps.extend(forwarded.steps);
            trace.endings.extend(forwarded.endings);
        }

        trace
    }

    /// As [`Tracer::trace`] for a packet in the chain that it names, whose source may be any of its
    /// family.
    pub fn trace_from_anywhere(&self, packet: &Packet) -> Trace {
        self.follow_from(None, packet)
    }

    fn follow(&self, packet: &Packet) -> Trace {
        self.follow_from(Some(packet.from), packet)
    }

    fn follow_from(&self, from: Option<IpAddr>, packet: &Packet) -> Trace {
        let mut trace = Trace {
            audit: self.rules.is_audit(),
            ..Trace::default()
        };

        let Packet {
            chain,
            to,
            port,
            sport,
            ..
        } = *packet;

        let start = View {
            chain,
            from,
            to: Some(to),
            port,
            sport,
            metadata: Metadata::new(packet),
        };

        // Each form in which the packet may still be on its way, with the rules that accepted it.
        let mut alive: Vec<(View, Vec<Step>)> = vec![(start, Vec::new())];
        let mut is_routed = false;
        for chain in &self.chains {
            if !is_routed
                && chain
                    .role
                    .place()
                    .is_some_and(|(hook, _)| hook > Hook::Prerouting)
            {
                is_routed = true;
                for (view, _) in alive
                    .iter_mut()
                    .filter(|(view, _)| view.chain == Hook::Forward)
                {
                    view.metadata = view.metadata.forwarded();
                }
            }

            let mut next: Vec<(View, Vec<Step>)> = Vec::new();
            for (view, accepted) in alive {
                for (view, accepted) in self.pass(chain, packet, view, accepted, &mut trace) {
                    match next.iter_mut().find(|(known, _)| *known == view) {
                        Some((_, known)) => known.extend(accepted),
                        None => next.push((view, accepted)),
                    }
                }
            }

            alive = next;
        }

        trace.may_be_untracked = alive
            .iter()
            .any(|(view, _)| view.metadata.untracked != Some(false));

        let accepted = alive.into_iter().flat_map(|(_, accepted)| accepted);
        trace
            .endings
            .extend(accepted.map(|step| (Verdict::Accept, step)));
        trace
            .endings
            .sort_by_key(|(_, step)| trace.steps.iter().position(|met| met == step));
        trace.endings.dedup();

        trace
    }

    /// Sends the packet through one chain, and returns the forms in which it comes out.
    fn pass(
        &self,
        chain: &Chain,
        packet: &Packet,
        view: View,
        accepted: Vec<Step>,
        trace: &mut Trace,
    ) -> Vec<(View, Vec<Step>)> {
        let Some((hook, priority)) = chain.role.place() else {
            return vec![(view, accepted)];
        };

        let is_nat = matches!(chain.role, Role::Nat { .. });
        let skips_nat = packet.state != State::New
            || view.metadata.untracked == Some(true)
            || packet.translated_to.is_some() && priority < 0;

        if !view.chain.passes(hook) || is_nat && skips_nat {
            return vec![(view, accepted)];
        }

        let mut seen = view;
        let before_nat = matches!(hook, Hook::Prerouting | Hook::Output) && priority < -100;
        if let Some(target) = packet.translated_to.filter(|_| !before_nat) {
            seen.to = Some(target.ip());
            seen.port = target.port();
        }

        let steps = &mut trace.steps;
        let mut visit = Visit {
            packet,
            view: seen,
            role: chain.role,
            exits: Vec::new(),
            steps,
        };

        let may_skip = is_nat && view.metadata.untracked.is_none();
        let mut passed = self.walk(chain, !may_skip, &mut visit);
        if may_skip {
            merge(&mut passed, view.metadata);
        }

        let mut onward = Vec::new();
        let mut accepting = Vec::new();
        for (rule, step, metadata) in visit.exits {
            match (&rule.action, rule.action.verdict()) {
                (Action::Translate(how), _) => {
                    trace.translations.insert(*how);
                    let mut view = self.translate(View { metadata, ..view }, *how, packet);
                    if rule.mapping.random {
                        view.sport = view.sport.filter(|_| hook != Hook::Postrouting);
                    }
                    onward.push((view, accepted.clone()))
                }
                (_, Some(Verdict::Accept) | None) => {
                    merge(&mut passed, metadata);
                    accepting.push(step);
                }
                (_, Some(verdict)) => trace.endings.push((verdict, step)),
            }
        }

        if let Some(metadata) = passed {
            let is_main = matches!(chain.role, Role::Main { .. });
            onward.push((
                View { metadata, ..view },
                if is_main { accepting } else { accepted },
            ));
        }

        onward
    }

    /// Returns the packet as it comes back out of the chain, if it may.
    fn walk<'v>(
        &'v self,
        chain: &'v Chain,
        certain: bool,
        visit: &mut Visit<'v>,
    ) -> Option<Metadata> {
        let mut returned = None;
        for rule in &chain.rules {
            let matched = self.matches(rule, visit);
            if matched == Some(false) {
                continue;
            }

            let sure = matched == Some(true);
            let step = Step {
                chain: chain.name.clone(),
                rule: rule.name.clone(),
                origin: rule.origin.clone(),
                action: rule.action.to_string(),
                certain: certain && sure,
            };
            visit.steps.push(step.clone());

            let mut continuing = (!sure).then_some(visit.view.metadata);

            for effect in &rule.effects {
                visit.view.metadata.apply(effect, visit.is_tracked());
            }

            let target = rule.action.target().and_then(|name| self.by_name.get(name));
            let back = match target {
                Some(&at) => self.walk(&self.chains[at], step.certain, visit),
                None => Some(visit.view.metadata),
            };

            match (&rule.action, back) {
                (_, None) => {}
                (Action::Continue | Action::Jump(_), Some(back)) => merge(&mut continuing, back),
                (Action::Return | Action::Goto(_), Some(back)) => merge(&mut returned, back),
                (
                    Action::Accept | Action::Drop | Action::Reject | Action::Translate(_),
                    Some(back),
                ) => {
                    visit.exits.push((rule, step, back));
                }
            }

            let Some(metadata) = continuing else {
                return returned;
            };

            visit.view.metadata = metadata;
        }

        merge(&mut returned, visit.view.metadata);
        returned
    }

    /// `None` is "may".
    fn matches(&self, rule: &Rule, visit: &Visit<'_>) -> Option<bool> {
        if rule
            .expires
            .is_some_and(|expiry| visit.packet.time >= expiry)
        {
            return Some(false);
        }

        if rule.counts_by_port() && !WITH_PORTS.contains(&visit.packet.protocol) {
            return Some(false);
        }

        let mut sure = !rule.depends_on_history();
        for rule_match in &rule.matches {
            let held = match rule_match {
                Match::In(bridges) if rule.for_containers => {
                    visit.packet.is_from_containers(bridges)
                }
                Match::Out(bridges) if rule.for_containers => {
                    visit.packet.is_to_containers(bridges)
                }
                _ => self.holds(rule_match, visit),
            };

            match held {
                Some(false) => return Some(false),
                held => sure &= held.is_some(),
            }
        }

        sure.then_some(true)
    }

    fn holds(&self, rule_match: &Match, visit: &Visit<'_>) -> Option<bool> {
        let Visit {
            packet, view, role, ..
        } = visit;
        let has_ports = WITH_PORTS.contains(&packet.protocol);
        let hook = role.place().map(|(hook, _)| hook);

        let among = |addresses: &Addresses, address: Option<IpAddr>| {
            let set = addresses.set(self.lists).ok()?;
            let family = Family::of(packet.from);
            match address {
                Some(address) => Some(set.contains(address)),
                None if set.has_whole(family) => Some(true),
                None => set.of_family(family).next().is_none().then_some(false),
            }
        };

        match rule_match {
            Match::Family(family) => Some(*family == Family::of(packet.from)),
            Match::From(addresses) => among(addresses, view.from),
            Match::To(addresses) => among(addresses, view.to),
            Match::Service(services) => Some(
                services
                    .0
                    .contains(service_number(packet.protocol, view.port)),
            ),
            Match::Sport(ports) if !has_ports || ports.0.is_empty() => Some(false),
            Match::Sport(ports) if ports.0.is_all() => Some(true),
            Match::Sport(ports) => view.sport.map(|sport| ports.0.contains(sport)),
            Match::OriginalPort(ports) => both(
                visit.is_tracked(),
                Some(has_ports && ports.0.contains(packet.port)),
            ),
            Match::OriginalTo(set) => both(visit.is_tracked(), Some(set.contains(packet.to))),
            Match::Property(test) => {
                let held = match view.property(test.property, packet) {
                    _ if test.values.is_empty() => Some(false),
                    PropertyValue::Absent => Some(false),
                    PropertyValue::Unknown => None,
                    PropertyValue::Bits(_) if test.opposite().values.is_empty() => Some(true),
                    PropertyValue::Bits(bits) => {
                        bits.masked(test.mask).map(|value| test.holds(value))
                    }
                };

                if test.property.needs_tracking() {
                    both(visit.is_tracked(), held)
                } else {
                    held
                }
            }
            Match::Recent(_) => None,
            Match::In(interfaces) if view.chain == Hook::Output => Some(interfaces.contains("")),
            Match::In(interfaces) => packet.is_on(interfaces, packet.in_interface.as_deref()),
            Match::Out(interfaces) if matches!(hook, Some(Hook::Prerouting | Hook::Input)) => {
                Some(interfaces.contains(""))
            }
            Match::Out(interfaces) => packet.is_on(interfaces, packet.out_interface.as_deref()),
            Match::State(states) => visit.of_state(|state| states.contains(&state)),
            Match::Not(inner) => self.holds(inner, visit).map(|held| !held),
        }
    }

    fn translate(&self, view: View, translation: Translation, packet: &Packet) -> View {
        let arrives = view.chain != Hook::Output;
        match translation {
            Translation::Masquerade => View {
                from: None,
                sport: None,
                ..view
            },
            Translation::Snat { address, port } => View {
                from: Some(address),
                sport: port,
                ..view
            },
            Translation::Dnat { address, port } => {
                let chain = if arrives {
                    self.rules.chain_for(address)
                } else {
                    view.chain
                };

                View {
                    chain,
                    to: Some(address),
                    port: port.unwrap_or(view.port),
                    ..view
                }
            }
            // The new destination is whichever address the interface has first.
            Translation::Redirect { port } if arrives => View {
                chain: Hook::Input,
                to: None,
                port: port.unwrap_or(view.port),
                ..view
            },
            Translation::Redirect { port } => {
                let to = Some(localhost(Family::of(packet.to)));
                View {
                    to,
                    port: port.unwrap_or(view.port),
                    ..view
                }
            }
        }
    }
}

impl Visit<'_> {
    /// What `test` says of the state that this chain sees.
    fn of_state(&self, test: impl Fn(State) -> bool) -> Option<bool> {
        let otherwise = if self.role.precedes_tracking() {
            State::Invalid
        } else {
            self.packet.state
        };

        match self.view.metadata.untracked {
            Some(true) => Some(test(State::Untracked)),
            Some(false) => Some(test(otherwise)),
            None => Some(test(otherwise)).filter(|&held| held == test(State::Untracked)),
        }
    }

    fn is_tracked(&self) -> Option<bool> {
        self.of_state(|state| !matches!(state, State::Invalid | State::Untracked))
    }
}

/// Adds one more way in which the packet may get somewhere.
fn merge(so_far: &mut Option<Metadata>, other: Metadata) {
    *so_far = Some(so_far.map_or(other, |known| known.merge(other)));
}

fn both(a: Option<bool>, b: Option<bool>) -> Option<bool> {
    if a == Some(false) || b == Some(false) {
        Some(false)
    } else {
        a.and(b)
    }
}

pub(crate) fn localhost(family: Family) -> IpAddr {
    family.pick(Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into())
}

impl RuleSet {
    /// Where an arriving packet goes once its destination is `address`.
    pub(crate) fn chain_for(&self, address: IpAddr) -> Hook {
        if address.is_loopback() || self.local.contains(address) {
            Hook::Input
        } else {
            Hook::Forward
        }
    }
}

impl Hook {
    /// Whether the packets of this main chain pass `hook`.
    pub(crate) fn passes(self, hook: Self) -> bool {
        match hook {
            Self::Prerouting => self != Self::Output,
            Self::Postrouting => self != Self::Input,
            _ => self == hook,
        }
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
