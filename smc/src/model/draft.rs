//! A configuration that has been resolved and checked, but not yet stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use ruleset::analysis::{self, Finding, Severity};
use ruleset::{Config, Digest, Errors, Inventory, Item, ItemKind, Resolved, RuleSet};
use space::Result;

use super::errors::denied;
use super::records::{Configured, Registration};
use super::tasks::compute;

/// A configuration that resolves, with all that is derived from it.
pub(crate) struct Draft {
    pub(super) config: Config,
    pub(super) items: BTreeMap<Item, Digest>,
    pub(super) hosts: BTreeMap<String, Registration>,
    pub(super) resolved: Resolved,
    /// Each firewall's rule set's digest.
    pub(super) digests: BTreeMap<String, Digest>,
    pub(crate) findings: Vec<Finding>,
}

impl Draft {
    pub(crate) async fn new(
        config: Config,
        items: BTreeMap<Item, Digest>,
        hosts: BTreeMap<String, Registration>,
    ) -> Result<std::result::Result<Self, Errors>> {
        if let Some(Item { name, .. }) = items
            .keys()
            .find(|item| item.kind == ItemKind::Firewall && !hosts.contains_key(&item.name))
        {
            return Err(denied(format!(
                "`{name}` is not a firewall of your organisation; register it with `firewall add`"
            )));
        }

        compute(move || {
            let inventory: Inventory = hosts
                .iter()
                .map(|(id, host)| (id.clone(), host.inventory_entry()))
                .collect();

            Ok(config.resolve(&inventory).map(|resolved| {
                let findings = analysis::check(&config, &resolved, Timestamp::now());
                let is_configured = |id: &String| {
                    hosts[id].managed || items.contains_key(&Item::new(ItemKind::Firewall, id))
                };
                let mut known: HashMap<*const RuleSet, Digest> = HashMap::new();

                let digests = resolved
                    .firewalls
                    .iter()
                    .filter(|(id, _)| is_configured(id))
                    .map(|(id, firewall)| {
                        (
                            id.clone(),
                            *known
                                .entry(Arc::as_ptr(&firewall.rules))
                                .or_insert_with(|| firewall.rules.digest()),
                        )
                    });

                Self {
                    digests: digests.collect(),
                    config,
                    items,
                    hosts,
                    resolved,
                    findings,
                }
            }))
        })
        .await
    }

    /// The digests of an item's text and of the objects that it uses.
    pub(super) fn source_of(&self, kind: ItemKind, name: &str) -> Vec<Digest> {
        let item = Item::new(kind, name);
        [item.clone()]
            .into_iter()
            .chain(self.config.uses(&item))
            .filter_map(|item| self.items.get(&item).copied())
            .collect()
    }

    pub(super) fn configured(
        &self,
        id: &str,
        old: Option<&Configured>,
        revision: u64,
    ) -> Configured {
        let firewall = &self.resolved.firewalls[id];
        let rules = self.digests[id];
        let is_about_it = |finding: &Finding| {
            finding
                .firewall
                .iter()
                .chain(&finding.also_on)
                .any(|other| other == id)
        };

        Configured {
            id: id.to_owned(),
            organisation: self.hosts[id].organisation.clone(),
            rules,
            revision: old
                .filter(|old| old.rules == rules)
                .map_or(revision, |old| old.revision),
            source: self.source_of(ItemKind::Firewall, id),
            groups: firewall.groups.clone(),
            bypasses: firewall.bypasses.clone(),
            failing: self
                .findings
                .iter()
                .any(|finding| finding.severity == Severity::Error && is_about_it(finding)),
        }
    }
}
