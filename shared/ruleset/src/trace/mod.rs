//! One packet's way through a rule set, by plain first match.
//!
//! This shares no logic with the analysis or the compiler, so each can be tested against it.

mod containers;
mod matching;
mod properties;

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use serde::Serialize;

use crate::address::{Family, localhost};
use crate::model::{Action, Chain, Role, Rule, Translation};
use crate::{Containers, Flaw, Hook, Lists, Origin, Packet, RuleSet, State, Verdict};
use containers::Publishing;
use properties::Metadata;

/// What became of a packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// The rules that match or may match, in order.
    pub steps: Vec<Step>,
    /// The steps that can decide the packet, with their verdicts as if enforced. There are several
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
    /// The name of the rule's chain.
    pub chain: String,
    /// The rule's name.
    pub rule: String,
    /// Whose rule it is.
    pub origin: Origin,
    /// Its action in words, such as `accept` or `jump to trusted`.
    pub action: String,
    /// Whether the packet is certain to reach the rule and match it.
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

/// The packet's way through one chain on a hook, and the chains that it jumps to.
struct Visit<'a> {
    packet: &'a Packet,
    view: View,
    role: Role,
    /// The rules that end the chain on the hook.
    exits: Vec<Exit<'a>>,
    steps: &'a mut Vec<Step>,
}

/// A rule that may end the chain on the hook, with the packet's metadata at that point.
struct Exit<'a> {
    rule: &'a Rule,
    step: Step,
    metadata: Metadata,
}

/// One form in which the packet may still be on its way.
struct Branch {
    view: View,
    /// The rules that may have accepted it in the last main chain.
    accepted_by: Vec<Step>,
}

impl<'a> Tracer<'a> {
    /// Prepares to trace. Fails if the rule set is invalid or a list is missing.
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

    /// Traces one packet. If the rule set has containers, a packet for the host is also traced as
    /// one for a published port, unless it says which it is.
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

    /// Traces a packet whose source may be any address of its family. It is taken to be in the
    /// chain that it names, whether or not a container publishes its port.
    pub fn trace_from_anywhere(&self, packet: &Packet) -> Trace {
        self.follow_from(None, packet)
    }

    fn follow(&self, packet: &Packet) -> Trace {
        self.follow_from(Some(packet.from), packet)
    }

    /// Follows the packet through every chain. With `from` as `None`, its source is unknown.
    fn follow_from(&self, from: Option<IpAddr>, packet: &Packet) -> Trace {
        let mut trace = Trace {
            audit: self.rules.is_audit(),
            ..Trace::default()
        };
        let view = View {
            chain: packet.chain,
            from,
            to: Some(packet.to),
            port: packet.port,
            sport: packet.sport,
            metadata: Metadata::new(packet),
        };

        let mut branches = vec![Branch {
            view,
            accepted_by: Vec::new(),
        }];
        let mut is_routed = false;
        for chain in &self.chains {
            let follows_routing = chain
                .role
                .hook_and_priority()
                .is_some_and(|(hook, _)| hook > Hook::Prerouting);
            if follows_routing && !is_routed {
                is_routed = true;
                for Branch { view, .. } in &mut branches {
                    if view.chain == Hook::Forward {
                        view.metadata = view.metadata.forwarded();
                    }
                }
            }

            let mut next = Vec::new();
            for branch in branches {
                for onward in self.pass(chain, packet, branch, &mut trace) {
                    add_branch(&mut next, onward);
                }
            }
            branches = next;
        }

        for branch in branches {
            trace.may_be_untracked |= branch.view.metadata.untracked != Some(false);
            for step in branch.accepted_by {
                trace.endings.push((Verdict::Accept, step));
            }
        }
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
        branch: Branch,
        trace: &mut Trace,
    ) -> Vec<Branch> {
        let view = branch.view;
        let Some(seen) = view.seen_by(chain.role, packet) else {
            return vec![branch];
        };

        let mut visit = Visit {
            packet,
            view: seen,
            role: chain.role,
            exits: Vec::new(),
            steps: &mut trace.steps,
        };

        // An untracked packet skips NAT.
        let may_skip = matches!(chain.role, Role::Nat { .. }) && view.metadata.untracked.is_none();
        let mut passed = self.walk(chain, !may_skip, &mut visit);
        if may_skip {
            merge(&mut passed, view.metadata);
        }

        let mut onward = Vec::new();
        let mut accepting = Vec::new();
        for Exit {
            rule,
            step,
            metadata,
        } in visit.exits
        {
            match (&rule.action, rule.action.verdict()) {
                (&Action::Translate(translation), _) => {
                    trace.translations.insert(translation);
                    let mut view = self.translate(View { metadata, ..view }, translation, packet);
                    if rule.mapping.random
                        && matches!(chain.role.hook_and_priority(), Some((Hook::Postrouting, _)))
                    {
                        view.sport = None;
                    }
                    onward.push(Branch {
                        view,
                        accepted_by: branch.accepted_by.clone(),
                    });
                }
                (_, Some(Verdict::Accept) | None) => {
                    merge(&mut passed, metadata);
                    accepting.push(step);
                }
                (_, Some(verdict)) => trace.endings.push((verdict, step)),
            }
        }

        if let Some(metadata) = passed {
            let accepted_by = match chain.role {
                Role::Main { .. } => accepting,
                _ => branch.accepted_by,
            };
            onward.push(Branch {
                view: View { metadata, ..view },
                accepted_by,
            });
        }

        onward
    }

    /// Tries the chain's rules in order. Returns the metadata with which the packet comes back out
    /// of the chain, if it may. `certain` is whether it is certain to get here.
    fn walk<'v>(
        &'v self,
        chain: &'v Chain,
        certain: bool,
        visit: &mut Visit<'v>,
    ) -> Option<Metadata> {
        let mut returned = None;
        for rule in &chain.rules {
            let matched = visit.matches(rule, self.lists);
            if matched == Some(false) {
                continue;
            }

            let is_sure = matched == Some(true);
            let step = Step {
                chain: chain.name.clone(),
                rule: rule.name.clone(),
                origin: rule.origin.clone(),
                action: rule.action.to_string(),
                certain: certain && is_sure,
            };
            visit.steps.push(step.clone());

            let mut continuing = (!is_sure).then_some(visit.view.metadata);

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
                    visit.exits.push(Exit {
                        rule,
                        step,
                        metadata: back,
                    });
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

impl View {
    /// The packet as a chain with this role sees it, or `None` if it does not pass that chain.
    fn seen_by(mut self, role: Role, packet: &Packet) -> Option<Self> {
        let (hook, priority) = role.hook_and_priority()?;
        let skips_nat = packet.state != State::New
            || self.metadata.untracked == Some(true)
            || (packet.translated_to.is_some() && priority < 0);
        if !self.chain.passes(hook) || (matches!(role, Role::Nat { .. }) && skips_nat) {
            return None;
        }

        let precedes_nat = matches!(hook, Hook::Prerouting | Hook::Output) && priority < -100;
        if !precedes_nat && let Some(target) = packet.translated_to {
            self.to = Some(target.ip());
            self.port = target.port();
        }

        Some(self)
    }
}

/// Adds a branch, or joins it to one that has the same view.
fn add_branch(branches: &mut Vec<Branch>, new: Branch) {
    match branches.iter_mut().find(|known| known.view == new.view) {
        Some(known) => known.accepted_by.extend(new.accepted_by),
        None => branches.push(new),
    }
}

/// Adds one more way in which the packet may get somewhere.
fn merge(so_far: &mut Option<Metadata>, other: Metadata) {
    *so_far = Some(so_far.map_or(other, |known| known.merge(other)));
}
