//! Merges the alternatives of a set or a map into as few rules as it can.
//!
//! Alternatives that differ in only one field become one with a list in that field: "from A to
//! port 22" and "from B to port 22" become "from A or B to port 22".

use std::collections::HashMap;

use super::parsed::Step;
use super::traffic::{Addresses, Selection, Traffic};
use crate::interface::Interfaces;

type Choices = Vec<(Traffic, Vec<Step>)>;

/// Merges the choices that differ only in their source, then in their destination, and so on.
pub(super) fn merged(choices: &[(Traffic, Vec<Step>)]) -> Choices {
    let choices = merge_on(choices.to_vec(), |one| &mut one.from, join_addresses);
    let choices = merge_on(choices, |one| &mut one.to, join_addresses);
    let choices = merge_on(
        choices,
        |one| &mut one.service,
        |parts| parts.into_iter().collect::<Option<_>>().map(Some),
    );
    let choices = merge_on(choices, |one| &mut one.in_interface, join_interfaces);
    let choices = merge_on(choices, |one| &mut one.out_interface, join_interfaces);

    merge_on(
        choices,
        |one| &mut one.state,
        |parts| {
            let states: Vec<_> = parts.into_iter().collect::<Option<_>>()?;
            Some(Some(states.into_iter().flatten().collect()))
        },
    )
}

/// The union of `parts`, if each is a plain list of addresses.
fn join_addresses(parts: Vec<Selection<Addresses>>) -> Option<Selection<Addresses>> {
    let mut ranges = Vec::new();
    for part in &parts {
        match &part.only {
            Some(Addresses::Literal(set)) if part.except.is_empty() => ranges.extend(set.ranges()),
            _ => return None,
        }
    }

    Some(Selection::new(
        Addresses::Literal(ranges.into_iter().collect()),
        true,
    ))
}

/// The union of `parts`, if each is a plain list of interfaces.
fn join_interfaces(parts: Vec<Selection<Interfaces>>) -> Option<Selection<Interfaces>> {
    let mut patterns = Vec::new();
    for part in &parts {
        match &part.only {
            Some(only) if part.except.is_empty() => patterns.extend_from_slice(only.patterns()),
            _ => return None,
        }
    }

    Some(Selection::new(Interfaces::new(patterns), true))
}

/// Merges the choices that are equal but for `field`, where `union` can join their values of it.
fn merge_on<T: Default + Clone>(
    choices: Choices,
    field: fn(&mut Traffic) -> &mut T,
    union: impl Fn(Vec<T>) -> Option<T>,
) -> Choices {
    let mut groups = Vec::new();
    let mut places = HashMap::new();
    for mut choice in choices {
        let part = std::mem::take(field(&mut choice.0));
        let at = *places.entry(choice.clone()).or_insert(groups.len());
        if at == groups.len() {
            groups.push((choice, Vec::new()));
        }
        groups[at].1.push(part);
    }

    let mut merged = Vec::new();
    for (choice, parts) in groups {
        for part in union(parts.clone()).map_or(parts, |all| vec![all]) {
            let mut choice = choice.clone();
            *field(&mut choice.0) = part;
            merged.push(choice);
        }
    }

    merged
}
