//! The policy in force, indexed by target so that a decision reads only the rules that can match.

use std::collections::{HashMap, HashSet};

use super::combine::DEFAULT_ALGORITHM;
use super::{Action, Algorithm, Combiners, Policy, Rule};
use crate::logic::Logic;
use crate::{Attributes, Entry, Query};

pub(crate) struct ActivePolicy {
    pub(crate) rules: Vec<Rule>,
    pub(crate) algorithm: Algorithm,
    pub(crate) algorithm_name: String,
    by_container: HashMap<String, ByAction>,
    any_container: ByAction,
    /// The containers in which one entry can change the decision on another: those that conditions
    /// look into, and those with a scope that depends on order or count. None stands for all.
    consulted: Option<HashSet<String>>,
}

type ByAction = [BySubject; 3];

/// Positions in `rules`. Each subject is indexed under its rarest attribute value.
#[derive(Default)]
struct BySubject {
    anyone: Vec<usize>,
    by_attribute: Vec<(String, HashMap<String, Vec<usize>>)>,
}

impl ActivePolicy {
    pub(crate) fn from_entries<'a>(
        entries: impl IntoIterator<Item = &'a Entry>,
        combiners: &Combiners,
    ) -> Self {
        Policy::from_entries(entries)
            .map(|policy| Self::new(policy, combiners))
            .unwrap_or_else(|error| {
                // The rule that we cannot read may be a DENY.
                tracing::error!(%error, "policyC holds a damaged rule; denying everything");
                Self::new(Policy::default(), combiners)
            })
    }

    fn new(Policy { combine, rules }: Policy, combiners: &Combiners) -> Self {
        let mut frequency: HashMap<(&str, &str), usize> = HashMap::new();
        let subjects = rules.iter().flat_map(|rule| rule.subjects.iter().flatten());
        for pair in subjects.flat_map(Attributes::iter) {
            *frequency.entry(pair).or_default() += 1;
        }

        let mut by_container: HashMap<String, ByAction> = HashMap::new();
        let mut any_container = ByAction::default();
        for (position, rule) in rules.iter().enumerate() {
            let add_to = |by_action: &mut ByAction| {
                for action in [Action::Write, Action::Read, Action::Take] {
                    if rule.targets_action(action) {
                        by_action[action as usize].insert(position, rule, &frequency);
                    }
                }
            };

            match &rule.resources {
                Some(names) => {
                    for name in names {
                        add_to(by_container.entry(name.clone()).or_default());
                    }
                }
                None => add_to(&mut any_container),
            }
        }

        let consulted = consulted(&rules);
        let algorithm_name = combine.unwrap_or_else(|| DEFAULT_ALGORITHM.to_owned());
        let algorithm = Algorithm::named(&algorithm_name, combiners);
        Self {
            rules,
            algorithm,
            algorithm_name,
            by_container,
            any_container,
            consulted,
        }
    }

    /// The rules whose target matches, in the policy's order.
    pub(crate) fn targeting(
        &self,
        issuer: &Attributes,
        container: &str,
        action: Action,
    ) -> impl Iterator<Item = &Rule> {
        let mut positions = Vec::new();
        if let Some(by_action) = self.by_container.get(container) {
            by_action[action as usize].candidates(issuer, &mut positions);
        }
        self.any_container[action as usize].candidates(issuer, &mut positions);

        positions.sort_unstable();
        positions.dedup();

        positions
            .into_iter()
            .map(|position| &self.rules[position])
            .filter(|rule| rule.targets_subject(issuer))
    }

    /// Whether a change to one entry of this container can change the decision on another entry.
    pub(crate) fn consults(&self, container: &str) -> bool {
        self.consulted
            .as_ref()
            .is_none_or(|names| names.contains(container))
    }
}

fn consulted(rules: &[Rule]) -> Option<HashSet<String>> {
    let mut names = HashSet::new();
    for rule in rules {
        let predicates = rule.condition.iter().flat_map(Logic::atoms);
        names.extend(predicates.map(|predicate| predicate.container.clone()));

        let mut scope_queries = rule.scope.iter().flat_map(Logic::atoms);
        if !scope_queries.all(Query::is_per_entry) {
            names.extend(rule.resources.clone()?);
        }
    }

    Some(names)
}

impl BySubject {
    fn insert(&mut self, position: usize, rule: &Rule, frequency: &HashMap<(&str, &str), usize>) {
        let Some(subjects) = &rule.subjects else {
            return self.anyone.push(position);
        };

        let rarest = subjects.iter().filter_map(|subject| {
            subject
                .iter()
                .min_by_key(|pair| frequency.get(pair).copied())
        });

        for (name, value) in rarest {
            let by_value = self.values_of(name);
            by_value.entry(value.to_owned()).or_default().push(position);
        }
    }

    /// The index of one attribute's values, which is added if it is not there.
    fn values_of(&mut self, name: &str) -> &mut HashMap<String, Vec<usize>> {
        let known = self
            .by_attribute
            .iter()
            .position(|(known, _)| known == name);
        let position = known.unwrap_or(self.by_attribute.len());
        if known.is_none() {
            self.by_attribute.push((name.to_owned(), HashMap::new()));
        }

        &mut self.by_attribute[position].1
    }

    fn candidates(&self, issuer: &Attributes, positions: &mut Vec<usize>) {
        positions.extend(&self.anyone);

        for (name, by_value) in &self.by_attribute {
            let filed = issuer
                .values(name)
                .iter()
                .filter_map(|value| by_value.get(value));
            positions.extend(filed.flatten());
        }
    }
}
