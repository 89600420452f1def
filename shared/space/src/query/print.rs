//! Writes queries as text that parses back to the same query. This is also their wire form.

use std::fmt::{Display, Formatter, Result};

use serde_json::Value;

use super::filter::{Comparison, SortKey};
use super::parse::OPERATORS;
use super::{Count, Field, Filter, Law, Query, Selector, Template, Term};
use crate::syntax::{quote, quote_if_needed};

fn join<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items
        .into_iter()
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(separator)
}

impl Display for Query {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        formatter.write_str(&join(&self.selectors, " | "))
    }
}

impl Display for Selector {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        let mut arguments = match &self.law {
            Law::Any | Law::Fifo => Vec::new(),
            Law::Key(term) | Law::Label(term) | Law::Type(term) => vec![term.to_string()],
            Law::Linda(template) => vec![template.to_string()],
            Law::Query(filter) => vec![filter.to_string()],
            Law::Custom { arguments, .. } => arguments.iter().map(Term::to_string).collect(),
        };

        match (&self.law, self.count) {
            // A custom coordinator takes no count, so one that was added goes to `any`.
            (Law::Custom { name, .. }, Count::Exactly(count)) => {
                return write!(formatter, "{name}({}) | any({count})", arguments.join(", "));
            }
            (_, Count::Exactly(count)) => arguments.push(count.to_string()),
            (Law::Any | Law::Fifo | Law::Key(_), Count::All) => arguments.push("ALL".to_owned()),
            _ => {}
        }

        write!(
            formatter,
            "{}({})",
            self.law.coordinator(),
            arguments.join(", ")
        )
    }
}

impl Display for Term {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        match self {
            Self::Parameter(name) => write!(formatter, "${name}"),
            Self::Literal(Value::String(text)) if text.parse::<Value>().is_err() => {
                formatter.write_str(&quote_if_needed(text))
            }
            Self::Literal(value) => value.fmt(formatter),
        }
    }
}

impl Display for Template {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        match self {
            Self::Wildcard => formatter.write_str("*"),
            Self::Exactly(term) => term.fmt(formatter),
            Self::Tuple(parts) => write!(formatter, "[{}]", join(parts, ", ")),
            Self::Fields(parts) => {
                let fields = parts
                    .iter()
                    .map(|(name, part)| format!("{}: {part}", quote_if_needed(name)));
                write!(formatter, "{{{}}}", join(fields, ", "))
            }
        }
    }
}

impl Display for Filter {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        let mut clauses = Vec::new();
        if let Some(predicate) = &self.predicate {
            clauses.push(predicate.to_string());
        }
        if !self.order.is_empty() {
            clauses.push(format!("order by {}", join(&self.order, ", ")));
        }
        if let Some(limit) = self.limit {
            clauses.push(format!("limit {limit}"));
        }

        formatter.write_str(&clauses.join(", "))
    }
}

impl Display for SortKey {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        let direction = if self.descending { " desc" } else { "" };
        write!(formatter, "{}{direction}", self.field)
    }
}

impl Display for Comparison {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        let signs = OPERATORS
            .iter()
            .find(|(_, operator)| *operator == self.operator);
        let sign = signs
            .and_then(|(signs, _)| signs.first())
            .ok_or(std::fmt::Error)?;
        write!(formatter, "{} {sign} {}", self.field, self.term)
    }
}

impl Display for Field {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> Result {
        match self {
            Self::Type => formatter.write_str("@type"),
            Self::Key => formatter.write_str("@key"),
            Self::Seq => formatter.write_str("@seq"),
            Self::Path(path) => {
                let path = path.join(".");
                let plain = path.starts_with(char::is_alphabetic);
                formatter.write_str(&if plain {
                    quote_if_needed(&path)
                } else {
                    quote(&path)
                })
            }
        }
    }
}
