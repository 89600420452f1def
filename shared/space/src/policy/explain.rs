//! What `policy explain` asks and answers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Action, Effect};
use crate::{Attributes, Entry};

/// An operation that someone might issue, for [`Handle::explain`](crate::Handle::explain).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Question {
    /// Authenticated attributes, with delegated ones under `DA.`.
    pub subject: Attributes,
    /// What they would do.
    pub action: Action,
    /// The name of the container that they would do it in.
    pub container: String,
    /// The entry to decide on, as if it were the container's newest. Stored entries are never
    /// described, since reading the policy is no right to read them.
    #[serde(default)]
    pub entry: Option<Entry>,
    /// What the client would set for `$` parameters.
    #[serde(default)]
    pub context: Attributes,
}

impl Question {
    /// A question with no entry and no `$` parameters.
    pub fn new(subject: Attributes, action: Action, container: impl Into<String>) -> Self {
        Self {
            subject,
            action,
            container: container.into(),
            entry: None,
            context: Attributes::new(),
        }
    }
}

/// How the policy decides a [`Question`]. It prints as a line for the decision and one for each
/// rule.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The decision. None where no entry was given and the decision depends on it.
    pub decision: Option<Effect>,
    /// The name of the combination algorithm in force.
    pub algorithm: String,
    /// What became of each rule, in the policy's order.
    pub rules: Vec<RuleOutcome>,
}

/// Whether one access rule applies to a [`Question`], and why.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RuleOutcome {
    /// The rule's id.
    pub rule: String,
    /// The rule's effect, whether or not it applies.
    pub effect: Effect,
    /// Where evaluation stopped. None means that the rule applies.
    pub stopped_at: Option<Stage>,
    /// For people: why it stopped, or which entries it applies to.
    pub reason: String,
}

/// A part of an access rule. They are evaluated in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// The subjects, resources and actions.
    Target,
    /// The condition on what containers hold.
    Condition,
    /// The queries that pick the entries which the rule covers.
    Scope,
}

impl fmt::Display for Explanation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decision = match self.decision {
            Some(effect) => effect.to_string(),
            None => "It depends on the entry".to_owned(),
        };
        writeln!(formatter, "{decision} ({})", self.algorithm)?;

        let width = self
            .rules
            .iter()
            .map(|outcome| outcome.rule.len())
            .max()
            .unwrap_or(0)
            .min(40);

        for outcome in &self.rules {
            let RuleOutcome { rule, reason, .. } = outcome;
            let outcome_text = match outcome.stopped_at {
                None => "applies",
                Some(Stage::Target) => "stopped at the target",
                Some(Stage::Condition) => "stopped at the condition",
                Some(Stage::Scope) => "stopped at the scope",
            };

            let effect = outcome.effect.to_string();
            writeln!(
                formatter,
                "  {rule:width$}  {effect:6}  {outcome_text}: {reason}"
            )?;
        }

        Ok(())
    }
}
