//! Stores a [`Draft`] as a new revision: its firewalls, groups, objects and rule sets.
//!
//! Nothing here asks who the caller is. Whatever a change affects is written on the caller's
//! behalf, so the policy refuses a change that reaches further than they may.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use protocol::configure::Revision;
use protocol::event::shortened;
use ruleset::{Bypass, Config, Digest, Errors, Item, ItemKind, Resolved, RuleSet};
use space::{Error, Query, Result, Timeout};

use super::counters::Counter;
use super::draft::{Draft, Items};
use super::errors::{may_not, not_allowed};
use super::ids::{FirewallId, GroupName, RevisionNumber};
use super::records::{Configured, Group, Object, Registration, StoredList, StoredRules};
use super::store::{self, Record};
use super::tasks::compute;
use super::view::OrganisationView;

/// The firewalls whose rule sets a change affects, with their new digests.
type Affected = BTreeMap<FirewallId, Digest>;

impl OrganisationView {
    /// Resolves the stored configuration again after a change of inventory, and stores a revision
    /// if that changes anything. The tables of a `removed` host are taken out first.
    pub(crate) async fn resolve_again(
        &self,
        counter: Counter<RevisionNumber>,
        removed: Option<&FirewallId>,
        message: &str,
    ) -> Result<()> {
        let stored = self.sources().await?;
        if stored.is_empty() {
            return Ok(());
        }

        let before = stored.clone();
        let removed = removed.map(FirewallId::to_string);
        let parse = move || {
            let is_removed = |item: &Item| {
                matches!(item.kind, ItemKind::Firewall | ItemKind::Inventory)
                    && Some(&item.name) == removed.as_ref()
            };
            let folder = before.retain(|item| !is_removed(item))?;
            Ok::<_, Errors>((Config::parse(&folder)?, folder.items()?, folder))
        };
        let (config, items, folder) = compute(move || parse().map_err(Error::invalid)).await?;

        let hosts = Registration::of(&self.as_service, &self.organisation).await?;
        let draft = Draft::new(config, items, hosts)
            .await
            .map_err(|error| error.into_error(Error::invalid))?;
        let affected = self
            .store_draft(&draft, &draft.items, counter.next())
            .await?;

        if folder != stored || !affected.is_empty() {
            self.store_sources(&stored, &folder).await?;
            self.add_revision(counter, message, affected).await?;
        }

        Ok(())
    }

    /// Writes what the draft changes. `before` holds the items as they are stored now.
    pub(crate) async fn store_draft(
        &self,
        draft: &Draft,
        before: &Items,
        revision: RevisionNumber,
    ) -> Result<Affected> {
        let old = store::map_owned_by::<Configured>(&self.as_service, &self.organisation).await?;
        let new: Vec<Configured> = draft
            .digests
            .keys()
            .map(|id| draft.configured(id, old.get(id), revision))
            .collect();

        self.store_objects(before, &draft.items).await?;
        let groups = self.store_groups(draft, &old, &new).await?;
        self.store_configs(draft, &old, &new, &groups).await?;

        let affected: Affected = new
            .iter()
            .filter(|config| {
                old.get(&config.id)
                    .is_none_or(|old| old.rules != config.rules)
            })
            .map(|config| (config.id.clone(), config.rules))
            .collect();

        let distinct: BTreeMap<Digest, &FirewallId> =
            affected.iter().map(|(id, digest)| (*digest, id)).collect();
        for (digest, id) in distinct {
            let rules = &draft.resolved.firewalls[id.as_str()].rules;
            self.store_rules(digest, rules, &draft.resolved).await?;
        }

        Ok(affected)
    }

    /// Adds the next revision to the history, and returns its number.
    pub(crate) async fn add_revision(
        &self,
        counter: Counter<RevisionNumber>,
        message: &str,
        affected: Affected,
    ) -> Result<RevisionNumber> {
        let number = counter.advance(&self.as_service).await?;
        let firewalls = affected
            .into_iter()
            .map(|(id, rules)| (id.to_string(), rules));
        let revision = Revision {
            organisation: self.organisation.to_string(),
            revision: number.get(),
            author: self.author.to_string(),
            time: Timestamp::now(),
            message: shortened(message),
            firewalls: firewalls.collect(),
        };

        store::add(&self.as_caller, &revision)
            .await
            .map_err(may_not("add a revision"))?;

        Ok(number)
    }

    async fn store_objects(&self, before: &Items, after: &Items) -> Result<()> {
        let is_object = |item: &Item| matches!(item.kind, ItemKind::Address | ItemKind::Service);

        for (item, &source) in after {
            if is_object(item) && before.get(item) != Some(&source) {
                let object = Object {
                    organisation: self.organisation.clone(),
                    item: item.clone(),
                    source,
                };
                store::put(&self.as_caller, &object)
                    .await
                    .map_err(may_not(format!("change the {item}")))?;
            }
        }

        for item in before.keys() {
            if is_object(item) && !after.contains_key(item) {
                store::take::<Object>(&self.as_caller, &self.organisation.key(item))
                    .await?
                    .ok_or_else(|| not_allowed(format!("remove the {item}")))?;
            }
        }

        Ok(())
    }

    /// Writes each group that the draft changes or bypasses, and returns their names.
    async fn store_groups(
        &self,
        draft: &Draft,
        old: &BTreeMap<FirewallId, Configured>,
        new: &[Configured],
    ) -> Result<BTreeSet<GroupName>> {
        let stored: BTreeMap<GroupName, Group> =
            store::owned_by::<Group>(&self.as_service, &self.organisation)
                .await?
                .into_iter()
                .map(|group| (group.name.clone(), group))
                .collect();
        let drafted = self.groups_in(draft);

        let edited: BTreeSet<GroupName> = drafted
            .keys()
            .chain(stored.keys())
            .filter(|name| drafted.get(*name) != stored.get(*name))
            .cloned()
            .collect();

        let mut touched = edited.clone();
        for config in new {
            // A group can pre-empt those after it.
            let from_first_edited = config
                .groups
                .iter()
                .skip_while(|group| !edited.contains(*group));
            touched.extend(from_first_edited.cloned());
            touched.extend(bypassed_groups(config, old.get(&config.id)));
        }

        for name in &touched {
            let what = format!("change or overrule the group {name}");
            if let Some(group) = drafted.get(name) {
                store::put(&self.as_caller, group)
                    .await
                    .map_err(may_not(what))?;
            } else {
                store::take::<Group>(&self.as_caller, &self.organisation.key(name))
                    .await?
                    .ok_or_else(|| not_allowed(what))?;
            }
        }

        Ok(touched)
    }

    fn groups_in(&self, draft: &Draft) -> BTreeMap<GroupName, Group> {
        let mut groups = BTreeMap::new();
        for item in draft.items.keys() {
            if item.kind == ItemKind::Group {
                let group = Group {
                    organisation: self.organisation.clone(),
                    name: GroupName::new(&item.name),
                    source: draft.source_of(ItemKind::Group, &item.name),
                };
                groups.insert(group.name.clone(), group);
            }
        }

        groups
    }

    /// Writes each firewall that has changed, or that is or was in one of the `touched` groups.
    /// Removes those that the draft no longer has.
    async fn store_configs(
        &self,
        draft: &Draft,
        old: &BTreeMap<FirewallId, Configured>,
        new: &[Configured],
        touched: &BTreeSet<GroupName>,
    ) -> Result<()> {
        const WHAT: &str =
            "change every firewall that this affects, directly or through a group or an object";

        let is_member =
            |config: &Configured| config.groups.iter().any(|group| touched.contains(group));
        let must_write = |config: &&Configured| match old.get(&config.id) {
            Some(old) => old != *config || is_member(old) || is_member(config),
            None => true,
        };

        let written: Vec<Configured> = new.iter().filter(must_write).cloned().collect();
        store::put_all(&self.as_caller, &written)
            .await
            .map_err(may_not(WHAT))?;

        for id in old.keys() {
            if !draft.digests.contains_key(id) {
                store::take::<Configured>(&self.as_caller, id)
                    .await?
                    .ok_or_else(|| not_allowed(WHAT))?;
            }
        }

        Ok(())
    }

    /// Stores a rule set and its address lists, unless they are stored already.
    async fn store_rules(
        &self,
        digest: Digest,
        rules: &RuleSet,
        resolved: &Resolved,
    ) -> Result<()> {
        let lists = rules.lists();
        for list in lists.iter().filter_map(|list| resolved.lists.get(list)) {
            let stored = StoredList {
                organisation: self.organisation.clone(),
                list: list.clone(),
            };
            self.add_if_absent(&stored).await?;
        }

        let stored = StoredRules {
            organisation: self.organisation.clone(),
            digest,
            lists,
            json: serde_json::to_string(rules).map_err(Error::invalid)?,
        };
        self.add_if_absent(&stored).await
    }

    async fn add_if_absent<R: Record>(&self, record: &R) -> Result<()> {
        let query = Query::key(&record.key().to_string()).optional();
        let found = self
            .as_service
            .peek(R::CONTAINER, &query, Timeout::ZERO)
            .await?;
        if found.is_empty() {
            store::add(&self.as_service, record).await?;
        }

        Ok(())
    }
}

/// The groups that an edit of a firewall's own table overrules: by a new bypass, or by one that can
/// open traffic.
fn bypassed_groups(config: &Configured, before: Option<&Configured>) -> Vec<GroupName> {
    if before.is_some_and(|before| before.source == config.source) {
        return Vec::new();
    }

    let is_new = |bypass: &Bypass| before.is_none_or(|before| !before.bypasses.contains(bypass));
    config
        .bypasses
        .iter()
        .filter(|bypass| bypass.setting.can_open() || is_new(bypass))
        .map(|bypass| GroupName::new(&bypass.group))
        .collect()
}
