//! A rule set as a table.

use text::printable;

use super::{Origin, Role, RuleSet};

/// One effective rule. Its texts are safe to print.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Row {
    /// The name of the rule's chain.
    pub chain: String,
    /// The rule's name.
    pub name: String,
    /// Whose rule it is.
    pub origin: Origin,
    /// Its action in words, such as `accept` or `jump to trusted`.
    pub action: String,
    /// What it matches, in words.
    pub traffic: String,
    /// Its limits, what it changes, its expiry and its logging. Empty if it has none.
    pub notes: String,
    /// The text of its key `comment`.
    pub comment: Option<String>,
}

impl RuleSet {
    /// The rules in order, with the built-in steps and the defaults. The chains on hooks come
    /// first, then the named ones.
    pub fn rows(&self) -> Vec<Row> {
        let mut chains = self.expanded();
        chains.sort_by_key(|chain| chain.role == Role::Named);
        let rules = chains
            .iter()
            .flat_map(|chain| chain.rules.iter().map(move |rule| (chain, rule)));

        rules
            .map(|(chain, rule)| Row {
                chain: printable(&chain.name).into(),
                name: printable(&rule.name).into(),
                origin: rule.origin.clone(),
                action: rule.action.to_string(),
                traffic: rule.traffic(),
                notes: rule.notes().join(", "),
                comment: rule
                    .comment
                    .as_deref()
                    .map(|comment| printable(comment).into()),
            })
            .collect()
    }
}
