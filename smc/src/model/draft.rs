//! A configuration that has been resolved and checked, but not yet stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use ruleset::analysis::{self, Finding, Severity};
use ruleset::{Config, Digest, Errors, Item, ItemKind, Resolved, RuleSet};
use space::Error;

use super::errors::denied;
use super::ids::{FirewallId, GroupName, RevisionNumber};
use super::records::{Configured, Hosts, inventory_of};
use super::tasks::compute;

/// The digest of each item's text.
pub(crate) type Items = BTreeMap<Item, Digest>;

/// A configuration that resolves, with all that is derived from it.
pub(crate) struct Draft {
    config: Config,
    hosts: Hosts,
    pub(super) items: Items,
    pub(super) resolved: Resolved,
    /// The digest of each configured firewall's rule set.
    pub(super) digests: BTreeMap<FirewallId, Digest>,
    pub(crate) findings: Vec<Finding>,
}

/// Why a configuration makes no [`Draft`].
pub(crate) enum DraftError {
    /// It does not resolve. The errors may quote files that the caller may not see.
    Unresolved(Errors),
    /// Anything else. This is safe to show.
    Other(Error),
}

impl Draft {
    pub(crate) async fn new(
        config: Config,
        items: Items,
        hosts: Hosts,
    ) -> Result<Self, DraftError> {
        let is_unregistered = |item: &&Item| {
            item.kind == ItemKind::Firewall && !hosts.contains_key(&FirewallId::new(&item.name))
        };
        if let Some(Item { name, .. }) = items.keys().find(is_unregistered) {
            return Err(DraftError::Other(denied(format!(
                "`{name}` is not a firewall of your organisation; register it with `firewall add`"
            ))));
        }

        let resolved = compute(move || Ok(Self::resolve(config, items, hosts))).await;
        resolved
            .map_err(DraftError::Other)?
            .map_err(DraftError::Unresolved)
    }

    fn resolve(config: Config, items: Items, hosts: Hosts) -> Result<Self, Errors> {
        let resolved = config.resolve(&inventory_of(&hosts))?;
        let findings = analysis::check(&config, &resolved, Timestamp::now());

        // Firewalls with the same rules share one rule set, which is hashed once.
        let mut hashed: HashMap<*const RuleSet, Digest> = HashMap::new();
        let mut digests = BTreeMap::new();
        for (name, firewall) in &resolved.firewalls {
            let id = FirewallId::new(name);
            if hosts[&id].managed || items.contains_key(&Item::new(ItemKind::Firewall, name)) {
                let digest = hashed
                    .entry(Arc::as_ptr(&firewall.rules))
                    .or_insert_with(|| firewall.rules.digest());
                digests.insert(id, *digest);
            }
        }

        Ok(Self {
            config,
            hosts,
            items,
            resolved,
            digests,
            findings,
        })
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

    /// The record for a firewall. It keeps the `old` revision unless its rules have changed.
    pub(super) fn configured(
        &self,
        id: &FirewallId,
        old: Option<&Configured>,
        next_revision: RevisionNumber,
    ) -> Configured {
        let firewall = &self.resolved.firewalls[id.as_str()];
        let rules = self.digests[id];
        let revision = match old {
            Some(old) if old.rules == rules => old.revision,
            _ => next_revision,
        };

        let fails_here = |finding: &Finding| {
            let mut firewalls = finding.firewall.iter().chain(&finding.also_on);
            finding.severity == Severity::Error && firewalls.any(|other| other == id.as_str())
        };

        Configured {
            id: id.clone(),
            organisation: self.hosts[id].organisation.clone(),
            rules,
            revision,
            source: self.source_of(ItemKind::Firewall, id.as_str()),
            groups: firewall.groups.iter().map(GroupName::new).collect(),
            bypasses: firewall.bypasses.clone(),
            failing: self.findings.iter().any(fails_here),
        }
    }
}

impl DraftError {
    /// The error for the caller. `describe` decides what they learn of an `Unresolved` one.
    pub(crate) fn into_error(self, describe: impl FnOnce(Errors) -> Error) -> Error {
        match self {
            Self::Unresolved(errors) => describe(errors),
            Self::Other(error) => error,
        }
    }
}
