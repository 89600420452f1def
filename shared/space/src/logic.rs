//! And, or and not: the shape that filters, conditions and scopes have in common.

use std::fmt;

use crate::syntax::{Cursor, Parsed};

/// A Boolean expression over atoms of type `T`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Logic<T> {
    Atom(T),
    Not(Box<Logic<T>>),
    And(Vec<Logic<T>>),
    Or(Vec<Logic<T>>),
}

/// How one kind of expression is written. `not` binds tightest, then `and`, then `or`.
pub(crate) struct Grammar<T> {
    pub(crate) or: &'static [&'static str],
    pub(crate) and: &'static [&'static str],
    pub(crate) not: &'static [&'static str],
    /// Signs after an operand that negate it.
    pub(crate) complement: &'static [&'static str],
    pub(crate) atom: fn(&mut Cursor) -> Parsed<T>,
}

impl<T> Grammar<T> {
    pub(crate) fn parse(&self, cursor: &mut Cursor) -> Parsed<Logic<T>> {
        let conjunction = |cursor: &mut Cursor| {
            let operands = cursor.separated(self.and, |cursor| self.operand(cursor))?;
            Ok(joined(operands, Logic::And))
        };
        let alternatives = cursor.separated(self.or, conjunction)?;
        Ok(joined(alternatives, Logic::Or))
    }

    fn operand(&self, cursor: &mut Cursor) -> Parsed<Logic<T>> {
        let mut negated = false;
        while cursor.eat_any(self.not) {
            negated = !negated;
        }

        let operand = if cursor.eat("(") {
            let inner = cursor.nested(|cursor| self.parse(cursor))?;
            cursor.expect(")")?;
            inner
        } else {
            Logic::Atom((self.atom)(cursor)?)
        };

        while cursor.eat_any(self.complement) {
            negated = !negated;
        }

        Ok(if negated {
            Logic::Not(Box::new(operand))
        } else {
            operand
        })
    }
}

/// Joins several parts, and leaves a single one as it is.
fn joined<T>(mut parts: Vec<Logic<T>>, join: fn(Vec<Logic<T>>) -> Logic<T>) -> Logic<T> {
    if parts.len() == 1 {
        parts.remove(0)
    } else {
        join(parts)
    }
}

impl<T> Logic<T> {
    /// Evaluates the expression, with `atom` giving the truth of each atom.
    pub(crate) fn holds(&self, atom: &impl Fn(&T) -> bool) -> bool {
        match self {
            Self::Atom(inner) => atom(inner),
            Self::Not(inner) => !inner.holds(atom),
            Self::And(parts) => parts.iter().all(|part| part.holds(atom)),
            Self::Or(parts) => parts.iter().any(|part| part.holds(atom)),
        }
    }

    /// Visits every atom, and stops at the first error.
    pub(crate) fn try_each<'a, E>(
        &'a self,
        visit: &mut impl FnMut(&'a T) -> Result<(), E>,
    ) -> Result<(), E> {
        match self {
            Self::Atom(inner) => visit(inner),
            Self::Not(inner) => inner.try_each(visit),
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().try_for_each(|part| part.try_each(visit))
            }
        }
    }

    pub(crate) fn atoms(&self) -> Vec<&T> {
        match self {
            Self::Atom(inner) => vec![inner],
            Self::Not(inner) => inner.atoms(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::atoms).collect(),
        }
    }

    /// The atoms that must all hold for the whole to hold.
    pub(crate) fn required(&self) -> Vec<&T> {
        match self {
            Self::Atom(inner) => vec![inner],
            Self::And(parts) => parts.iter().flat_map(Self::required).collect(),
            Self::Not(_) | Self::Or(_) => Vec::new(),
        }
    }

    pub(crate) fn map<'a, U>(&'a self, atom: &impl Fn(&'a T) -> U) -> Logic<U> {
        match self {
            Self::Atom(inner) => Logic::Atom(atom(inner)),
            Self::Not(inner) => Logic::Not(Box::new(inner.map(atom))),
            Self::And(parts) => Logic::And(parts.iter().map(|part| part.map(atom)).collect()),
            Self::Or(parts) => Logic::Or(parts.iter().map(|part| part.map(atom)).collect()),
        }
    }
}

/// Brackets appear only where the source needed them too, so what parsed once parses again.
impl<T: fmt::Display> fmt::Display for Logic<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operand = |part: &Self| match (self, part) {
            (_, Self::Atom(_))
            | (Self::And(_) | Self::Or(_), Self::Not(_))
            | (Self::Or(_), Self::And(_)) => part.to_string(),
            _ => format!("({part})"),
        };

        let list =
            |parts: &[Self], word: &str| parts.iter().map(operand).collect::<Vec<_>>().join(word);
        match self {
            Self::Atom(inner) => inner.fmt(formatter),
            Self::Not(inner) => write!(formatter, "not {}", operand(inner)),
            Self::And(parts) => formatter.write_str(&list(parts, " and ")),
            Self::Or(parts) => formatter.write_str(&list(parts, " or ")),
        }
    }
}
