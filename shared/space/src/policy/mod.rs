//! The policy language: access rules, how they are stored, and how they are checked.

mod combine;
mod explain;
mod index;
mod lint;
mod parse;
mod rule;
mod stored;

use std::fmt;

use text::Diagnostic;

pub use self::combine::Combiner;
pub(crate) use self::combine::{Algorithm, Combiners};
pub use self::explain::{Explanation, Question, RuleOutcome, Stage};
pub(crate) use self::index::ActivePolicy;
pub use self::rule::{Action, Effect, Rule};
pub(crate) use self::rule::{Predicate, SYSTEM_RULE};
pub(crate) use self::stored::normalise;

/// The container whose entries are a space's access rules.
pub const POLICY: &str = "policyC";

/// Access rules in order, with the algorithm that combines them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    combine: Option<String>,
    rules: Vec<Rule>,
}

impl Policy {
    /// Reads a policy. `file` names it in errors.
    pub fn parse(file: &str, source: &str) -> Result<Self, Diagnostic> {
        Self::parse_extended(file, source, &[])
    }

    /// As [`Policy::parse`], for a space that has these custom coordinators and algorithms.
    pub fn parse_extended(file: &str, source: &str, custom: &[String]) -> Result<Self, Diagnostic> {
        parse::policy(file, source, Some(custom))
    }

    /// The access rules, in order.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// The algorithm, if the policy names one. A space without one uses `DENY-OVERRIDES`.
    pub fn combine(&self) -> Option<&str> {
        self.combine.as_deref()
    }

    /// Keeps the rules that `keep` picks, and leaves the choice of algorithm out.
    #[must_use]
    pub fn only(&self, keep: impl Fn(&Rule) -> bool) -> Self {
        Self {
            combine: None,
            rules: self
                .rules
                .iter()
                .filter(|rule| keep(rule))
                .cloned()
                .collect(),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let combine = self.combine.iter().map(|name| format!("COMBINE: {name}\n"));
        let parts: Vec<_> = combine
            .chain(self.rules.iter().map(Rule::to_string))
            .collect();
        formatter.write_str(&parts.join("\n"))
    }
}
