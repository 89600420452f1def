//! Prunes each organisation's history. Without this, a block list that is pushed every hour would
//! fill the SMC's memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use protocol::configure::Revision;
use protocol::container::{APPROVALS, DEPLOYMENTS, LISTS, REVISIONS, RULE_SETS};
use ruleset::Digest;
use serde::Deserialize;
use space::{Entry, Error, Handle, Query, Result, Timeout};

use crate::model::ids::OrganisationId;
use crate::model::records::{Configured, Deployed, StoredDeployment};
use crate::model::store;
use crate::model::view::OrganisationView;

const INTERVAL: Duration = Duration::from_secs(10);
/// About the memory that one host's part of a deployment takes.
const TARGET_BYTES: u64 = 2048;
/// About the memory that a revision takes.
const REVISION_BYTES: u64 = 1024;
/// About the memory that a revision takes for each firewall that it changed.
const CHANGE_BYTES: u64 = 256;

/// The bytes of each part of one organisation's history. Each part has the whole budget.
#[derive(Default, PartialEq)]
struct Usage {
    rules_and_lists: u64,
    deployments: u64,
    revisions: u64,
}

/// Stored rule sets and lists, by container and key.
type RulesAndLists = HashMap<(&'static str, String), Arc<Entry>>;

/// Prunes the history every few seconds, for as long as the server runs.
pub(crate) async fn prune_history(system: Handle, max_kib: u64) -> Error {
    let budget = max_kib.saturating_mul(1024);
    let mut swept = BTreeMap::new();
    loop {
        if let Err(error) = sweep_all(&system, budget, &mut swept).await {
            tracing::warn!(%error, "cannot remove old history");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Sweeps each organisation that is over its budget.
///
/// What is in use is never removed, so an organisation can stay over it. `swept` holds the usage
/// at each one's last sweep, and spares it another until that changes.
async fn sweep_all(
    system: &Handle,
    budget: u64,
    swept: &mut BTreeMap<OrganisationId, Usage>,
) -> Result<()> {
    for (organisation, used) in measure(system).await? {
        let largest = used
            .rules_and_lists
            .max(used.deployments)
            .max(used.revisions);
        if largest <= budget || swept.get(&organisation) == Some(&used) {
            continue;
        }

        let owner = &organisation;
        store::atomically(system, |system| async move {
            sweep(&OrganisationView::local(system, owner)?, budget).await
        })
        .await?;
        swept.insert(organisation, used);
    }

    Ok(())
}

async fn measure(system: &Handle) -> Result<BTreeMap<OrganisationId, Usage>> {
    let mut usage: BTreeMap<OrganisationId, Usage> = BTreeMap::new();
    for container in [RULE_SETS, LISTS, DEPLOYMENTS, REVISIONS] {
        for entry in system.peek(container, &Query::all(), Timeout::ZERO).await? {
            let organisation = entry.labels.first().map(OrganisationId::new);
            let used = usage.entry(organisation.unwrap_or_default()).or_default();
            match container {
                DEPLOYMENTS => used.deployments += size(&entry),
                REVISIONS => used.revisions += size(&entry),
                _ => used.rules_and_lists += size(&entry),
            }
        }
    }

    Ok(usage)
}

async fn sweep(view: &OrganisationView, budget: u64) -> Result<()> {
    // Locked, so that neither a push nor a deployment comes to need what is about to go.
    view.lock_configuration().await?;
    view.lock_deployments().await?;

    let mut in_use = sweep_deployments(view, budget).await?;

    // After the deployments, since one that finishes meanwhile hands its rules on to these.
    for host in store::owned_by::<Deployed>(&view.as_service, &view.organisation).await? {
        in_use.extend(host.previous.map(|(rules, _)| rules));
        in_use.insert(host.version.rules);
    }
    for config in store::owned_by::<Configured>(&view.as_service, &view.organisation).await? {
        in_use.insert(config.rules);
    }

    sweep_revisions(view, budget).await?;
    sweep_rules(view, in_use, budget).await
}

/// Removes the oldest revisions, but never the newest. It leaves no gap, since a rollback would
/// reach across one to rules that are older than it should.
async fn sweep_revisions(view: &OrganisationView, budget: u64) -> Result<()> {
    let mut used = 0;
    for (place, entry) in newest_first(view, REVISIONS).await?.iter().enumerate() {
        used += size(entry);
        if used > budget && place > 0 {
            // One that someone has locked fails the sweep, which is then tried again.
            let key = Query::key(entry.key.as_deref().unwrap_or_default());
            view.as_service.take(REVISIONS, &key, Timeout::ZERO).await?;
        }
    }

    Ok(())
}

/// Removes the oldest finished deployments, but never the newest. Returns the rule sets that the
/// unfinished ones need.
async fn sweep_deployments(view: &OrganisationView, budget: u64) -> Result<BTreeSet<Digest>> {
    let mut in_use = BTreeSet::new();
    let mut used = 0;
    for (place, entry) in newest_first(view, DEPLOYMENTS).await?.iter().enumerate() {
        used += size(entry);

        if entry.value["finished"] != true {
            for target in entry.decode::<StoredDeployment>()?.deployment.targets {
                in_use.extend(target.planned.from);
                in_use.insert(target.planned.to);
            }
        } else if used > budget && place > 0 {
            let key = entry.key.as_deref().unwrap_or_default();
            store::remove_entry(&view.as_service, DEPLOYMENTS, key).await?;
            store::remove_entry(&view.as_service, APPROVALS, key).await?;
        }
    }

    Ok(in_use)
}

/// Removes all rule sets and lists but those in use, and those of the newest revisions that fit
/// the budget.
async fn sweep_rules(view: &OrganisationView, in_use: BTreeSet<Digest>, budget: u64) -> Result<()> {
    let mut unwanted = RulesAndLists::new();
    for container in [RULE_SETS, LISTS] {
        for entry in newest_first(view, container).await? {
            unwanted.insert((container, entry.key.clone().unwrap_or_default()), entry);
        }
    }

    for rules in &in_use {
        keep(&mut unwanted, &view.organisation, rules)?;
    }

    let mut used = 0;
    for entry in newest_first(view, REVISIONS).await? {
        if used >= budget {
            break;
        }

        for rules in entry.decode::<Revision>()?.firewalls.values() {
            used += keep(&mut unwanted, &view.organisation, rules)?;
        }
    }

    for (container, key) in unwanted.keys() {
        store::remove_entry(&view.as_service, container, key).await?;
    }

    Ok(())
}

/// Takes a rule set and its lists out of `unwanted`. Returns the bytes that keeping them adds.
fn keep(
    unwanted: &mut RulesAndLists,
    organisation: &OrganisationId,
    rules: &Digest,
) -> Result<u64> {
    let Some(entry) = unwanted.remove(&(RULE_SETS, organisation.key(rules).to_string())) else {
        return Ok(0);
    };

    let mut bytes = size(&entry);
    for digest in Vec::<Digest>::deserialize(&entry.value["lists"]).map_err(Error::invalid)? {
        if let Some(list) = unwanted.remove(&(LISTS, organisation.key(&digest).to_string())) {
            bytes += size(&list);
        }
    }

    Ok(bytes)
}

async fn newest_first(view: &OrganisationView, container: &str) -> Result<Vec<Arc<Entry>>> {
    let own = Query::label(view.organisation.as_str());
    let mut entries = view.as_service.peek(container, &own, Timeout::ZERO).await?;
    entries.reverse();

    Ok(entries)
}

/// About the memory that a rule set, a list, a deployment or a revision takes.
fn size(entry: &Entry) -> u64 {
    let mut bytes = 0;
    for field in ["json", "list"] {
        bytes += entry.value[field].as_str().map_or(0, str::len) as u64;
    }
    if let Some(targets) = entry.value["targets"].as_array() {
        bytes += TARGET_BYTES * targets.len() as u64;
    }
    if let Some(changes) = entry.value["firewalls"].as_object() {
        bytes += REVISION_BYTES + CHANGE_BYTES * changes.len() as u64;
    }

    bytes
}
