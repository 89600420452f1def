//! Bounds each organisation's history. Without this, a block list that is pushed every hour would
//! fill the SMC's memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use protocol::configure::Revision;
use protocol::container::{APPROVALS, DEPLOYMENTS, LISTS, REVISIONS, RULE_SETS};
use ruleset::Digest;
use serde::Deserialize;
use space::{Entry, Error, Handle, Query, Result, Timeout};

use crate::model::counters::{COUNTER, Counter};
use crate::model::records::{Configured, Deployed, StoredDeployment};
use crate::model::store::{self, key_in};
use crate::model::view::OrganisationView;

const INTERVAL: Duration = Duration::from_secs(10);
/// About what one host's part of a deployment takes in memory.
const TARGET_BYTES: u64 = 2048;
/// The same for a revision, and for each firewall that it changed.
const REVISION_BYTES: u64 = 1024;
const CHANGE_BYTES: u64 = 256;

/// The bytes of rule sets and lists, of deployments, and of revisions.
type Usage = [u64; 3];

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

/// What is in use counts against no budget, so an organisation can stay above it. `swept` spares
/// that one a sweep until it changes.
async fn sweep_all(
    system: &Handle,
    budget: u64,
    swept: &mut BTreeMap<String, Usage>,
) -> Result<()> {
    let mut usage: BTreeMap<String, Usage> = BTreeMap::new();
    for (container, part) in [(RULE_SETS, 0), (LISTS, 0), (DEPLOYMENTS, 1), (REVISIONS, 2)] {
        for entry in system.peek(container, &Query::all(), Timeout::ZERO).await? {
            let organisation = entry.labels.first().cloned().unwrap_or_default();
            usage.entry(organisation).or_default()[part] += size(&entry);
        }
    }

    for (organisation, used) in usage {
        if used.iter().any(|&bytes| bytes > budget) && swept.get(&organisation) != Some(&used) {
            let name = organisation.as_str();
            let sweep =
                |system| async move { OrganisationView::local(system, name)?.sweep(budget).await };
            store::atomically(system, sweep).await?;
            swept.insert(organisation, used);
        }
    }

    Ok(())
}

impl OrganisationView {
    async fn sweep(&self, budget: u64) -> Result<()> {
        // Neither a push nor a deployment can come to need what is about to go.
        self.lock_configuration().await?;

        Counter::lock(&self.as_service, &self.organisation, COUNTER).await?;

        let mut in_use = self.sweep_deployments(budget).await?;

        // After the deployments, since one that finishes meanwhile hands its rules on to these.
        for host in store::owned_by::<Deployed>(&self.as_service, &self.organisation).await? {
            in_use.extend(host.previous.map(|(rules, _)| rules));
            in_use.insert(host.version.rules);
        }

        let configs = store::owned_by::<Configured>(&self.as_service, &self.organisation).await?;
        in_use.extend(configs.iter().map(|config| config.rules));
        self.sweep_revisions(budget).await?;
        self.sweep_rules(in_use, budget).await
    }

    /// Leaves no gap, over which a rollback would reach for rules that are older than it should.
    async fn sweep_revisions(&self, budget: u64) -> Result<()> {
        let mut used = 0;
        for (newer, entry) in self.entries(REVISIONS).await?.iter().rev().enumerate() {
            used += size(entry);
            if used > budget && newer > 0 {
                // One that someone has locked fails the sweep, which then comes again.
                let key = Query::key(entry.key.as_deref().unwrap_or_default());
                self.as_service.take(REVISIONS, &key, Timeout::ZERO).await?;
            }
        }

        Ok(())
    }

    /// Returns the rule sets that unfinished deployments need.
    async fn sweep_deployments(&self, budget: u64) -> Result<BTreeSet<Digest>> {
        let mut in_use = BTreeSet::new();
        let mut used = 0;
        for (newer, entry) in self.entries(DEPLOYMENTS).await?.iter().rev().enumerate() {
            used += size(entry);

            if entry.value["finished"] != true {
                let targets = entry.decode::<StoredDeployment>()?.deployment.targets;
                let moves = targets.iter().map(|target| &target.planned);
                in_use
                    .extend(moves.flat_map(|planned| planned.from.into_iter().chain([planned.to])));
            } else if used > budget && newer > 0 {
                let key = entry.key.as_deref().unwrap_or_default();
                self.remove(DEPLOYMENTS, key).await?;
                self.remove(APPROVALS, key).await?;
            }
        }

        Ok(in_use)
    }

    async fn sweep_rules(&self, in_use: BTreeSet<Digest>, budget: u64) -> Result<()> {
        let mut unwanted = HashMap::new();
        for container in [RULE_SETS, LISTS] {
            for entry in self.entries(container).await? {
                unwanted.insert((container, entry.key.clone().unwrap_or_default()), entry);
            }
        }

        // Returns the bytes that keeping a rule set adds.
        let mut keep = |rules: &Digest| -> Result<u64> {
            let mut spare = |container, digest| {
                unwanted.remove(&(container, key_in(&self.organisation, digest)))
            };
            let Some(entry) = spare(RULE_SETS, *rules) else {
                return Ok(0);
            };

            let lists =
                Vec::<Digest>::deserialize(&entry.value["lists"]).map_err(Error::invalid)?;
            let lists = lists.into_iter().filter_map(|list| spare(LISTS, list));
            Ok(size(&entry) + lists.map(|list| size(&list)).sum::<u64>())
        };

        in_use.iter().try_for_each(|rules| keep(rules).map(drop))?;
        let mut used = 0;
        for entry in self.entries(REVISIONS).await?.iter().rev() {
            if used >= budget {
                break;
            }

            used += entry
                .decode::<Revision>()?
                .firewalls
                .values()
                .map(&mut keep)
                .sum::<Result<u64>>()?;
        }

        for (container, key) in unwanted.keys() {
            self.remove(container, key).await?;
        }

        Ok(())
    }

    /// The oldest first.
    async fn entries(&self, container: &str) -> Result<Vec<Arc<Entry>>> {
        self.as_service
            .peek(container, &Query::label(&self.organisation), Timeout::ZERO)
            .await
    }

    async fn remove(&self, container: &str, key: &str) -> Result<()> {
        self.as_service
            .take(container, &Query::key(key).optional(), Timeout::ZERO)
            .await
            .map(drop)
    }
}

fn size(entry: &Entry) -> u64 {
    let text = ["json", "list"]
        .iter()
        .filter_map(|field| entry.value[field].as_str());
    let targets = entry.value["targets"].as_array().map_or(0, Vec::len);
    let changes = entry.value["firewalls"].as_object();

    text.map(str::len).sum::<usize>() as u64
        + TARGET_BYTES * targets as u64
        + changes.map_or(0, |changes| {
            REVISION_BYTES + CHANGE_BYTES * changes.len() as u64
        })
}
