//! One packet's way through a rule set, by plain first match.
//!
//! This shares no logic with the analysis or the compiler, so each can be tested against it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::Serialize;

use crate::address::Family;
use crate::interface::{Interfaces, LOOPBACK};
use crate::model::{Action, Addresses, Chain, Match, Role, Rule, Translation};
use crate::service::{WITH_PORTS, service_number};
use crate::{Flaw, Hook, Lists, Origin, Packet, RuleSet, State, Verdict};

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
}

/// Traces one packet. Fails if the rule set is invalid or a list is missing.
pub fn trace(rules: &RuleSet, lists: &Lists, packet: &Packet) -> Result<Trace, Flaw> {
    Ok(Tracer::new(rules, lists)?.trace(packet))
}

impl Trace {
    /// What happens to the packet, or `None` if that may go several ways.
    pub fn verdict(&self) -> Option<Verdict> {
        if self.audit { Some(Verdict::Accept) } else { self.enforced_verdict() }
    }

    /// As [`Trace::verdict`], were the firewall not in audit mode.
    pub fn enforced_verdict(&self) -> Option<Verdict> {
        let (first, _) = self.endings.first()?;
        self.endings.iter().all(|(verdict, _)| verdict == first).then_some(*first)
    }

    /// Whether the packet is certain to be dropped or rejected.
    pub fn is_refused(&self) -> bool {
        !self.audit && self.endings.iter().all(|(verdict, _)| *verdict != Verdict::Accept)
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
}

struct Visit<'a> {
    packet: &'a Packet,
    view: View,
    role: Role,
    /// The rules that end the chain on the hook.
    exits: Vec<(&'a Rule, Step)>,
    steps: &'a mut Vec<Step>,
}

impl<'a> Tracer<'a> {
    /// Fails if the rule set is invalid or a list is missing.
    pub fn new(rules: &'a RuleSet, lists: &'a Lists) -> Result<Self, Flaw> {
        rules.validate(lists)?;
        let chains = rules.expanded();
        let by_name =
            chains.iter().enumerate().map(|(at, chain)| (chain.name.clone(), at)).collect();
        Ok(Self { rules, lists, chains, by_name })
    }

    pub fn trace(&self, packet: &Packet) -> Trace {
        let mut trace = Trace { audit: self.rules.is_audit(), ..Trace::default() };
        let Packet { chain, from, to, port, sport, .. } = *packet;
        let start = View { chain, from: Some(from), to: Some(to), port, sport };
        // Each form in which the packet may still be on its way, with the rules that accepted it.
        let mut alive: Vec<(View, Vec<Step>)> = vec![(start, Vec::new())];
        for chain in &self.chains {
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
        let accepted = alive.into_iter().flat_map(|(_, accepted)| accepted);
        trace.endings.extend(accepted.map(|step| (Verdict::Accept, step)));
        trace.endings.sort_by_key(|(_, step)| trace.steps.iter().position(|met| met == step));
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
        let Some((hook, priority)) = chain.role.place() else { return vec![(view, accepted)] };
        let is_nat = matches!(chain.role, Role::Nat { .. });
        let skips_nat =
            packet.state != State::New || packet.translated_to.is_some() && priority < 0;
        if !view.chain.passes(hook) || is_nat && skips_nat {
            return vec![(view, accepted)];
        }
        let mut seen = view;
        let before_nat = matches!(hook, Hook::Prerouting | Hook::Output) && priority < -100;
        if let Some(target) = packet.translated_to.filter(|_| !before_nat) {
            (seen.to, seen.port) = (Some(target.ip()), target.port());
        }
        let steps = &mut trace.steps;
        let mut visit = Visit { packet, view: seen, role: chain.role, exits: Vec::new(), steps };
        let falls_through = self.walk(chain, true, &mut visit);
        let (mut onward, mut passes, mut accepting) = (Vec::new(), falls_through, Vec::new());
        for (rule, step) in visit.exits {
            match (&rule.action, rule.action.verdict()) {
                (Action::Translate(how), _) => {
                    onward.push((self.translate(view, *how, packet), accepted.clone()))
                }
                (_, Some(Verdict::Accept) | None) => {
                    passes = true;
                    accepting.push(step);
                }
                (_, Some(verdict)) => trace.endings.push((verdict, step)),
            }
        }
        if passes {
            let is_main = matches!(chain.role, Role::Main { .. });
            onward.push((view, if is_main { accepting } else { accepted }));
        }
        onward
    }

    /// Returns whether the packet may come back out of the chain.
    fn walk<'v>(&'v self, chain: &'v Chain, certain: bool, visit: &mut Visit<'v>) -> bool {
        let mut may_return = false;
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
            let goes_on = match &rule.action {
                Action::Continue => true,
                Action::Jump(name) => {
                    let target = self.by_name.get(name).map(|&at| &self.chains[at]);
                    target.is_none_or(|target| self.walk(target, step.certain, visit))
                }
                Action::Return => {
                    may_return = true;
                    false
                }
                Action::Accept | Action::Drop | Action::Reject | Action::Translate(_) => {
                    visit.exits.push((rule, step));
                    false
                }
            };
            if sure && !goes_on {
                return may_return;
            }
        }
        true
    }

    /// `None` is "may".
    fn matches(&self, rule: &Rule, visit: &Visit<'_>) -> Option<bool> {
        if rule.expires.is_some_and(|expiry| visit.packet.time >= expiry) {
            return Some(false);
        }
        let mut sure = rule.limit.is_none();
        for condition in &rule.matches {
            match self.holds(condition, visit) {
                Some(false) => return Some(false),
                held => sure &= held.is_some(),
            }
        }
        sure.then_some(true)
    }

    fn holds(&self, condition: &Match, visit: &Visit<'_>) -> Option<bool> {
        let Visit { packet, view, role, .. } = visit;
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
        match condition {
            Match::Family(family) => Some(*family == Family::of(packet.from)),
            Match::From(addresses) => among(addresses, view.from),
            Match::To(addresses) => among(addresses, view.to),
            Match::Service(services) => {
                Some(services.0.contains(service_number(packet.protocol, view.port)))
            }
            Match::Sport(ports) if !has_ports || ports.0.is_empty() => Some(false),
            Match::Sport(ports) if ports.0.is_all() => Some(true),
            Match::Sport(ports) => view.sport.map(|sport| ports.0.contains(sport)),
            Match::OriginalPort(ports) => {
                let tracked = !role.precedes_tracking()
                    && !matches!(packet.state, State::Invalid | State::Untracked);
                Some(has_ports && tracked && ports.0.contains(packet.port))
            }
            Match::In(interfaces) if view.chain == Hook::Output => Some(interfaces.contains("")),
            Match::In(interfaces) => packet.is_on(interfaces, packet.in_interface.as_deref()),
            Match::Out(interfaces) if matches!(hook, Some(Hook::Prerouting | Hook::Input)) => {
                Some(interfaces.contains(""))
            }
            Match::Out(interfaces) => packet.is_on(interfaces, packet.out_interface.as_deref()),
            Match::State(states) if role.precedes_tracking() => {
                Some(states.contains(&State::Invalid))
            }
            Match::State(states) => Some(states.contains(&packet.state)),
            Match::Not(inner) => self.holds(inner, visit).map(|held| !held),
        }
    }

    fn translate(&self, view: View, translation: Translation, packet: &Packet) -> View {
        let arrives = view.chain != Hook::Output;
        match translation {
            Translation::Masquerade => View { from: None, sport: None, ..view },
            Translation::Snat { address, port } => {
                View { from: Some(address), sport: port, ..view }
            }
            Translation::Dnat { address, port } => {
                let chain = if arrives { self.rules.chain_for(address) } else { view.chain };
                View { chain, to: Some(address), port: port.unwrap_or(view.port), ..view }
            }
            // The new destination is whichever address the interface has first.
            Translation::Redirect { port } if arrives => {
                View { chain: Hook::Input, to: None, port, ..view }
            }
            Translation::Redirect { port } => {
                View { to: Some(localhost(Family::of(packet.to))), port, ..view }
            }
        }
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
            None => interfaces.patterns().iter().all(|name| name == LOOPBACK).then_some(false),
        }
    }
}
