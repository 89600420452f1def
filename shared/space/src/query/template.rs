//! The `linda` coordinator's law: template matching.

use std::cmp::Ordering;

use serde_json::Value;

use super::Term;
use crate::Context;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Template {
    /// `*`: any value.
    Wildcard,
    Exactly(Term),
    /// An array of the same length.
    Tuple(Vec<Template>),
    /// An object that has at least these fields.
    Fields(Vec<(String, Template)>),
}

impl Template {
    pub(super) fn matches(&self, value: &Value, context: &Context) -> bool {
        match (self, value) {
            (Self::Wildcard, _) => true,
            (Self::Exactly(term), _) => term.relates(value, context, Ordering::is_eq),
            (Self::Tuple(parts), Value::Array(items)) => {
                parts.len() == items.len()
                    && parts
                        .iter()
                        .zip(items)
                        .all(|(part, item)| part.matches(item, context))
            }
            (Self::Fields(parts), Value::Object(fields)) => parts.iter().all(|(name, part)| {
                fields
                    .get(name)
                    .is_some_and(|field| part.matches(field, context))
            }),
            _ => false,
        }
    }

    pub(super) fn unbound(&self, context: &Context) -> Option<&str> {
        match self {
            Self::Wildcard => None,
            Self::Exactly(term) => term.unbound(context),
            Self::Tuple(parts) => parts.iter().find_map(|part| part.unbound(context)),
            Self::Fields(parts) => parts.iter().find_map(|(_, part)| part.unbound(context)),
        }
    }
}
