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

fn block_lists(config: &Config, resolved: &Resolved) -> Vec<Finding> {
    let mut users: BTreeMap<(&str, String), (&Block, Vec<&String>)> = BTreeMap::new();
    for (id, firewall) in &resolved.firewalls {
        for block in &firewall.rules.block {
            let key = (block.name.as_str(), block.addresses.to_string());
            users.entry(key).or_insert((block, Vec::new())).1.push(id);
        }
    }

    let private = AddressSet::constant(&PRIVATE);
    let mut findings = Vec::new();
    for (block, ids) in users.into_values() {
        let Ok(set) = block.addresses.set(&resolved.lists) else {
            continue;
        };

        let hosts = resolved.inventory.iter();
        let hosts =
            hosts.filter(|(_, host)| host.addresses.iter().any(|&address| set.contains(address)));
        let hosts: Vec<&String> = hosts.map(|(id, _)| id).collect();

        // Whoever writes a private address out by hand means it.
        let is_published = matches!(block.addresses, Addresses::List { .. });
        let covered = if is_published {
            set.intersection(&private)
        } else {
            AddressSet::default()
        };

        let mut parts = Vec::new();
        parts.extend(
            (!hosts.is_empty())
                .then(|| format!("addresses of the inventory's {}", short_list(&hosts))),
        );

        parts.extend(
            (!covered.is_empty())
                .then(|| format!("the private addresses {}", short_list(covered.ranges()))),
        );

        let name = quoted(&block.name);
        let parts = parts.join(", and ");
        let mut finding = if set.is_empty() && is_from_file(config, &block.name) {
            let message = format!("the block list {name} is empty; has its download failed?");
            Finding::new(FindingKind::EmptyList, message)
        } else if !parts.is_empty() {
            let message = format!("the block list {name} covers {parts}; take them out with `!`");
            Finding::new(FindingKind::BlocksOwn, message)
        } else {
            continue;
        };

        let object = Item::new(ItemKind::Address, &block.name);
        let first = Item::new(ItemKind::Firewall, ids[0]);
        if let Some(spot) = config.spots.get(&object).or(config.spots.get(&first)) {
            finding = finding.at(spot);
        }

        finding.involves.extend(config.uses(&object));
        finding
            .involves
            .extend(config.spots.contains_key(&object).then_some(object));

        finding.involves.extend(
            hosts
                .into_iter()
                .map(|id| Item::new(ItemKind::Inventory, id)),
        );
        finding
            .involves
            .extend(ids.iter().map(|id| Item::new(ItemKind::Firewall, *id)));
        finding.firewall = Some(ids[0].clone());
        finding.also_on = ids[1..].iter().map(|id| (*id).clone()).collect();
        findings.push(finding);
    }

    findings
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

    for (name, group) in config
        .groups
        .iter()
        .filter(|(name, _)| !applied.contains(name))
    {
        let message = format!("the group {} applies to no host", quoted(name));
        let mut finding = Finding::new(FindingKind::EmptySelector, message).at(&group.body.spot);
        finding.involves.push(Item::new(ItemKind::Group, name));
        findings.push(finding);
    }

    for item in config
        .spots
        .keys()
        .filter(|_| !resolved.empty_selectors.is_empty())
    {
        for (rule, term) in address_terms(config, item) {
            if resolved.empty_selectors.contains(&term.text) {
                let message = format!("{} matches no host that has an address", quoted(&term.text));
                findings.push(Finding {
                    firewall: (item.kind == ItemKind::Firewall).then(|| item.name.clone()),
                    rule: rule.map(String::from),
                    involves: vec![item.clone()],
                    ..Finding::new(FindingKind::EmptySelector, message).at(&term.spot)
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

        for (name, traffic) in
            rules.chain(body.tests.iter().map(|test| (&test.name, &test.traffic)))
        {
            let named = traffic.from.iter().chain(&traffic.to).flatten();
            terms.extend(named.map(|term| (Some(name.as_str()), term)));
        }
    }

    terms
}

fn unused(config: &Config) -> Vec<Finding> {
    let is_object = |item: &Item| matches!(item.kind, ItemKind::Address | ItemKind::Service);
    let mut waiting: Vec<Item> = config
        .spots
        .keys()
        .filter(|item| !is_object(item))
        .cloned()
        .collect();

    let mut used = BTreeSet::new();
    while let Some(item) = waiting.pop() {
        let objects = config
            .references(&item)
            .into_iter()
            .map(|(object, _)| object);
        waiting.extend(objects.filter(|object| used.insert(object.clone())));
    }

    let unused = config
        .spots
        .iter()
        .filter(|(item, _)| is_object(item) && !used.contains(item));

    let finding = |(item, spot): (&Item, _)| {
        let message = format!("no rule uses the {} {}", item.kind, quoted(&item.name));
        Finding {
            involves: vec![item.clone()],
            ..Finding::new(FindingKind::Unused, message).at(spot)
        }
    };

    unused.map(finding).collect()
}
