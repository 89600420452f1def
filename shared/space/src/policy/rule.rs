//! An access rule.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::logic::Logic;
use crate::syntax::quote_if_needed;
use crate::{Attributes, Query};

/// The implicit rule that permits `[localAccess: system]` everything. It is no entry, so nothing
/// can remove or override it.
pub(crate) const SYSTEM_RULE: &str = "systemRule";

/// An access rule: a target, an optional condition and scope, and an effect. It prints as text that
/// parses back to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub(crate) id: String,
    /// In this and the other two fields of the target, `None` stands for `*`.
    pub(crate) subjects: Option<Vec<Attributes>>,
    pub(crate) resources: Option<Vec<String>>,
    pub(crate) actions: Option<Vec<Action>>,
    pub(crate) condition: Option<Logic<Predicate>>,
    pub(crate) scope: Option<Logic<Query>>,
    pub(crate) effect: Effect,
}

/// An atom of a condition. It is true where the query finds an entry in the container.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Predicate {
    pub(crate) container: String,
    pub(crate) query: Query,
}

/// What an access rule permits or denies doing with an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// Adding it, by a write or a put.
    Write,
    /// Seeing it, by a read or a peek.
    Read,
    /// Removing it, by a take or by a put that replaces it.
    Take,
}

/// What an access rule says where it applies, and the decision on an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    /// The action is allowed.
    Permit,
    /// The action is not allowed. A write fails, and a read or take passes the entry over.
    Deny,
}

impl Rule {
    /// The rule's id, which is unique in its policy.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether the rule permits or denies.
    pub fn effect(&self) -> Effect {
        self.effect
    }

    pub(crate) fn targets_subject(&self, issuer: &Attributes) -> bool {
        let matches =
            |subject: &Attributes| subject.iter().all(|(name, value)| issuer.has(name, value));
        self.subjects
            .as_ref()
            .is_none_or(|subjects| subjects.iter().any(matches))
    }

    pub(crate) fn targets_resource(&self, container: &str) -> bool {
        self.resources
            .as_ref()
            .is_none_or(|names| names.iter().any(|name| name == container))
    }

    pub(crate) fn targets_action(&self, action: Action) -> bool {
        self.actions
            .as_ref()
            .is_none_or(|actions| actions.contains(&action))
    }

    /// Each field's keyword and text, in the order of the grammar.
    pub(super) fn fields(&self) -> [(&'static str, String); 6] {
        fn list<T>(items: &Option<Vec<T>>, show: impl Fn(&T) -> String) -> String {
            items.as_ref().map_or("*".to_owned(), |items| {
                items.iter().map(show).collect::<Vec<_>>().join(", ")
            })
        }

        [
            ("SUBJECTS", list(&self.subjects, Attributes::to_string)),
            (
                "RESOURCES",
                list(&self.resources, |name| quote_if_needed(name)),
            ),
            ("ACTIONS", list(&self.actions, Action::to_string)),
            (
                "CONDITION",
                self.condition
                    .as_ref()
                    .map_or("-".to_owned(), Logic::to_string),
            ),
            (
                "SCOPE",
                self.scope.as_ref().map_or("*".to_owned(), Logic::to_string),
            ),
            ("EFFECT", self.effect.to_string()),
        ]
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "RULE {}", quote_if_needed(&self.id))?;
        for (keyword, text) in self.fields() {
            writeln!(formatter, "{keyword}: {text}")?;
        }
        Ok(())
    }
}

/// As a subject: `[role: admin, userId: eva]`.
impl fmt::Display for Attributes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> = self
            .iter()
            .map(|(name, value)| format!("{}: {}", quote_if_needed(name), quote_if_needed(value)))
            .collect();
        write!(formatter, "[{}]", pairs.join(", "))
    }
}

impl fmt::Display for Predicate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{} | {}",
            quote_if_needed(&self.container),
            self.query
        )
    }
}

impl fmt::Display for Action {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Write => "write",
            Self::Read => "read",
            Self::Take => "take",
        })
    }
}

impl fmt::Display for Effect {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Permit => "PERMIT",
            Self::Deny => "DENY",
        })
    }
}
