//! The `query` coordinator's law: comparisons on fields, sorting and a limit.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde_json::{Number, Value};

use super::Term;
use crate::logic::Logic;
use crate::{Context, Entry};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Filter {
    pub(crate) predicate: Option<Logic<Comparison>>,
    pub(crate) order: Vec<SortKey>,
    /// The most entries to select. Unlike with a count, fewer are no failure.
    pub(crate) limit: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Comparison {
    pub(crate) field: Field,
    pub(crate) operator: Operator,
    pub(crate) term: Term,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SortKey {
    pub(crate) field: Field,
    pub(crate) descending: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Field {
    /// Names of fields, or places in arrays, from the top of the value down.
    Path(Vec<String>),
    Type,
    Key,
    Seq,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operator {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Contains,
}

impl Filter {
    pub(super) fn matches(&self, entry: &Entry, context: &Context) -> bool {
        self.predicate
            .as_ref()
            .is_none_or(|all| all.holds(&|one| one.holds(entry, context)))
    }

    pub(super) fn unbound<'a>(&'a self, context: &Context) -> Option<&'a str> {
        let mut check = |one: &'a Comparison| one.term.unbound(context).map_or(Ok(()), Err);
        self.predicate.as_ref()?.try_each(&mut check).err()
    }

    pub(crate) fn compare(&self, a: &Entry, b: &Entry) -> Ordering {
        let by_key = |key: &SortKey| {
            let ordering = sort_order(key.field.of(a).as_deref(), key.field.of(b).as_deref());
            if key.descending {
                ordering.reverse()
            } else {
                ordering
            }
        };

        self.order
            .iter()
            .map(by_key)
            .find(|ordering| ordering.is_ne())
            .unwrap_or(Ordering::Equal)
    }
}

impl Field {
    fn of<'a>(&self, entry: &'a Entry) -> Option<Cow<'a, Value>> {
        match self {
            Self::Path(path) => match (&entry.packed, path.as_slice()) {
                (Some(packed), [name]) => packed.field(name).map(Cow::Owned),
                (Some(packed), [name, rest @ ..]) => {
                    descend(&packed.field(name)?, rest).cloned().map(Cow::Owned)
                }
                _ => descend(&entry.value, path).map(Cow::Borrowed),
            },
            Self::Type => Some(Cow::Owned(entry.type_name.as_str().into())),
            Self::Key => Some(Cow::Owned(entry.key.as_deref()?.into())),
            Self::Seq => Some(Cow::Owned(entry.seq.into())),
        }
    }
}

/// Follows a path of fields and array positions into a value.
fn descend<'a>(value: &'a Value, path: &[String]) -> Option<&'a Value> {
    path.iter().try_fold(value, |value, name| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?),
        _ => value.get(name),
    })
}

impl Comparison {
    /// A missing field, or one of another type, fails every comparison but `!=`.
    fn holds(&self, entry: &Entry, context: &Context) -> bool {
        let Some(value) = self.field.of(entry) else {
            return self.operator == Operator::NotEqual;
        };

        let test =
            |value: &Value, wanted: fn(Ordering) -> bool| self.term.relates(value, context, wanted);
        match self.operator {
            Operator::Equal => test(&value, Ordering::is_eq),
            Operator::NotEqual => !test(&value, Ordering::is_eq),
            Operator::Less => test(&value, Ordering::is_lt),
            Operator::AtMost => test(&value, Ordering::is_le),
            Operator::Greater => test(&value, Ordering::is_gt),
            Operator::AtLeast => test(&value, Ordering::is_ge),
            Operator::Contains => value
                .as_array()
                .is_some_and(|items| items.iter().any(|item| test(item, Ordering::is_eq))),
        }
    }
}

impl Term {
    /// Whether `value`, compared with this term, gives an ordering that `wanted` accepts. A
    /// parameter is text, and is read as a number or a Boolean where the field is one.
    pub(super) fn relates(
        &self,
        value: &Value,
        context: &Context,
        wanted: fn(Ordering) -> bool,
    ) -> bool {
        match self {
            Self::Literal(literal) => same_type_order(value, literal).is_some_and(wanted),
            Self::Parameter(name) => context.parameter(name).iter().any(|text| {
                let ordering = match value {
                    Value::String(string) => Some(string.cmp(text)),
                    Value::Number(number) => {
                        text.parse().ok().map(|other| number_order(number, &other))
                    }
                    Value::Bool(truth) => text.parse().ok().map(|other| truth.cmp(&other)),
                    _ => None,
                };

                ordering.is_some_and(wanted)
            }),
        }
    }
}

fn same_type_order(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Null, Value::Null) => Some(Ordering::Equal),
        (Value::Bool(a), Value::Bool(b)) => Some(a.cmp(b)),
        (Value::Number(a), Value::Number(b)) => Some(number_order(a, b)),
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        _ => None,
    }
}

/// Compares numbers. It is exact also for integers that a float cannot hold, which keeps the order
/// total.
fn number_order(a: &Number, b: &Number) -> Ordering {
    let parts = |number: &Number| {
        let float = number.as_f64().unwrap_or_default();
        (float, number.as_i128().unwrap_or(float as i128))
    };
    parts(a).partial_cmp(&parts(b)).unwrap_or(Ordering::Equal)
}

/// The order of `order by`: missing, null, Booleans, numbers, text, then everything else.
fn sort_order(a: Option<&Value>, b: Option<&Value>) -> Ordering {
    let rank = |value: Option<&Value>| match value {
        None => 0,
        Some(Value::Null) => 1,
        Some(Value::Bool(_)) => 2,
        Some(Value::Number(_)) => 3,
        Some(Value::String(_)) => 4,
        Some(_) => 5,
    };

    a.zip(b)
        .and_then(|(a, b)| same_type_order(a, b))
        .unwrap_or_else(|| rank(a).cmp(&rank(b)))
}
