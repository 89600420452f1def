//! `push`: merges a folder into what is stored, checks the result, and stores it as a revision.
//!
//! It all happens in the request's transaction, so a refusal at any step changes nothing.

use std::collections::BTreeMap;

use protocol::configure::{Push, Pushed};
use ruleset::analysis::{Finding, Severity};
use ruleset::{Config, InventoryEntry, Item, ItemKind};
use space::{Error, Result};

use super::merge::{Merged, Stored, refusal};
use crate::identity::{claim_id, release_id};
use crate::model::draft::Draft;
use crate::model::errors::{may_not, not_allowed};
use crate::model::ids::{FirewallId, UserId};
use crate::model::records::{Hosts, Registration};
use crate::model::store;
use crate::model::tasks::compute;
use crate::model::view::OrganisationView;

pub(super) async fn push(view: &OrganisationView, request: Push) -> Result<Pushed> {
    let counter = view.lock_configuration().await?;
    let mut authors = view.authors().await?;
    let stored = load_stored(view, &authors).await?;

    let (request, stored, merged) = compute(move || {
        let merged = stored.merge(&request)?;
        Ok((request, stored, merged))
    })
    .await?;

    let changed = merged.changed();
    let removed = merged.removed();
    let sees_all = merged
        .before
        .keys()
        .all(|item| stored.visible.contains(item));
    check_used_objects(&stored, &merged, &changed)?;

    let hosts = update_inventory(view, &merged.config, &changed, &removed).await?;
    let draft = Draft::new(merged.config, merged.after, hosts)
        .await
        .map_err(|error| error.into_error(|errors| refusal(&errors, &request.folder, sees_all)))?;
    let affected = view
        .store_draft(&draft, &merged.before, counter.next())
        .await?;

    // Looked up again, since a firewall that a group has only now reached has only now become
    // visible.
    let visible = view.visible_items().await?;
    let findings = check_findings(draft.findings, |item| sees_all || visible.contains(item))?;

    let affected_ids = affected.keys().map(FirewallId::to_string).collect();
    let mut revision = counter.last();
    if merged.folder != stored.folder || !affected.is_empty() {
        view.store_sources(&stored.folder, &merged.folder).await?;

        authors.retain(|item, _| !removed.contains(item));
        for item in &changed {
            authors.insert(item.clone(), view.author.clone());
        }
        view.store_authors(authors).await?;

        revision = view
            .add_revision(counter, &request.message, affected)
            .await?;
    }

    Ok(Pushed {
        organisation: view.organisation.to_string(),
        revision: revision.get(),
        changed,
        removed,
        kept: merged.kept,
        affected: affected_ids,
        findings,
        base: merged.pushed.into_iter().collect(),
    })
}

async fn load_stored(view: &OrganisationView, authors: &BTreeMap<Item, UserId>) -> Result<Stored> {
    let visible = view.visible_items().await?;
    let mut by_others = authors.clone();
    by_others.retain(|item, author| *author != view.author && visible.contains(item));

    Ok(Stored {
        folder: view.sources().await?,
        visible,
        by_others,
    })
}

/// Refuses a change that uses an object which the caller may not read, since a plan would then show
/// what is in it.
fn check_used_objects(stored: &Stored, merged: &Merged, changed: &[Item]) -> Result<()> {
    for object in changed.iter().flat_map(|item| merged.config.uses(item)) {
        if !stored.visible.contains(&object) && !merged.pushed.contains_key(&object) {
            return Err(not_allowed(format!("use the {object}")));
        }
    }

    Ok(())
}

/// Returns the findings that the caller may see. Refuses the push if any finding is an error, even
/// one that they may not see.
fn check_findings(
    mut findings: Vec<Finding>,
    may_see: impl Fn(&Item) -> bool,
) -> Result<Vec<Finding>> {
    let is_error = |finding: &Finding| finding.severity == Severity::Error;
    let has_errors = findings.iter().any(is_error);

    findings.retain(|finding| finding.involves.iter().all(&may_see));
    if !has_errors {
        return Ok(findings);
    }

    findings.retain(is_error);
    let reasons = if findings.is_empty() {
        "a test that you may not see would fail".to_owned()
    } else {
        let errors: Vec<String> = findings.iter().map(Finding::to_string).collect();
        errors.join("\n\n")
    };

    Err(Error::invalid(format!(
        "the push is refused, and nothing is changed:\n{reasons}"
    )))
}

/// Writes the changed inventory tables to `firewallC`, and returns the organisation's hosts.
async fn update_inventory(
    view: &OrganisationView,
    config: &Config,
    changed: &[Item],
    removed: &[Item],
) -> Result<Hosts> {
    let mut hosts = Registration::of(&view.as_service, &view.organisation).await?;
    for item in changed.iter().chain(removed) {
        if item.kind != ItemKind::Inventory {
            continue;
        }

        let id = FirewallId::new(&item.name);
        let known = hosts.remove(&id);
        let table = config.inventory().get(&item.name);
        if let Some(host) = update_host(view, &id, known, table).await? {
            hosts.insert(id, host);
        }
    }

    Ok(hosts)
}

/// Gives a host the labels and addresses of its inventory table. If the table is gone and the host
/// is not managed, removes the host and returns `None`.
async fn update_host(
    view: &OrganisationView,
    id: &FirewallId,
    known: Option<Registration>,
    table: Option<&InventoryEntry>,
) -> Result<Option<Registration>> {
    let InventoryEntry {
        labels, addresses, ..
    } = table.cloned().unwrap_or_default();
    let mut host = known
        .clone()
        .unwrap_or_else(|| Registration::new(id.clone(), view.organisation.clone()));
    host.labels = labels;
    host.addresses = addresses;

    if known.as_ref() != Some(&host) || table.is_none() {
        store::put(&view.as_caller, &host)
            .await
            .map_err(may_not(format!("change the inventory of {id}")))?;
    }

    if known.is_none() {
        claim_id(&view.as_service, "a host", id).await?;
    }

    if table.is_none() && !host.managed {
        store::take::<Registration>(&view.as_caller, id).await?;
        release_id(&view.as_service, id).await?;
        return Ok(None);
    }

    Ok(Some(host))
}
