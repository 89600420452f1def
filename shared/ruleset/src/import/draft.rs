//! Rules and chains that the model can hold, on their way to being written.

use std::collections::HashSet;

use super::parsed::{BaseChain, Location, Step};
use super::traffic::Traffic;
use crate::Origin;
use crate::address::Family;
use crate::model::{Action, Effect, Rule};

/// A chain whose rules the model can hold.
#[derive(Clone)]
pub(super) struct DraftChain {
    pub(super) name: String,
    pub(super) base: Option<BaseChain>,
    /// The only family that gets here, if it is not both.
    pub(super) family: Option<Family>,
    pub(super) location: Location,
    pub(super) entries: Vec<Entry>,
}

/// What a line of a dump has become in a chain. One line can become several entries.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) location: Location,
    pub(super) body: Body,
}

#[derive(Clone, PartialEq)]
pub(super) enum Body {
    Rule(Box<DraftRule>),
    /// The line is left out, for this reason.
    Gap(String),
    /// The built-in step of this name does the same.
    BuiltIn(&'static str),
}

/// A rule of the result. Its matches are in `traffic`: `rule` has none, and no name yet.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct DraftRule {
    pub(super) traffic: Traffic,
    pub(super) rule: Rule,
}

impl DraftRule {
    pub(super) fn new(traffic: Traffic, action: Action) -> Self {
        Self {
            traffic,
            rule: Rule::new("", Origin::Firewall, Vec::new(), action),
        }
    }

    /// Whether it counts, changes and logs nothing.
    pub(super) fn only_matches(&self) -> bool {
        let Rule {
            connections,
            limit,
            effects,
            log,
            ..
        } = &self.rule;

        connections.is_none() && limit.is_none() && effects.is_empty() && !log
    }

    pub(super) fn at(self, location: &Location) -> Entry {
        Entry {
            location: location.clone(),
            body: Body::Rule(Box::new(self)),
        }
    }

    /// Adds a step to the rule, if it comes in the order in which a rule works. Returns whether it
    /// did.
    pub(super) fn absorb(&mut self, step: &Step) -> bool {
        let only_matches = self.only_matches();
        let rule = &mut self.rule;
        let is_quiet = rule.effects.is_empty() && !rule.log;
        match step {
            Step::Match(test) if only_matches => match self.traffic.and(test) {
                Some(both) => self.traffic = both,
                None => return false,
            },
            // A later match that the rule's earlier ones already imply.
            Step::Match(test)
                if test.properties.is_empty()
                    && test.state.is_none()
                    && self.traffic.and(test).as_ref() == Some(&self.traffic) => {}
            Step::Connections(count) if only_matches => rule.connections = Some(*count),
            Step::Limit(limit, bucket) if is_quiet && rule.limit.is_none() => {
                rule.limit = Some(*limit);
                rule.bucket = bucket.clone();
            }
            Step::Effect(effect)
                if rule
                    .effects
                    .iter()
                    .all(|earlier| can_precede(earlier, effect)) =>
            {
                rule.effects.push(effect.clone());
            }
            Step::Log(prefix) if !rule.log => {
                rule.log = true;
                rule.log_prefix = prefix.clone();
            }
            Step::Act(action, answer, mapping) => {
                rule.action = action.clone();
                rule.answer = *answer;
                rule.mapping = *mapping;
            }
            _ => return false,
        }

        true
    }
}

/// Whether one rule can have both effects in this order. A rule has each key once, sets the
/// packet's mark before the connection's, and forgets before it remembers.
fn can_precede(earlier: &Effect, later: &Effect) -> bool {
    match (earlier, later) {
        (Effect::Forget { .. } | Effect::Remember { .. }, Effect::Remember { .. })
        | (Effect::Forget { .. }, Effect::Forget { .. }) => true,
        (Effect::ConnectionMark { .. }, Effect::Mark { .. })
        | (Effect::Remember { .. }, Effect::Forget { .. }) => false,
        _ => std::mem::discriminant(earlier) != std::mem::discriminant(later),
    }
}

impl DraftChain {
    pub(super) fn drafts(&self) -> impl Iterator<Item = &DraftRule> {
        self.entries.iter().filter_map(|entry| match &entry.body {
            Body::Rule(draft) => Some(&**draft),
            _ => None,
        })
    }

    pub(super) fn drafts_mut(&mut self) -> impl Iterator<Item = &mut DraftRule> {
        self.entries
            .iter_mut()
            .filter_map(|entry| match &mut entry.body {
                Body::Rule(draft) => Some(&mut **draft),
                _ => None,
            })
    }

    /// The names of the chains among `chains` that it leads to, directly or through others.
    pub(super) fn reachable(&self, chains: &[Self]) -> HashSet<String> {
        let mut reached = HashSet::new();
        let mut waiting = vec![self];
        while let Some(chain) = waiting.pop() {
            for draft in chain.drafts() {
                if let Some(target) = draft.rule.action.target()
                    && reached.insert(target.to_owned())
                {
                    waiting.extend(chains.iter().find(|chain| chain.name == target));
                }
            }
        }

        reached
    }

    /// Makes a chain without a hook, for the same family and location as this one.
    pub(super) fn auxiliary(&self, name: String, entries: Vec<Entry>) -> Self {
        Self {
            name,
            base: None,
            family: self.family,
            location: self.location.clone(),
            entries,
        }
    }
}
