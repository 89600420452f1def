//! From a configuration to the entries that stand for it.
//!
//! Nothing here asks who the caller is. Whatever a change affects is written on the caller's behalf,
//! so the policy refuses a change that reaches further than they may.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use protocol::configure::Revision;
use protocol::event::shortened;
use ruleset::{Config, Digest, Errors, Item, ItemKind, Resolved, RuleSet};
use space::{Error, Query, Result, Timeout};

use super::counters::Counter;
use super::draft::Draft;
use super::errors::{denied, may_not};
use super::records::{Configured, Group, Object, Registration, StoredList, StoredRules, by_id};
use super::store::{self, Record, key_in};
use super::tasks::compute;
use super::view::OrganisationView;

impl OrganisationView {
    /// Resolves the stored configuration again after a change of inventory, less the host that is `gone`.
    pub(crate) async fn refresh(
        &self,
        counter: Counter,
        gone: Option<&str>,
        message: &str,
    ) -> Result<()> {
        let stored = self.sources().await?;
        let gone = gone.map(str::to_owned);

        if stored.is_empty() {
            return Ok(());
        }

        let before = stored.clone();
        let parse = move || {
            let is_gone = |item: &Item| {
                matches!(item.kind, ItemKind::Firewall | ItemKind::Inventory)
                    && Some(&item.name) == gone.as_ref()
            };
            let folder = before.retain(|item| !is_gone(item))?;
            Ok::<_, Errors>((Config::parse(&folder)?, folder.items()?, folder))
        };

        let (config, items, folder) = compute(move || parse().map_err(Error::invalid)).await?;
        let hosts = Registration::of(&self.as_service, &self.organisation).await?;
        let draft = Draft::new(config, items, hosts)
            .await?
            .map_err(Error::invalid)?;
        let affected = self
            .store_draft(&draft, &draft.items, counter.last + 1)
            .await?;

        if folder != stored || !affected.is_empty() {
            self.store_sources(&stored, &folder).await?;
            self.add_revision(counter, message, affected).await?;
        }

        Ok(())
    }

    /// Returns the firewalls whose rule sets changed, with their new digests.
    pub(crate) async fn store_draft(
        &self,
        draft: &Draft,
        before: &BTreeMap<Item, Digest>,
        revision: u64,
    ) -> Result<BTreeMap<String, Digest>> {
        let old = by_id(
            store::owned_by(&self.as_service, &self.organisation).await?,
            |config: &Configured| &config.id,
        );

        let new: Vec<Configured> = draft
            .digests
            .keys()
            .map(|id| draft.configured(id, old.get(id), revision))
            .collect();

        self.store_objects(before, &draft.items).await?;
        let groups = self.store_groups(draft, &old, &new).await?;

        let is_member =
            |config: &Configured| config.groups.iter().any(|group| groups.contains(group));
        let is_touched = |config: &&Configured| {
            is_member(config)
                || old
                    .get(&config.id)
                    .is_none_or(|old| old != *config || is_member(old))
        };

        let touched: Vec<Configured> = new.iter().filter(is_touched).cloned().collect();
        let refusal = || {
            may_not(
                "change every firewall that this affects, directly or through a group or an object",
            )
        };
        store::put(&self.as_caller, &touched)
            .await
            .map_err(refusal())?;

        for id in old.keys().filter(|id| !draft.digests.contains_key(*id)) {
            store::take::<Configured>(&self.as_caller, id)
                .await?
                .ok_or_else(|| refusal()(denied("")))?;
        }

        let changed = new.iter().filter(|config| {
            old.get(&config.id)
                .is_none_or(|old| old.rules != config.rules)
        });

        let affected: BTreeMap<String, Digest> = changed
            .map(|config| (config.id.clone(), config.rules))
            .collect();
        let distinct: BTreeMap<Digest, &String> =
            affected.iter().map(|(id, digest)| (*digest, id)).collect();

        for (digest, id) in distinct {
            self.store_rules(digest, &draft.resolved.firewalls[id].rules, &draft.resolved)
                .await?;
        }

        Ok(affected)
    }

    pub(crate) async fn add_revision(
        &self,
        counter: Counter,
        message: &str,
        firewalls: BTreeMap<String, Digest>,
    ) -> Result<u64> {
        let revision = counter.advance(&self.as_service).await?;
        let organisation = self.organisation.clone();
        let author = self.author.clone();
        let record = Revision {
            organisation,
            revision,
            author,
            time: Timestamp::now(),
            message: shortened(message),
            firewalls,
        };

        store::add(&self.as_caller, &record)
            .await
            .map_err(may_not("add a revision"))
            .map(|()| revision)
    }

    async fn store_objects(
        &self,
        before: &BTreeMap<Item, Digest>,
        after: &BTreeMap<Item, Digest>,
    ) -> Result<()> {
        let is_object = |item: &Item| matches!(item.kind, ItemKind::Address | ItemKind::Service);
        for (item, &source) in after
            .iter()
            .filter(|(item, digest)| is_object(item) && before.get(item) != Some(digest))
        {
            let object = Object {
                organisation: self.organisation.clone(),
                item: item.clone(),
                source,
            };

            store::put(&self.as_caller, &[object])
                .await
                .map_err(may_not(format!("change the {item}")))?;
        }

        for item in before
            .keys()
            .filter(|item| is_object(item) && !after.contains_key(item))
        {
            let taken =
                store::take::<Object>(&self.as_caller, &key_in(&self.organisation, item)).await?;
            taken
                .ok_or_else(|| denied(format!("the policy does not let you remove the {item}")))?;
        }

        Ok(())
    }

    /// Writes each group that is changed or got round, and returns their names.
    async fn store_groups(
        &self,
        draft: &Draft,
        old: &BTreeMap<String, Configured>,
        new: &[Configured],
    ) -> Result<BTreeSet<String>> {
        let stored = by_id(
            store::owned_by(&self.as_service, &self.organisation).await?,
            |group: &Group| &group.name,
        );

        let names = draft
            .items
            .keys()
            .filter(|item| item.kind == ItemKind::Group)
            .map(|item| item.name.clone());

        let group = |name: String| Group {
            organisation: self.organisation.clone(),
            source: draft.source_of(ItemKind::Group, &name),
            name,
        };

        let groups = by_id(names.map(group).collect(), |group| &group.name);
        let edited: BTreeSet<String> = groups
            .keys()
            .chain(stored.keys())
            .filter(|name| groups.get(*name) != stored.get(*name))
            .cloned()
            .collect();

        let mut touched = edited.clone();
        for config in new {
            // A group can pre-empt those after it.
            touched.extend(
                config
                    .groups
                    .iter()
                    .skip_while(|group| !edited.contains(*group))
                    .cloned(),
            );

            let before = old.get(&config.id);
            let is_edited = before.is_none_or(|before| before.source != config.source);
            let matters = |bypass: &&ruleset::Bypass| {
                is_edited
                    && (bypass.setting.can_open()
                        || before.is_none_or(|before| !before.bypasses.contains(bypass)))
            };

            touched.extend(
                config
                    .bypasses
                    .iter()
                    .filter(matters)
                    .map(|bypass| bypass.group.clone()),
            );
        }

        for name in &touched {
            let refusal = may_not(format!("change or overrule the group {name}"));
            match groups.get(name) {
                Some(group) => store::put(&self.as_caller, std::slice::from_ref(group))
                    .await
                    .map_err(refusal)?,
                None => drop(
                    store::take::<Group>(&self.as_caller, &key_in(&self.organisation, name))
                        .await?
                        .ok_or_else(|| refusal(denied("")))?,
                ),
            }
        }

        Ok(touched)
    }

    async fn store_rules(
        &self,
        digest: Digest,
        rules: &RuleSet,
        resolved: &Resolved,
    ) -> Result<()> {
        let organisation = || self.organisation.clone();
        for list in rules
            .lists()
            .iter()
            .filter_map(|digest| resolved.lists.get(digest))
        {
            self.store_once(&StoredList {
                organisation: organisation(),
                list: list.clone(),
            })
            .await?;
        }

        let json = serde_json::to_string(rules).map_err(Error::invalid)?;
        self.store_once(&StoredRules {
            organisation: organisation(),
            digest,
            lists: rules.lists(),
            json,
        })
        .await
    }

    async fn store_once<R: Record>(&self, record: &R) -> Result<()> {
        if self
            .as_service
            .peek(
                R::CONTAINER,
                &Query::key(&record.key()).optional(),
                Timeout::ZERO,
            )
            .await?
            .is_empty()
        {
            store::add(&self.as_service, record).await?;
        }

        Ok(())
    }
}
