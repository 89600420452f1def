//! The access manager: decides, entry by entry, what an operation may touch.

use std::collections::HashSet;

use super::container::{Container, View};
use super::{State, TransactionId};
use crate::logic::Logic;
use crate::policy::{Algorithm, Predicate};
use crate::{Action, Context, Effect, Entry, EntryId, Query, Result, Rule};

/// The rules whose target and condition match one operation, ready to decide on its entries.
pub(super) struct AccessCheck<'a> {
    context: &'a Context,
    algorithm: &'a Algorithm,
    /// None for `localAccess: system`, which is permitted everything.
    rules: Option<Vec<(&'a Rule, Scope<'a>)>>,
}

/// A rule's scope, prepared for one operation.
pub(super) enum Scope<'a> {
    Everything,
    /// Each entry is tested by itself, so the cost does not grow with the container.
    EntryByEntry(&'a Logic<Query>),
    /// With the result of each query that depends on order or count.
    Computed(Logic<(&'a Query, Option<HashSet<EntryId>>)>),
}

impl State {
    /// Finds the rules that are in force for one operation.
    ///
    /// Scopes see the container as `transaction` would leave it. Conditions see only what is
    /// committed, so that a write cannot be its own permission.
    pub(super) fn access_check<'a>(
        &'a self,
        context: &'a Context,
        container: &'a Container,
        action: Action,
        transaction: Option<TransactionId>,
    ) -> AccessCheck<'a> {
        let in_force = |rule: &'a Rule| {
            // What cannot be evaluated counts against the issuer.
            let denies = rule.effect == Effect::Deny;
            if !self.condition_holds(rule, context).unwrap_or(denies) {
                return None;
            }
            match Scope::of(rule, context, container, transaction) {
                Ok(scope) => Some((rule, scope)),
                Err(_) if denies => Some((rule, Scope::Everything)),
                Err(_) => None,
            }
        };

        let rules = if context.is_system() {
            None
        } else {
            let targeting = self
                .policy
                .targeting(context.subject(), &container.name, action);
            Some(targeting.filter_map(in_force).collect())
        };

        AccessCheck {
            context,
            algorithm: &self.policy.algorithm,
            rules,
        }
    }

    /// Evaluates a rule's condition. Fails if any predicate cannot be evaluated, whatever the
    /// others say.
    pub(super) fn condition_holds(&self, rule: &Rule, context: &Context) -> Result<bool> {
        let Some(condition) = &rule.condition else {
            return Ok(true);
        };

        condition.try_each(&mut |predicate| {
            self.container(&predicate.container)?
                .check(&predicate.query, context)
        })?;

        Ok(condition.holds(&|Predicate { container, query }| {
            let container = self.container(container).ok();
            let found = container.and_then(|container| {
                container.select(query, context, View::Committed(None), |_, _| true)
            });
            found.is_some_and(|mut entries| entries.next().is_some())
        }))
    }

    /// Whether no entry at all could be written to this container.
    pub(crate) fn denies_all_writes(&self, context: &Context, container: &str) -> bool {
        self.container(container).is_ok_and(|container| {
            self.access_check(context, container, Action::Write, None)
                .permits_nothing()
        })
    }
}

impl<'a> Scope<'a> {
    /// Fails if any query of the scope cannot be evaluated.
    pub(super) fn of(
        rule: &'a Rule,
        context: &Context,
        container: &Container,
        transaction: Option<TransactionId>,
    ) -> Result<Self> {
        let Some(scope) = &rule.scope else {
            return Ok(Self::Everything);
        };

        let mut entry_by_entry = true;
        scope.try_each(&mut |query| {
            entry_by_entry &= query.is_per_entry();
            container.check(query, context)
        })?;

        if entry_by_entry {
            return Ok(Self::EntryByEntry(scope));
        }

        let run = |query: &Query| {
            let selected =
                container.select(query, context, View::Committed(transaction), |_, _| true);
            selected.into_iter().flatten().map(|(id, _)| id).collect()
        };

        let computed = |query: &'a Query| {
            let result = if query.is_per_entry() {
                None
            } else {
                Some(run(query))
            };
            (query, result)
        };
        Ok(Self::Computed(scope.map(&computed)))
    }

    pub(super) fn contains(&self, id: EntryId, entry: &Entry, context: &Context) -> bool {
        match self {
            Self::Everything => true,
            Self::EntryByEntry(scope) => scope.holds(&|query| query.matches(entry, context)),
            Self::Computed(scope) => scope.holds(&|(query, ids)| match ids {
                Some(ids) => ids.contains(&id),
                None => query.matches(entry, context),
            }),
        }
    }
}

impl AccessCheck<'_> {
    pub(super) fn permits(&self, id: EntryId, entry: &Entry) -> bool {
        let Some(rules) = &self.rules else {
            return true;
        };
        let applicable = rules
            .iter()
            .filter(|(_, scope)| scope.contains(id, entry, self.context));
        self.algorithm.permits(applicable.map(|&(rule, _)| rule))
    }

    /// Whether no rule in force permits, so that every entry is denied.
    pub(super) fn permits_nothing(&self) -> bool {
        self.rules
            .as_ref()
            .is_some_and(|rules| rules.iter().all(|(rule, _)| rule.effect == Effect::Deny))
    }

    /// Whether the decision is the same for every entry.
    pub(super) fn ignores_entries(&self) -> bool {
        self.permits_nothing()
            || self
                .rules
                .iter()
                .flatten()
                .all(|(_, scope)| matches!(scope, Scope::Everything))
    }
}
