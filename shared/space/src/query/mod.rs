//! Queries: chains of selectors, each addressed to a coordinator.

mod filter;
mod parse;
mod print;
mod template;

use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

pub(crate) use self::filter::{Field, Filter, Operator};
pub(crate) use self::parse::chain;
use self::template::Template;
use crate::syntax::Cursor;
use crate::{Context, Entry, Error};

const MAX_QUERY_BYTES: usize = 64 << 10;

/// A chain of selectors, such as `type(Event) | query(priority > 5) | fifo(3)`.
///
/// Parse one from text, with [`quote`](crate::quote) around any value that comes from outside. The
/// text may have 64 KiB, 32 selectors and 32 levels of brackets.
#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub(crate) selectors: Vec<Selector>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Selector {
    pub(crate) law: Law,
    pub(crate) count: Count,
}

/// The coordinator that a selector addresses, with its parameters.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Law {
    Any,
    Fifo,
    Key(Term),
    Label(Term),
    Type(Term),
    Linda(Template),
    Query(Filter),
    Custom { name: String, arguments: Vec<Term> },
}

/// How many entries a selector asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Count {
    /// All that match, even none.
    All,
    /// All that match, and at least one: the default of `key`.
    Present,
    Exactly(usize),
}

/// A value in a query.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    Literal(Value),
    /// `$name`. With several values it stands for any of them.
    Parameter(String),
}

impl Query {
    /// `any(ALL)`: every entry, even if there is none.
    pub fn all() -> Self {
        Self::single(Law::Any, Count::All)
    }

    /// `key(key)`: the entry with this key. It fails or blocks where there is none.
    pub fn key(key: &str) -> Self {
        Self::single(Law::Key(Term::Literal(key.into())), Count::Present)
    }

    /// `label(label)`: every entry with this label, even if there is none.
    pub fn label(label: &str) -> Self {
        Self::single(Law::Label(Term::Literal(label.into())), Count::All)
    }

    /// `type(name)`: every entry of this type, even if there is none.
    pub fn of_type(name: &str) -> Self {
        Self::single(Law::Type(Term::Literal(name.into())), Count::All)
    }

    /// Gives the last selector a count. With fewer entries the query fails or blocks, and any more
    /// are left.
    #[must_use]
    pub fn count(self, count: usize) -> Self {
        self.ending_with(Count::Exactly(count))
    }

    /// Gives the last selector the count `ALL`, so that an empty result is a success.
    #[must_use]
    pub fn optional(self) -> Self {
        self.ending_with(Count::All)
    }

    /// `self | next`: runs `next` on this query's result.
    #[must_use]
    pub fn then(mut self, next: Self) -> Self {
        self.selectors.extend(next.selectors);
        self
    }

    fn single(law: Law, count: Count) -> Self {
        Self {
            selectors: vec![Selector { law, count }],
        }
    }

    fn ending_with(mut self, count: Count) -> Self {
        if let Some(last) = self.selectors.last_mut() {
            last.count = count;
        }
        self
    }

    /// Whether each entry is selected or not by itself, whatever else the container holds.
    pub(crate) fn is_per_entry(&self) -> bool {
        self.selectors.iter().all(Selector::is_per_entry)
    }

    /// Whether the entry matches each selector, leaving counts and order aside.
    pub(crate) fn matches(&self, entry: &Entry, context: &Context) -> bool {
        self.selectors
            .iter()
            .all(|selector| selector.law.matches(entry, context))
    }

    /// A `$` parameter that the context has no value for.
    pub(crate) fn unbound(&self, context: &Context) -> Option<&str> {
        self.selectors
            .iter()
            .find_map(|selector| selector.law.unbound(context))
    }
}

impl Selector {
    pub(crate) fn is_per_entry(&self) -> bool {
        match (&self.law, self.count) {
            (_, Count::Exactly(_)) | (Law::Custom { .. }, _) => false,
            (Law::Query(filter), _) => filter.limit.is_none(),
            _ => true,
        }
    }
}

impl Law {
    pub(crate) fn coordinator(&self) -> &str {
        match self {
            Self::Any => "any",
            Self::Fifo => "fifo",
            Self::Key(_) => "key",
            Self::Label(_) => "label",
            Self::Type(_) => "type",
            Self::Linda(_) => "linda",
            Self::Query(_) => "query",
            Self::Custom { name, .. } => name,
        }
    }

    pub(crate) fn matches(&self, entry: &Entry, context: &Context) -> bool {
        match self {
            Self::Any | Self::Fifo | Self::Custom { .. } => true,
            Self::Key(term) => entry
                .key
                .as_ref()
                .is_some_and(|key| term.names(context).contains(key)),
            Self::Label(term) => term
                .names(context)
                .iter()
                .any(|label| entry.labels.contains(label)),
            Self::Type(term) => term.names(context).contains(&entry.type_name),
            Self::Linda(template) => template.matches(&entry.whole_value(), context),
            Self::Query(filter) => filter.matches(entry, context),
        }
    }

    fn unbound(&self, context: &Context) -> Option<&str> {
        match self {
            Self::Any | Self::Fifo => None,
            Self::Key(term) | Self::Label(term) | Self::Type(term) => term.unbound(context),
            Self::Linda(template) => template.unbound(context),
            Self::Query(filter) => filter.unbound(context),
            Self::Custom { arguments, .. } => {
                arguments.iter().find_map(|term| term.unbound(context))
            }
        }
    }
}

impl Term {
    /// The keys, labels or types that this term stands for.
    pub(crate) fn names<'a>(&'a self, context: &'a Context) -> &'a [String] {
        match self {
            Self::Literal(Value::String(name)) => std::slice::from_ref(name),
            Self::Literal(_) => &[],
            Self::Parameter(name) => context.parameter(name),
        }
    }

    /// As an argument for a custom coordinator.
    pub(crate) fn value(&self, context: &Context) -> Value {
        match (self, self.names(context)) {
            (Self::Literal(value), _) => value.clone(),
            (Self::Parameter(_), [value]) => value.as_str().into(),
            (Self::Parameter(_), values) => values.into(),
        }
    }

    fn unbound(&self, context: &Context) -> Option<&str> {
        match self {
            Self::Parameter(name) if context.parameter(name).is_empty() => Some(name),
            _ => None,
        }
    }
}

impl FromStr for Query {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self, Error> {
        if source.len() > MAX_QUERY_BYTES {
            return Err(Error::invalid(format!(
                "a query has at most {MAX_QUERY_BYTES} bytes"
            )));
        }

        let mut cursor = Cursor::new("query", source);
        let query = chain(&mut cursor)?;
        cursor.expect_end("`|` and another selector")?;
        Ok(query)
    }
}

impl Serialize for Query {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Query {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}
