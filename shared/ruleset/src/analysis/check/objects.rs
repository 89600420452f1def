//! Findings that need no packets: unused objects, selectors that match no host, and block lists
//! that are empty or cover the organisation's own addresses.

use std::collections::{BTreeMap, BTreeSet};

use super::exposure::PRIVATE;
use super::{Finding, FindingKind};
use crate::address::AddressSet;
use crate::analysis::describe::short_list;
use crate::config::{AddressAtom, AddressObject, Body, Term};
use crate::error::quoted;
use crate::model::{Addresses, Block};
use crate::{Config, Item, ItemKind, Resolved};

pub(super) fn findings(config: &Config, resolved: &Resolved) -> Vec<Finding> {
    [
        block_lists(config, resolved),
        empty_selectors(config, resolved),
        unused(config),
    ]
    .concat()
}

/// Finds the block lists that are empty or cover the organisation's own addresses. Firewalls that
/// have the same list share one finding.
fn block_lists(config: &Config, resolved: &Resolved) -> Vec<Finding> {
    let mut users: BTreeMap<(&str, String), (&Block, Vec<&String>)> = BTreeMap::new();
    for (id, firewall) in &resolved.firewalls {
        for block in &firewall.rules.block {
            let key = (block.name.as_str(), block.addresses.to_string());
            let (_, ids) = users.entry(key).or_insert((block, Vec::new()));
            ids.push(id);
        }
    }

    let mut findings = Vec::new();
    for (block, ids) in users.into_values() {
        let Ok(set) = block.addresses.set(&resolved.lists) else {
            continue;
        };

        let mut hosts = Vec::new();
        for (id, host) in &resolved.inventory {
            if host.addresses.iter().any(|&address| set.contains(address)) {
                hosts.push(id);
            }
        }

        let Some(mut finding) = block_list_problem(config, block, set, &hosts) else {
            continue;
        };

        let object = Item::new(ItemKind::Address, &block.name);
        let first = Item::new(ItemKind::Firewall, ids[0]);
        if let Some(location) = config
            .locations
            .get(&object)
            .or(config.locations.get(&first))
        {
            finding = finding.at(location);
        }

        let involves = &mut finding.involves;
        involves.extend(config.uses(&object));
        if config.locations.contains_key(&object) {
            involves.push(object);
        }
        involves.extend(hosts.iter().map(|id| Item::new(ItemKind::Inventory, *id)));
        involves.extend(ids.iter().map(|id| Item::new(ItemKind::Firewall, *id)));

        finding.firewall = Some(ids[0].clone());
        finding.also_on = ids[1..].iter().map(|id| (*id).clone()).collect();
        findings.push(finding);
    }

    findings
}

/// What is wrong with a block list that has the addresses `set`, and blocks these `hosts`.
fn block_list_problem(
    config: &Config,
    block: &Block,
    set: &AddressSet,
    hosts: &[&String],
) -> Option<Finding> {
    let name = quoted(&block.name);
    if set.is_empty() && is_from_file(config, &block.name) {
        let message = format!("the block list {name} is empty; has its download failed?");
        return Some(Finding::new(FindingKind::EmptyList, message));
    }

    let mut parts = Vec::new();
    if !hosts.is_empty() {
        parts.push(format!(
            "addresses of the inventory's {}",
            short_list(hosts)
        ));
    }

    // Only a list is checked for private addresses: whoever writes one out by hand means it.
    if matches!(block.addresses, Addresses::List { .. }) {
        let private = set.intersection(&AddressSet::constant(&PRIVATE));
        if !private.is_empty() {
            parts.push(format!(
                "the private addresses {}",
                short_list(private.ranges())
            ));
        }
    }

    if parts.is_empty() {
        return None;
    }

    let parts = parts.join(", and ");
    let message = format!("the block list {name} covers {parts}; take them out with `!`");
    Some(Finding::new(FindingKind::BlocksOwn, message))
}

fn is_from_file(config: &Config, name: &str) -> bool {
    matches!(config.addresses.get(name), Some(AddressObject::File(_)))
}

fn empty_selectors(config: &Config, resolved: &Resolved) -> Vec<Finding> {
    let mut findings = Vec::new();
    let applied: BTreeSet<&String> = resolved
        .firewalls
        .values()
        .flat_map(|firewall| &firewall.groups)
        .collect();

    for (name, group) in &config.groups {
        if applied.contains(name) {
            continue;
        }

        let message = format!("the group {} applies to no host", quoted(name));
        let mut finding =
            Finding::new(FindingKind::EmptySelector, message).at(&group.body.location);
        finding.involves.push(Item::new(ItemKind::Group, name));
        findings.push(finding);
    }

    if resolved.empty_selectors.is_empty() {
        return findings;
    }

    for item in config.locations.keys() {
        for (rule, term) in address_terms(config, item) {
            if resolved.empty_selectors.contains(&term.text) {
                let message = format!("{} matches no host that has an address", quoted(&term.text));
                findings.push(Finding {
                    firewall: (item.kind == ItemKind::Firewall).then(|| item.name.clone()),
                    rule: rule.map(String::from),
                    involves: vec![item.clone()],
                    ..Finding::new(FindingKind::EmptySelector, message).at(&term.location)
                });
            }
        }
    }

    findings
}

/// The addresses that an item names, each with the name of its rule or test.
fn address_terms<'a>(
    config: &'a Config,
    item: &Item,
) -> Vec<(Option<&'a str>, &'a Term<AddressAtom>)> {
    let name = item.name.as_str();
    let none = &[][..];
    let (loose, body): (&[Term<AddressAtom>], Option<&Body>) = match item.kind {
        ItemKind::Address => match config.addresses.get(name) {
            Some(AddressObject::Terms(terms)) => (terms, None),
            _ => (none, None),
        },
        ItemKind::Group => (none, config.groups.get(name).map(|group| &group.body)),
        ItemKind::Firewall => config
            .firewalls
            .get(name)
            .map_or((none, None), |own| (&own.block, Some(&own.body))),
        ItemKind::Service | ItemKind::Inventory => (none, None),
    };

    let mut terms: Vec<_> = loose.iter().map(|term| (None, term)).collect();
    if let Some(body) = body {
        let rules = body
            .rules
            .iter()
            .map(|draft| (&draft.rule.name, &draft.traffic));

        let tests = body.tests.iter().map(|test| (&test.name, &test.traffic));

        for (name, traffic) in rules.chain(tests) {
            let named = traffic.from.iter().chain(&traffic.to).flatten();
            terms.extend(named.map(|term| (Some(name.as_str()), term)));
        }
    }

    terms
}

/// Finds the objects that no firewall or group refers to, directly or through other objects.
fn unused(config: &Config) -> Vec<Finding> {
    let is_object = |item: &Item| matches!(item.kind, ItemKind::Address | ItemKind::Service);
    let mut waiting: Vec<Item> = config
        .locations
        .keys()
        .filter(|item| !is_object(item))
        .cloned()
        .collect();

    let mut used = BTreeSet::new();
    while let Some(item) = waiting.pop() {
        for (object, _) in config.references(&item) {
            if used.insert(object.clone()) {
                waiting.push(object);
            }
        }
    }

    let unused = config
        .locations
        .iter()
        .filter(|(item, _)| is_object(item) && !used.contains(item));

    let finding = |(item, location): (&Item, _)| {
        let message = format!("no rule uses the {} {}", item.kind, quoted(&item.name));
        Finding {
            involves: vec![item.clone()],
            ..Finding::new(FindingKind::Unused, message).at(location)
        }
    };

    unused.map(finding).collect()
}
