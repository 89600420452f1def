//! Decides which of Spacewall's built-in steps an imported firewall keeps.
//!
//! A step stays on only if the imported rules give its traffic the same verdict anyway. The rules
//! that did so are then replaced by a comment.

use super::draft::{Body, DraftChain, DraftRule};
use super::traffic::{Addresses, Traffic};
use crate::address::Family;
use crate::interface::LOOPBACK;
use crate::model::{self, Match, Side, neighbour_rules};
use crate::{Hook, State, Verdict};

/// One rule of a built-in step.
struct StepRule {
    hook: Hook,
    traffic: Traffic,
    verdict: Verdict,
}

/// Returns the names of the steps that stay on, and marks the rules whose work they do.
pub(super) fn enable_equivalent_steps(chains: &mut [DraftChain]) -> Vec<&'static str> {
    let steps = [
        ("loopback", loopback()),
        ("neighbours", neighbours()),
        ("established", established()),
    ];

    let mut kept = Vec::new();
    for (name, rules) in steps {
        if rules.iter().all(|rule| rule.already_holds(chains)) {
            kept.push(name);
            for rule in &rules {
                rule.replace_equal_rules(chains, name);
            }
        }
    }

    kept
}

impl StepRule {
    fn new(hook: Hook, traffic: Traffic, verdict: Verdict) -> Self {
        Self {
            hook,
            traffic,
            verdict,
        }
    }

    fn already_holds(&self, chains: &[DraftChain]) -> bool {
        let main = self.hook.to_string();
        match chains.iter().find(|chain| chain.name == main) {
            Some(chain) => decides(chain, &self.traffic, self.verdict),
            None => self.verdict == Verdict::Accept,
        }
    }

    fn replace_equal_rules(&self, chains: &mut [DraftChain], step: &'static str) {
        let name = self.hook.to_string();
        let main = chains.iter_mut().filter(|chain| chain.name == name);
        for entry in main.flat_map(|chain| &mut chain.entries) {
            if matches!(&entry.body, Body::Rule(draft) if self.equals(draft)) {
                entry.body = Body::BuiltIn(step);
            }
        }
    }

    /// Whether `draft` does nothing but give a verdict to the same traffic, in either family.
    fn equals(&self, draft: &DraftRule) -> bool {
        if !draft.only_matches() || draft.rule.action.verdict().is_none() {
            return false;
        }

        let traffic = Traffic {
            family: None,
            ..draft.traffic.clone()
        };
        traffic == self.traffic
    }
}

fn loopback() -> Vec<StepRule> {
    let accept = |hook, side| {
        let traffic = Traffic::interface(side, &[LOOPBACK.into()], true).unwrap_or_default();
        StepRule::new(hook, traffic, Verdict::Accept)
    };

    vec![
        accept(Hook::Input, Side::From),
        accept(Hook::Output, Side::To),
    ]
}

fn neighbours() -> Vec<StepRule> {
    let mut rules = Vec::new();
    for hook in [Hook::Input, Hook::Output] {
        for rule in neighbour_rules() {
            let traffic = neighbour_traffic(&rule.matches);
            rules.push(StepRule::new(hook, traffic, Verdict::Accept));
        }
    }

    rules
}

fn established() -> Vec<StepRule> {
    let mut rules = Vec::new();
    for hook in Hook::MAIN {
        let known = Traffic::states(|state| matches!(state, State::Established | State::Related));
        let invalid = Traffic::states(|state| state == State::Invalid);
        rules.push(StepRule::new(hook, known, Verdict::Accept));
        rules.push(StepRule::new(hook, invalid, Verdict::Drop));
    }

    rules
}

fn neighbour_traffic(matches: &[Match]) -> Traffic {
    let mut traffic = Traffic::family(Family::Ipv6);
    for each in matches {
        match each {
            Match::Service(services) => traffic.service = Some(services.clone()),
            Match::From(model::Addresses::Ranges(set)) => {
                traffic.from.only = Some(Addresses::Literal(set.clone()));
            }
            _ => {}
        }
    }

    traffic
}

/// Whether the chain plainly gives all of `traffic` this verdict, and does nothing else to it.
fn decides(chain: &DraftChain, traffic: &Traffic, verdict: Verdict) -> bool {
    let decides_family = |traffic: Traffic| {
        for entry in &chain.entries {
            let draft = match &entry.body {
                Body::Rule(draft) => draft,
                Body::Gap(_) => return false,
                Body::BuiltIn(_) => continue,
            };

            let both = traffic.and(&draft.traffic);
            if both.as_ref().is_some_and(Traffic::is_empty) {
                continue;
            }

            if !draft.only_matches() || draft.rule.action.verdict() != Some(verdict) {
                return false;
            }

            if both.as_ref() == Some(&traffic) {
                return true;
            }
        }

        chain.base.is_some_and(|base| base.policy == verdict)
    };

    let families = Family::BOTH
        .into_iter()
        .filter_map(|family| traffic.and(&Traffic::family(family)));
    families
        .filter(|traffic| !traffic.is_empty())
        .all(decides_family)
}
