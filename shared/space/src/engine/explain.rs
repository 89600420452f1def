//! Explains a decision, rule by rule.

use std::sync::Arc;

use super::access::Scope;
use super::container::{Container, View};
use super::{State, TransactionId};
use crate::policy::SYSTEM_RULE;
use crate::{
    Action, Context, Effect, Entry, EntryId, Error, ErrorKind, Explanation, POLICY, Question,
    Result, Rule, RuleOutcome, Stage,
};

/// The operation that is asked about, with its entry inserted for the moment.
struct Simulation<'a> {
    question: &'a Question,
    context: Context,
    container: &'a Container,
    transaction: TransactionId,
    id: EntryId,
}

impl State {
    pub(crate) fn explain(&mut self, asker: &Context, question: &Question) -> Result<Explanation> {
        self.check_may_read_policy(asker)?;
        let transaction = TransactionId::next();
        let name = question.container.as_str();
        let container = self
            .containers
            .get_mut(name)
            .ok_or_else(|| Error::no_container(name))?;

        let id = EntryId::first(container.last_seq + 1);
        if let Some(entry) = &question.entry {
            let entry = Entry {
                seq: id.seq,
                ..entry.clone()
            };
            container
                .insert(id, Arc::new(entry), Some(transaction))
                .map_err(Error::invalid)?;
        }

        let mut context = Context::new(question.subject.clone());
        context.client = question.context.clone();

        let explanation = self.trace(&Simulation {
            question,
            context,
            container: self.container(name)?,
            transaction,
            id,
        });

        if let Some(container) = self.containers.get_mut(name) {
            container.remove(id);
        }
        Ok(explanation)
    }

    fn check_may_read_policy(&self, asker: &Context) -> Result<()> {
        let policy = self.container(POLICY)?;
        let access = self.access_check(asker, policy, Action::Read, None);
        let mut rules = policy
            .slots
            .iter()
            .filter(|(_, slot)| slot.is_in(View::Committed(None)));

        if access.permits_nothing() || !rules.all(|(&id, slot)| access.permits(id, &slot.entry)) {
            return Err(Error::new(
                ErrorKind::Denied,
                "only those who may read the whole policy may have it explained",
            ));
        }

        Ok(())
    }

    fn trace(&self, simulation: &Simulation) -> Explanation {
        let Simulation {
            question,
            context,
            container,
            transaction,
            id,
        } = simulation;

        let access = self.access_check(context, container, question.action, Some(*transaction));
        let permitted = match &question.entry {
            Some(entry) => Some(access.permits(*id, entry)),
            None if access.ignores_entries() => {
                Some(access.permits(*id, &Entry::new("", ().into())))
            }
            None => None,
        };

        let rules = if context.is_system() {
            let reason = "internal access is always permitted".to_owned();
            vec![RuleOutcome {
                rule: SYSTEM_RULE.to_owned(),
                effect: Effect::Permit,
                stopped_at: None,
                reason,
            }]
        } else {
            let outcome = |rule: &Rule| {
                let (stopped_at, reason) = self.trace_rule(rule, simulation);
                RuleOutcome {
                    rule: rule.id.clone(),
                    effect: rule.effect,
                    stopped_at,
                    reason,
                }
            };

            self.policy.rules.iter().map(outcome).collect()
        };

        let decision = permitted.map(|permitted| {
            if permitted {
                Effect::Permit
            } else {
                Effect::Deny
            }
        });

        Explanation {
            decision,
            algorithm: self.policy.algorithm_name.clone(),
            rules,
        }
    }

    /// The stage at which a rule stops, or None if it applies, with the reason in words.
    fn trace_rule(&self, rule: &Rule, simulation: &Simulation) -> (Option<Stage>, String) {
        let Simulation {
            question,
            context,
            container,
            transaction,
            id,
        } = simulation;

        let stop = |stage: Stage, reason: String| (Some(stage), reason);
        if !rule.targets_resource(&question.container) {
            return stop(Stage::Target, "it is about other containers".to_owned());
        }

        if !rule.targets_action(question.action) {
            return stop(Stage::Target, "it is about other actions".to_owned());
        }

        if !rule.targets_subject(&question.subject) {
            return stop(Stage::Target, "it is about other subjects".to_owned());
        }

        let denies = rule.effect == Effect::Deny;
        let caveat = match self.condition_holds(rule, context) {
            Ok(true) => String::new(),
            Ok(false) => {
                let condition = rule
                    .condition
                    .iter()
                    .map(ToString::to_string)
                    .collect::<String>();
                return stop(Stage::Condition, format!("`{condition}` does not hold"));
            }
            Err(error) if denies => format!(" (its condition cannot be evaluated: {error})"),
            Err(error) => {
                return stop(Stage::Condition, format!("it cannot be evaluated: {error}"));
            }
        };

        let written = rule
            .scope
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default();
        let scope = Scope::of(rule, context, container, Some(*transaction));

        match (scope, &question.entry) {
            (Err(error), _) if denies => (
                None,
                format!("to every entry, as its scope cannot be evaluated: {error}"),
            ),
            (Err(error), _) => stop(Stage::Scope, format!("it cannot be evaluated: {error}")),
            (Ok(Scope::Everything), _) => (None, format!("to every entry{caveat}")),
            (Ok(scope), Some(entry)) if !scope.contains(*id, entry, context) => {
                stop(Stage::Scope, format!("the entry is not in `{written}`"))
            }
            (Ok(_), _) => (None, format!("to entries in `{written}`{caveat}")),
        }
    }
}
