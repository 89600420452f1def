//! Warnings about rules that parse but cannot do what their author meant.

use super::combine::DEFAULT_ALGORITHM;
use super::{Algorithm, Effect, Policy, Predicate, Rule};
use crate::attributes::{LOCAL_ACCESS, USER_ID};
use crate::logic::Logic;
use crate::query::{Count, Law, Term};
use crate::{Attributes, ContainerSpec, Query};

impl Policy {
    /// Warns of unknown containers and of rules that can never apply, in a space that has
    /// `containers`.
    pub fn warnings(&self, containers: &[ContainerSpec]) -> Vec<String> {
        let algorithm = self.combine().unwrap_or(DEFAULT_ALGORITHM);
        let mut warnings = Vec::new();
        for (position, rule) in self.rules.iter().enumerate() {
            let never = contradiction(rule).or_else(|| self.overridden(position, algorithm));
            let problems = unknown_names(rule, containers)
                .into_iter()
                .chain(never.map(|why| format!("can never apply: {why}")));
            warnings.extend(problems.map(|problem| format!("rule `{}` {problem}", rule.id)));
        }

        warnings
    }

    /// Why the rule at `position` never decides, if another always wins over it.
    fn overridden(&self, position: usize, algorithm: &str) -> Option<String> {
        let rule = &self.rules[position];
        let standard = Algorithm::standard(algorithm)?;
        let wins = |&(other_position, other): &(usize, &Rule)| match (
            &standard,
            other.effect,
            rule.effect,
        ) {
            (Algorithm::FirstApplicable, ..) => other_position < position,
            (Algorithm::PermitOverrides, Effect::Permit, Effect::Deny)
            | (Algorithm::DenyOverrides, Effect::Deny, Effect::Permit) => true,
            _ => false,
        };

        let (_, winner) = self
            .rules
            .iter()
            .enumerate()
            .filter(wins)
            .find(|(_, other)| covers(other, rule))?;

        Some(format!(
            "under {algorithm}, `{}` decides all that it would",
            winner.id
        ))
    }
}

/// A warning for each container that the rule names, if it is unknown or lacks a coordinator.
fn unknown_names(rule: &Rule, containers: &[ContainerSpec]) -> Vec<String> {
    let mut problems = Vec::new();

    let scopes: Vec<&Query> = rule.scope.iter().flat_map(Logic::atoms).collect();
    for name in rule.resources.iter().flatten() {
        problems.extend(unknown_name(name, &scopes, containers));
    }

    for predicate in rule.condition.iter().flat_map(Logic::atoms) {
        problems.extend(unknown_name(
            &predicate.container,
            &[&predicate.query],
            containers,
        ));
    }

    problems
}

/// Why `queries` cannot run on the container `name`, if they cannot.
fn unknown_name(name: &str, queries: &[&Query], containers: &[ContainerSpec]) -> Option<String> {
    let Some(container) = containers.iter().find(|container| container.name == name) else {
        let names = containers.iter().map(|container| container.name.as_str());
        let hint = text::nearest(name, names)
            .map(|known| format!("; did you mean `{known}`?"))
            .unwrap_or_default();
        return Some(format!("names the unknown container `{name}`{hint}"));
    };

    let missing = queries
        .iter()
        .flat_map(|query| &query.selectors)
        .map(|selector| selector.law.coordinator())
        .find(|coordinator| !container.has(coordinator))?;
    Some(format!(
        "cannot be evaluated: `{name}` has no coordinator `{missing}`"
    ))
}

/// Why the rule can never apply, if it contradicts itself.
fn contradiction(rule: &Rule) -> Option<String> {
    let impossible = |subject: &Attributes| {
        let local = subject.values(LOCAL_ACCESS);
        // Local access has no userId, and `system` is decided before any rule.
        local.iter().any(|mode| mode != "delegation")
            || (!local.is_empty() && !subject.values(USER_ID).is_empty())
            || subject.values(USER_ID).len() > 1
            || subject.values("DA.userId").len() > 1
    };

    if let Some(subjects) = &rule.subjects
        && subjects.iter().all(impossible)
    {
        return Some("no issuer whom rules decide on has these attributes".to_owned());
    }

    // Different entries can satisfy different predicates, so they do not exclude each other.
    let first_is_empty =
        |all: &[&Predicate]| selects_nothing(all.iter().map(|one| &one.query).take(1));
    if let Some(condition) = &rule.condition
        && is_never_true(condition, &first_is_empty)
    {
        return Some("its condition is never true".to_owned());
    }

    let exclude_each_other = |all: &[&Query]| selects_nothing(all.iter().copied());
    if let Some(scope) = &rule.scope
        && is_never_true(scope, &exclude_each_other)
    {
        return Some("its scope is always empty".to_owned());
    }

    None
}

/// Whether an expression is plainly false. `exclusive` judges atoms that would all have to hold.
fn is_never_true<T: PartialEq>(logic: &Logic<T>, exclusive: &impl Fn(&[&T]) -> bool) -> bool {
    match logic {
        Logic::Atom(atom) => exclusive(&[atom]),
        Logic::Not(_) => false,
        Logic::Or(parts) => parts.iter().all(|part| is_never_true(part, exclusive)),
        Logic::And(parts) => {
            exclusive(&logic.required())
                || parts.iter().any(|part| {
                    is_never_true(part, exclusive)
                        || matches!(part, Logic::Not(inner) if parts.contains(inner))
                })
        }
    }
}

/// Whether no entry can be in the results of all these queries: it has one key and one type.
fn selects_nothing<'a>(queries: impl Iterator<Item = &'a Query>) -> bool {
    let mut key = None;
    let mut type_name = None;
    queries
        .flat_map(|query| &query.selectors)
        .any(|selector| match &selector.law {
            _ if selector.count == Count::Exactly(0) => true,
            Law::Key(Term::Literal(value)) => *key.get_or_insert(value) != value,
            Law::Type(Term::Literal(value)) => *type_name.get_or_insert(value) != value,
            _ => false,
        })
}

/// Whether `wide` applies wherever `narrow` does.
fn covers(wide: &Rule, narrow: &Rule) -> bool {
    fn all<T>(
        wide: &Option<Vec<T>>,
        narrow: &Option<Vec<T>>,
        covered: impl Fn(&T) -> bool,
    ) -> bool {
        wide.is_none()
            || narrow
                .as_ref()
                .is_some_and(|items| items.iter().all(covered))
    }

    let subjects = all(&wide.subjects, &narrow.subjects, |subject| {
        wide.targets_subject(subject)
    });
    let resources = all(&wide.resources, &narrow.resources, |name| {
        wide.targets_resource(name)
    });
    let actions = all(&wide.actions, &narrow.actions, |&action| {
        wide.targets_action(action)
    });
    let condition = wide.condition.is_none() || wide.condition == narrow.condition;
    let scope = wide.scope.is_none() || wide.scope == narrow.scope;

    subjects && resources && actions && condition && scope
}
