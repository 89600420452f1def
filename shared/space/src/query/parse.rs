//! Reads selector chains.

use serde_json::Value;

use super::filter::{Comparison, SortKey};
use super::{Count, Field, Filter, Law, Operator, Query, Selector, Template, Term};
use crate::coordinator::BUILT_IN;
use crate::logic::Grammar;
use crate::syntax::{AND, Cursor, NOT, OR, Parsed};

/// Selectors in one query. Each wraps the one before it, so this bounds the stack that a query
/// needs.
const MAX_SELECTORS: usize = 32;

const PREDICATE: Grammar<Comparison> = Grammar {
    or: OR,
    and: AND,
    not: NOT,
    complement: &[],
    atom: comparison,
};

/// The signs of each operator. Longer signs come before their prefixes, and the first of each is
/// the one that we print.
pub(super) const OPERATORS: &[(&[&str], Operator)] = &[
    (&["!=", "≠", "<>"], Operator::NotEqual),
    (&["<=", "≤"], Operator::AtMost),
    (&[">=", "≥"], Operator::AtLeast),
    (&["<"], Operator::Less),
    (&[">"], Operator::Greater),
    (&["="], Operator::Equal),
    (&["contains"], Operator::Contains),
];

pub(crate) fn chain(cursor: &mut Cursor) -> Parsed<Query> {
    let start = cursor.position();
    let mut selectors = vec![selector(cursor)?];
    while !cursor.at("||") && cursor.eat("|") {
        selectors.push(selector(cursor)?);
    }

    if selectors.len() > MAX_SELECTORS {
        return Err(cursor.error(
            cursor.since(start),
            format!("a query has at most {MAX_SELECTORS} selectors"),
        ));
    }

    Ok(Query { selectors })
}

fn selector(cursor: &mut Cursor) -> Parsed<Selector> {
    const SELECTOR: &str = "a selector (any, key, label, fifo, type, linda or query)";

    let written = cursor.peek_word();
    let built_in = BUILT_IN
        .iter()
        .copied()
        .find(|name| name.eq_ignore_ascii_case(written));

    let custom = cursor
        .custom_names
        .is_none_or(|known| known.iter().any(|name| name == written));
    if built_in.is_none() && !custom {
        return Err(cursor.expected_among(SELECTOR, BUILT_IN));
    }

    cursor.word(SELECTOR)?;
    cursor.expect("(")?;

    let law = match built_in {
        Some("any") => Law::Any,
        Some("fifo") => Law::Fifo,
        Some("key") => Law::Key(name(cursor, "a key")?),
        Some("label") => Law::Label(name(cursor, "a label")?),
        Some("type") => Law::Type(name(cursor, "a type")?),
        Some("linda") => Law::Linda(template(cursor)?),
        Some(_) => Law::Query(filter(cursor)?),
        None if cursor.at(")") => Law::Custom {
            name: written.to_owned(),
            arguments: Vec::new(),
        },
        None => Law::Custom {
            name: written.to_owned(),
            arguments: cursor.separated(&[","], term)?,
        },
    };

    let counted = match law {
        Law::Any | Law::Fifo => !cursor.at(")"),
        _ => cursor.eat(","),
    };

    let count = match law {
        _ if counted && cursor.eat("ALL") => Count::All,
        _ if counted => Count::Exactly(number(cursor, "a count or `ALL`")?),
        Law::Key(_) => Count::Present,
        _ => Count::All,
    };

    cursor.expect(")")?;
    Ok(Selector { law, count })
}

fn number(cursor: &mut Cursor, what: &str) -> Parsed<usize> {
    let number = cursor
        .peek_word()
        .parse()
        .map_err(|_| cursor.expected(what))?;
    cursor.word(what)?;
    Ok(number)
}

fn parameter(cursor: &mut Cursor) -> Parsed<Option<Term>> {
    if !cursor.eat_any(&["$", "\\$"]) {
        return Ok(None);
    }
    let name = cursor.word("the name of a parameter")?;
    Ok(Some(Term::Parameter(name.to_owned())))
}

/// A key, label or type, which is text even where it looks like a number.
fn name(cursor: &mut Cursor, what: &str) -> Parsed<Term> {
    match parameter(cursor)? {
        Some(parameter) => Ok(parameter),
        None => Ok(Term::Literal(cursor.name(what)?.into())),
    }
}

/// A bare word is a number, `true`, `false` or `null` if it can be, and text otherwise.
fn term(cursor: &mut Cursor) -> Parsed<Term> {
    if let Some(parameter) = parameter(cursor)? {
        return Ok(parameter);
    }

    if let Some(text) = cursor.quoted()? {
        return Ok(Term::Literal(text.into()));
    }

    let word = cursor.word("a value")?;
    let value = word.parse::<Value>().unwrap_or_else(|_| word.into());
    Ok(Term::Literal(value))
}

fn template(cursor: &mut Cursor) -> Parsed<Template> {
    fn parts<T>(
        cursor: &mut Cursor,
        close: &str,
        part: fn(&mut Cursor) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let parts = if cursor.at(close) {
            Vec::new()
        } else {
            cursor.nested(|cursor| cursor.separated(&[","], part))?
        };
        cursor.expect(close)?;
        Ok(parts)
    }

    fn named(cursor: &mut Cursor) -> Parsed<(String, Template)> {
        let name = cursor.name("a field")?;
        cursor.expect(":")?;
        Ok((name, template(cursor)?))
    }

    if cursor.eat_any(&["*", "?"]) {
        Ok(Template::Wildcard)
    } else if cursor.eat("[") {
        parts(cursor, "]", template).map(Template::Tuple)
    } else if cursor.eat("{") {
        parts(cursor, "}", named).map(Template::Fields)
    } else {
        term(cursor).map(Template::Exactly)
    }
}

fn filter(cursor: &mut Cursor) -> Parsed<Filter> {
    let order_by = |cursor: &mut Cursor| cursor.eat_any(&["order", "sort"]) && cursor.eat("by");
    let limit =
        |cursor: &mut Cursor| cursor.eat("limit") && cursor.peek_word().parse::<usize>().is_ok();

    // Each clause may follow a comma, and so may the count and further sort keys.
    let next = |cursor: &mut Cursor, clause: &dyn Fn(&mut Cursor) -> bool| {
        let with_comma = |cursor: &mut Cursor| {
            cursor.eat(",");
            clause(cursor)
        };
        cursor.ahead(with_comma) && with_comma(cursor)
    };

    let another_key = |cursor: &mut Cursor| {
        cursor.eat(",")
            && !cursor.at("ALL")
            && cursor.peek_word().parse::<usize>().is_err()
            && !limit(cursor)
    };

    let mut filter = Filter::default();
    if !cursor.ahead(order_by) && !cursor.ahead(limit) {
        filter.predicate = Some(PREDICATE.parse(cursor)?);
    }

    if next(cursor, &order_by) {
        filter.order.push(sort_key(cursor)?);
        while cursor.ahead(another_key) && cursor.eat(",") {
            filter.order.push(sort_key(cursor)?);
        }
    }

    if next(cursor, &limit) {
        filter.limit = Some(number(cursor, "a limit")?);
    }

    Ok(filter)
}

fn sort_key(cursor: &mut Cursor) -> Parsed<SortKey> {
    let field = field(cursor)?;
    let descending = !cursor.eat("asc") && cursor.eat("desc");
    Ok(SortKey { field, descending })
}

fn comparison(cursor: &mut Cursor) -> Parsed<Comparison> {
    let field = field(cursor)?;
    let Some(&(_, operator)) = OPERATORS.iter().find(|(signs, _)| cursor.eat_any(signs)) else {
        return Err(cursor.expected("a comparison (=, !=, <, <=, >, >= or contains)"));
    };

    if operator == Operator::Equal {
        // `==` means the same.
        cursor.eat("=");
    }

    Ok(Comparison {
        field,
        operator,
        term: term(cursor)?,
    })
}

fn field(cursor: &mut Cursor) -> Parsed<Field> {
    for (word, field) in [
        ("@type", Field::Type),
        ("@key", Field::Key),
        ("@seq", Field::Seq),
    ] {
        if cursor.eat(word) {
            return Ok(field);
        }
    }

    if cursor.rest().starts_with('@') {
        return Err(cursor.expected("`@type`, `@key` or `@seq`"));
    }

    let path = cursor.name("a field")?;
    Ok(Field::Path(path.split('.').map(str::to_owned).collect()))
}
