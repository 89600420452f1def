//! Reads the policy language, in the paper's symbols or in ASCII.

use std::collections::HashSet;
use std::str::FromStr;

use super::combine::{COMBINE, STANDARD_ALGORITHMS};
use super::{Action, Effect, Policy, Predicate, Rule, SYSTEM_RULE};
use crate::attributes::DELEGATED;
use crate::logic::Grammar;
use crate::query::chain;
use crate::syntax::{AND, Cursor, NOT, OR, Parsed};
use crate::{Attributes, Error, Query};

const FIELDS: &[&str] = &[
    "SUBJECTS",
    "RESOURCES",
    "ACTIONS",
    "CONDITION",
    "SCOPE",
    "EFFECT",
];

const CONDITION: Grammar<Predicate> = Grammar {
    or: OR,
    and: AND,
    not: NOT,
    complement: &[],
    atom: predicate,
};

const SCOPE: Grammar<Query> = Grammar {
    or: &["∪", "\\cup", "∨", "||", "or"],
    and: &["∩", "\\cap", "∧", "&&", "and"],
    not: &["¬", "!", "not"],
    complement: &["ᶜ", "∁", "^c", "^C", "0"],
    atom: chain,
};

/// Reads a policy. `custom` names the coordinators and algorithms beyond the built-in ones, and
/// None allows any.
pub(super) fn policy<'a>(
    file: &'a str,
    source: &'a str,
    custom: Option<&'a [String]>,
) -> Parsed<Policy> {
    let mut cursor = Cursor::new(file, source);
    cursor.custom_names = custom;
    let mut policy = Policy::default();
    if cursor.eat(COMBINE) {
        cursor.expect(":")?;
        policy.combine = Some(algorithm(&mut cursor)?);
    }

    let mut ids = HashSet::new();
    while !cursor.rest().is_empty() {
        if !cursor.eat("RULE") {
            return Err(cursor.expected_among("`RULE`", &["RULE"]));
        }

        let start = cursor.position();
        let id = cursor.name("the rule's id")?;
        if [SYSTEM_RULE, COMBINE].contains(&id.as_str()) {
            return Err(cursor.error(cursor.since(start), format!("the id `{id}` is reserved")));
        }

        if !ids.insert(id.clone()) {
            let error = cursor.error(cursor.since(start), format!("there are two rules `{id}`"));
            return Err(error.with_help("give each rule an id of its own"));
        }

        policy.rules.push(rule(&mut cursor, id, start)?);
    }

    Ok(policy)
}

fn algorithm(cursor: &mut Cursor) -> Parsed<String> {
    const ALGORITHM: &str = "PERMIT-OVERRIDES, DENY-OVERRIDES or FIRST-APPLICABLE";

    let standard = STANDARD_ALGORITHMS.map(|(name, _)| name);
    if let Some(name) = standard.iter().find(|name| cursor.eat(name)) {
        return Ok((*name).to_owned());
    }

    if let Some(custom) = cursor.custom_names
        && !custom.iter().any(|name| name == cursor.peek_word())
    {
        return Err(cursor.expected_among(ALGORITHM, &standard));
    }

    cursor.word(ALGORITHM).map(str::to_owned)
}

fn rule(cursor: &mut Cursor, id: String, start: usize) -> Parsed<Rule> {
    let heading = cursor.since(start);
    let mut rule = Rule {
        id,
        subjects: None,
        resources: None,
        actions: None,
        condition: None,
        scope: None,
        effect: Effect::Deny,
    };

    let mut seen = Vec::new();
    while !cursor.rest().is_empty() && !cursor.at("RULE") {
        let start = cursor.position();

        let Some(&field) = FIELDS.iter().find(|field| cursor.eat(field)) else {
            let expected =
                "SUBJECTS, RESOURCES, ACTIONS, CONDITION, SCOPE, EFFECT or the next RULE";
            return Err(cursor.expected_among(expected, FIELDS));
        };

        if seen.contains(&field) {
            return Err(cursor.error(
                cursor.since(start),
                format!("rule `{}` has {field} twice", rule.id),
            ));
        }

        seen.push(field);
        cursor.expect(":")?;

        match field {
            "SUBJECTS" => rule.subjects = list(cursor, subject)?,
            "RESOURCES" => rule.resources = list(cursor, container)?,
            "ACTIONS" => rule.actions = list(cursor, action)?,
            "CONDITION" if cursor.eat("-") => {}
            "CONDITION" => rule.condition = Some(CONDITION.parse(cursor)?),
            "SCOPE" if cursor.eat("*") => {}
            "SCOPE" => rule.scope = Some(SCOPE.parse(cursor)?),
            _ if cursor.eat("PERMIT") => rule.effect = Effect::Permit,
            _ if cursor.eat("DENY") => rule.effect = Effect::Deny,
            _ => return Err(cursor.expected_among("PERMIT or DENY", &["PERMIT", "DENY"])),
        }
    }

    if !seen.contains(&"EFFECT") {
        let error = cursor.error(heading, format!("rule `{}` has no effect", rule.id));
        return Err(error.with_help("end it with `EFFECT: PERMIT` or `EFFECT: DENY`"));
    }

    Ok(rule)
}

/// Items with commas between them, or None for `*`.
fn list<T>(cursor: &mut Cursor, item: fn(&mut Cursor) -> Parsed<T>) -> Parsed<Option<Vec<T>>> {
    if cursor.eat("*") {
        Ok(None)
    } else {
        cursor.separated(&[","], item).map(Some)
    }
}

fn subject(cursor: &mut Cursor) -> Parsed<Attributes> {
    let start = cursor.position();
    let subject = attributes(cursor)?;
    if subject.iter().all(|(name, _)| name.starts_with(DELEGATED)) {
        let error = cursor.error(
            cursor.since(start),
            "a subject needs an authenticated attribute beside its DA.* attributes",
        );
        return Err(error.with_help(
            "name who vouches for them, as in `[localAccess: delegation, DA.role: admin]`",
        ));
    }

    Ok(subject)
}

fn attributes(cursor: &mut Cursor) -> Parsed<Attributes> {
    if !cursor.eat("[") {
        return Err(cursor.expected("a subject such as `[role: admin]`"));
    }

    let pairs = cursor.separated(&[","], |cursor| {
        let name = cursor.name("an attribute")?;
        cursor.expect(":")?;
        Ok((name, cursor.name("the attribute's value")?))
    })?;

    cursor.expect("]")?;
    Ok(pairs.into_iter().collect())
}

fn container(cursor: &mut Cursor) -> Parsed<String> {
    // Without this, an empty field would swallow the next keyword.
    if cursor.ahead(|cursor| cursor.eat_any(FIELDS) && cursor.at(":")) {
        return Err(cursor.expected("a container"));
    }
    cursor.name("a container")
}

fn action(cursor: &mut Cursor) -> Parsed<Action> {
    let found = [Action::Write, Action::Read, Action::Take]
        .into_iter()
        .find(|action| cursor.eat(&action.to_string()));
    found.ok_or_else(|| cursor.expected_among("write, read or take", &["write", "read", "take"]))
}

fn predicate(cursor: &mut Cursor) -> Parsed<Predicate> {
    let container = container(cursor)?;
    cursor.eat("|");
    Ok(Predicate {
        container,
        query: chain(cursor)?,
    })
}

/// Reads a subject: `[role: admin, userId: eva]`.
impl FromStr for Attributes {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self, Error> {
        let mut cursor = Cursor::new("subject", source);
        let attributes = attributes(&mut cursor)?;
        cursor.expect_end("nothing more")?;
        Ok(attributes)
    }
}

impl FromStr for Action {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self, Error> {
        let mut cursor = Cursor::new("action", source);
        let action = action(&mut cursor)?;
        cursor.expect_end("nothing more")?;
        Ok(action)
    }
}
