//! Findings that need no packets: unused objects, and selectors that match no host.

use std::collections::BTreeSet;

use super::{Finding, FindingKind};
use crate::error::quoted;
use crate::{Config, Item, ItemKind, Resolved};

pub(super) fn findings(config: &Config, resolved: &Resolved) -> Vec<Finding> {
    let mut findings = unused(config);
    let applied: BTreeSet<&String> =
        resolved.firewalls.values().flat_map(|firewall| &firewall.groups).collect();
    for (name, group) in config.groups.iter().filter(|(name, _)| !applied.contains(name)) {
        let message = format!("the group {} applies to no host", quoted(name));
        let mut finding = Finding::new(FindingKind::EmptySelector, message).at(&group.body.spot);
        finding.involves.push(Item::new(ItemKind::Group, name));
        findings.push(finding);
    }
    findings
}

fn unused(config: &Config) -> Vec<Finding> {
    let is_object = |item: &Item| matches!(item.kind, ItemKind::Address | ItemKind::Service);
    let mut waiting: Vec<Item> =
        config.spots.keys().filter(|item| !is_object(item)).cloned().collect();
    let mut used = BTreeSet::new();
    while let Some(item) = waiting.pop() {
        let objects = config.references(&item).into_iter().map(|(object, _)| object);
        waiting.extend(objects.filter(|object| used.insert(object.clone())));
    }
    let unused = config.spots.iter().filter(|(item, _)| is_object(item) && !used.contains(item));
    let finding = |(item, spot): (&Item, _)| {
        let message = format!("no rule uses the {} {}", item.kind, quoted(&item.name));
        Finding {
            involves: vec![item.clone()],
            ..Finding::new(FindingKind::Unused, message).at(spot)
        }
    };
    unused.map(finding).collect()
}
