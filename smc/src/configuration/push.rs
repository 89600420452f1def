//! `push`: merges a folder into what is stored, without losing anyone's update.

use std::collections::{BTreeMap, BTreeSet};

use protocol::configure::{Push, Pushed};
use ruleset::analysis::{Finding, Severity};
use ruleset::{Config, Digest, Errors, Folder, Item, ItemKind};
use space::{Error, ErrorKind, Result};

use crate::identity::{claim_id, release_id};
use crate::model::draft::Draft;
use crate::model::errors::{denied, may_not};
use crate::model::records::{Authors, Registration};
use crate::model::store;
use crate::model::tasks::compute;
use crate::model::view::OrganisationView;

type Items = BTreeMap<Item, Digest>;

/// What is stored, as one pusher finds it.
struct Stored {
    folder: Folder,
    visible: BTreeSet<Item>,
    /// The visible items that someone else changed last, and who.
    by_others: BTreeMap<Item, String>,
}

struct Merged {
    folder: Folder,
    config: Config,
    before: Items,
    after: Items,
    pushed: Items,
    kept: Vec<Item>,
}

pub(super) async fn push(view: &OrganisationView, request: Push) -> Result<Pushed> {
    let counter = view.lock_configuration().await?;
    let mut authors = view.authors().await?;
    let mut by_others = authors.clone();
    let visible = view.visible_items().await?;
    by_others.retain(|item, author| *author != view.author && visible.contains(item));

    let stored = Stored {
        folder: view.sources().await?,
        visible,
        by_others,
    };

    let message = request.message.clone();
    let pushed_folder = request.folder.clone();
    let (stored, merged) =
        compute(move || stored.merge(&request).map(|merged| (stored, merged))).await?;

    let Merged {
        folder,
        config,
        before,
        after,
        pushed,
        kept,
    } = merged;

    let changed: Vec<Item> = after
        .iter()
        .filter(|(item, digest)| before.get(item) != Some(digest))
        .map(|(item, _)| item.clone())
        .collect();

    let removed: Vec<Item> = before
        .keys()
        .filter(|item| !after.contains_key(item))
        .cloned()
        .collect();

    let may_see = |item: &Item| {
        stored.visible.contains(item) || !before.contains_key(item) && pushed.contains_key(item)
    };

    // Otherwise a plan would show what is in an object that the caller may not read.
    if let Some(hidden) = changed
        .iter()
        .flat_map(|item| config.uses(item))
        .find(|object| !may_see(object) && !pushed.contains_key(object))
    {
        return Err(denied(format!(
            "the policy does not let you use the {hidden}"
        )));
    }

    let sees_all = before.keys().all(may_see);
    let hosts = view.update_inventory(&config, &changed, &removed).await?;
    let draft = Draft::new(config, after, hosts)
        .await?
        .map_err(|errors| refusal(&errors, &pushed_folder, sees_all))?;
    let affected = view.store_draft(&draft, &before, counter.last + 1).await?;

    // A firewall that a group has only now reached has only now become visible.
    let visible = view.visible_items().await?;
    let mut findings = draft.findings;
    let has_errors = findings
        .iter()
        .any(|finding| finding.severity == Severity::Error);

    findings.retain(|finding| {
        finding
            .involves
            .iter()
            .all(|item| visible.contains(item) || sees_all)
    });

    if has_errors {
        let errors: Vec<String> = findings
            .iter()
            .filter(|finding| finding.severity == Severity::Error)
            .map(Finding::to_string)
            .collect();

        let reasons = if errors.is_empty() {
            "a test that you may not see would fail".to_owned()
        } else {
            errors.join("\n\n")
        };

        return Err(Error::invalid(format!(
            "the push is refused, and nothing is changed:\n{reasons}"
        )));
    }

    let mut revision = counter.last;
    let affected_ids = affected.keys().cloned().collect();

    if folder != stored.folder || !affected.is_empty() {
        view.store_sources(&stored.folder, &folder).await?;
        authors.retain(|item, _| !removed.contains(item));

        authors.extend(
            changed
                .iter()
                .map(|item| (item.clone(), view.author.clone())),
        );

        store::put(
            &view.as_service,
            &[Authors {
                organisation: view.organisation.clone(),
                items: authors.into_iter().collect(),
            }],
        )
        .await?;

        revision = view.add_revision(counter, &message, affected).await?;
    }

    let organisation = view.organisation.clone();
    let base = pushed.into_iter().collect();
    Ok(Pushed {
        organisation,
        revision,
        changed,
        removed,
        kept,
        affected: affected_ids,
        findings,
        base,
    })
}

impl Stored {
    fn merge(
        &self,
        Push {
            folder: pushed_folder,
            base,
            prune,
            ..
        }: &Push,
    ) -> Result<Merged> {
        let before = self.folder.items().map_err(Error::invalid)?;
        let sees_all = before.keys().all(|item| self.visible.contains(item));
        let refuse = |errors: Errors| refusal(&errors, pushed_folder, sees_all);
        let pushed = pushed_folder.items().map_err(refuse)?;
        let base: Items = base.iter().cloned().collect();
        let is_pruned =
            |item: &Item| *prune && !pushed.contains_key(item) && self.visible.contains(item);

        let mut kept = Vec::new();
        let mut conflicts = Vec::new();

        // A folder that never met this SMC has no base, and says what is to be.
        for (item, author) in self.by_others.iter().filter(|_| !base.is_empty()) {
            let theirs = before.get(item);
            let ours = pushed.get(item);
            if theirs == base.get(item) || theirs == ours || ours.is_none() && !is_pruned(item) {
                continue;
            }

            if ours.is_some() && ours == base.get(item) {
                kept.push(item.clone());
            } else {
                conflicts.push(format!("{author} has changed the {item}"));
            }
        }

        if !conflicts.is_empty() {
            let advice = "pull and merge, or overwrite with --force";
            let message = format!(
                "conflict: since this folder was pulled or pushed, {}; {advice}",
                conflicts.join(", and ")
            );
            return Err(Error::new(ErrorKind::Conflict, message));
        }

        let own_part = pushed_folder
            .retain(|item| !kept.contains(item))
            .map_err(refuse)?;

        let remaining = self
            .folder
            .retain(|item| !is_pruned(item))
            .map_err(refuse)?;

        let folder = remaining.overlay(&own_part).map_err(refuse)?;
        let after = folder.items().map_err(refuse)?;

        // A list file can be shared by an item that is pushed and one that is kept.
        if let Some(item) = kept.iter().find(|item| after.get(item) != before.get(item)) {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("conflict: someone else has changed the {item}; pull and merge"),
            ));
        }

        let config =
            Config::parse(&folder).map_err(|errors| refusal(&errors, &own_part, sees_all))?;
        Ok(Merged {
            folder,
            config,
            before,
            after,
            pushed,
            kept,
        })
    }
}

impl OrganisationView {
    /// Writes changed inventory tables to `firewallC`, and returns the organisation's hosts.
    async fn update_inventory(
        &self,
        config: &Config,
        changed: &[Item],
        removed: &[Item],
    ) -> Result<BTreeMap<String, Registration>> {
        let mut hosts = Registration::of(&self.as_service, &self.organisation).await?;
        let ids: Vec<&String> = changed
            .iter()
            .chain(removed)
            .filter(|item| item.kind == ItemKind::Inventory)
            .map(|item| &item.name)
            .collect();

        for id in ids {
            let known = hosts.remove(id);
            let entry = config.inventory().get(id);
            let new = Registration {
                id: id.clone(),
                organisation: self.organisation.clone(),
                ..Registration::default()
            };

            let ruleset::InventoryEntry {
                labels, addresses, ..
            } = entry.cloned().unwrap_or_default();
            let host = Registration {
                labels,
                addresses,
                ..known.clone().unwrap_or(new)
            };

            if known.as_ref() != Some(&host) || entry.is_none() {
                let refusal = may_not(format!("change the inventory of {id}"));
                store::put(&self.as_caller, std::slice::from_ref(&host))
                    .await
                    .map_err(refusal)?;
            }

            if known.is_none() {
                claim_id(&self.as_service, "a host", id).await?;
            }

            if entry.is_none() && !host.managed {
                store::take::<Registration>(&self.as_caller, id).await?;
                release_id(&self.as_service, id).await?;
            } else {
                hosts.insert(id.clone(), host);
            }
        }

        Ok(hosts)
    }
}

/// An error may quote a stored file only to a caller who may see all of them.
fn refusal(errors: &Errors, pushed: &Folder, sees_all: bool) -> Error {
    if sees_all
        || errors
            .diagnostics()
            .iter()
            .all(|error| pushed.get(error.file()).is_some())
    {
        return Error::invalid(errors);
    }

    Error::invalid("the push would break a part of the configuration that you may not see")
}
