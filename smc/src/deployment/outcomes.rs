//! Stores what becomes of a deployment: its outcome, and the progress that watchers follow.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use protocol::container::PROGRESS;
use protocol::deploy::{Deployment, Move, Progress, State};
use protocol::rollout::{Outcome, Version};
use space::{Error, ErrorKind, Result};

use super::fleet::Fleet;
use crate::model::ids::{DeploymentKey, FirewallId, RevisionNumber};
use crate::model::records::{Deployed, StoredDeployment};
use crate::model::store::{self, Record};

/// Why a deployment is aborted when [`Fleet::has_stalled`].
const STALLED: &str = "the SMC cannot reach its database in time; the new rules may block it";

/// How long a finished deployment's progress stays for those who are watching it.
const PROGRESS_RETENTION: Duration = Duration::from_secs(60);

/// Each target's progress and its reason, as the state machine gives them, by firewall id.
type TargetProgress = BTreeMap<String, (Progress, Option<String>)>;

/// Ends a deployment that the state machine is not running. Without a recorded commit, it is
/// aborted.
pub(super) fn end_unfinished(deployment: &mut Deployment, reason: &str) {
    let is_committed = deployment.state == State::Committed;
    if !is_committed && deployment.state != State::Aborted {
        deployment.state = State::Aborted;
        deployment.reason = Some(reason.to_owned());
    }

    let progress = if is_committed {
        Progress::CatchingUp
    } else {
        Progress::Unchanged
    };
    for target in &mut deployment.targets {
        if target.progress != Progress::Failed {
            target.progress = progress;
        }
    }

    deployment.finished = true;
    // Above any version that a watcher can have seen.
    deployment.version = u64::from(u32::MAX);
}

impl Fleet {
    /// Stores the outcome that the state machine has decided. For a commit, it then tells the state
    /// machine whether that worked.
    pub(super) async fn record_outcome(&mut self, key: &DeploymentKey, outcome: Outcome) {
        match outcome {
            Outcome::Commit(versions) => {
                let result = self.record_commit(key, &versions).await;
                let result = result.map_err(|error| error.to_string());
                self.rollouts.recorded(key, result, self.now());
            }
            Outcome::Abort(reason) => self.record_abort(key, reason),
        }
    }

    fn record_abort(&mut self, key: &DeploymentKey, reason: String) {
        let Some(stored) = self.running.get_mut(key) else {
            return;
        };

        tracing::warn!("deployment {key} is aborted: {}", text::printable(&reason));
        stored.deployment.state = State::Aborted;
        stored.deployment.reason = Some(reason);
        self.unsaved.deployments.insert(key.clone(), stored.clone());
    }

    /// Checks that the SMC can open a new connection to its database under the new rules. The open
    /// connection proves nothing: it would carry the commit, which would then end it.
    async fn reach_database(&self, stored: &StoredDeployment) -> Result<()> {
        let Some(database) = &self.database else {
            return Ok(());
        };

        if database.reach().await.is_err() {
            // The database may be restarting. A write waits for that, so that only the rules can
            // make the second try fail.
            store::put(&self.system, stored).await?;

            if let Err(error) = database.reach().await {
                let why = format!("under the new rules the SMC cannot reach its database: {error}");
                return Err(Error::new(error.kind(), why));
            }
        }

        if self.has_stalled() {
            return Err(Error::new(ErrorKind::Unreachable, STALLED));
        }

        Ok(())
    }

    /// Whether this round has waited for PostgreSQL so long that hosts may have reverted. That may
    /// be all that ended the wait, so a connection that opens now says nothing of the new rules.
    fn has_stalled(&self) -> bool {
        self.database.is_some() && self.round_started.elapsed() > self.lease / 2
    }

    /// Aborts the undecided deployments after a stall, before the reports from before it are read.
    pub(super) fn abort_if_stalled(&mut self) {
        if !self.has_stalled() {
            return;
        }

        let now = self.now();
        for key in self.running.keys() {
            self.rollouts.cancel(key, STALLED, now);
        }
    }

    /// Stores the commit and each firewall's new outcome. This one write decides a deployment.
    async fn record_commit(
        &mut self,
        key: &DeploymentKey,
        versions: &BTreeMap<String, Version>,
    ) -> Result<()> {
        let Some(mut stored) = self.running.get(key).cloned() else {
            return Ok(());
        };
        self.reach_database(&stored).await?;

        stored.deployment.state = State::Committed;
        let outcomes: Vec<Deployed> = stored
            .deployment
            .targets
            .iter()
            .filter_map(|target| self.new_outcome(&stored, &target.planned, versions))
            .collect();

        let written_outcomes = &outcomes;
        let written_deployment = &stored;
        store::atomically(&self.system, |system| async move {
            store::put_all(&system, written_outcomes).await?;
            store::put(&system, written_deployment).await
        })
        .await?;

        tracing::info!("deployment {key} is committed");
        self.running.insert(key.clone(), stored);
        for deployed in outcomes {
            if let Some(host) = self.hosts.get_mut(&deployed.id) {
                host.deployed = Some(deployed);
            }
        }

        Ok(())
    }

    /// What one target must run after the commit. `None` if the organisation no longer has it.
    fn new_outcome(
        &self,
        stored: &StoredDeployment,
        planned: &Move,
        versions: &BTreeMap<String, Version>,
    ) -> Option<Deployed> {
        let id = FirewallId::new(&planned.firewall);
        let organisation = stored.organisation();
        let host = self.hosts.get(&id)?;
        if host.presence.organisation != organisation {
            return None;
        }

        let previous = match &host.deployed {
            // Deploying the same rules again does not change what a rollback goes to.
            Some(before) if before.version.rules == planned.to => before.previous,
            Some(before) => Some((before.version.rules, before.revision)),
            None => None,
        };

        Some(Deployed {
            id,
            organisation,
            version: *versions.get(&planned.firewall)?,
            revision: RevisionNumber::new(planned.revision),
            keep_connections: stored.deployment.options.keep_connections,
            by: stored.by.clone(),
            previous,
        })
    }

    /// Ends a deployment whose hosts have followed its outcome, or cannot be reached.
    pub(super) fn finish(&mut self, key: DeploymentKey, progress: &TargetProgress) {
        let Some(mut stored) = self.running.remove(&key) else {
            return;
        };

        apply_progress(&mut stored.deployment, progress);
        stored.deployment.finished = true;

        for id in progress.keys() {
            let deploying = self.rollouts.is_deploying(id);
            self.update_presence(&FirewallId::new(id), |host| host.deploying = deploying);
        }

        self.unsaved.deployments.insert(key, stored);
    }

    /// Writes the running deployments' new progress to `progressC`, where watchers wait for it.
    pub(super) async fn publish_progress(&mut self) {
        for key in mem::take(&mut self.unsaved.progress) {
            if let Some(stored) = self.running.get_mut(&key) {
                apply_progress(&mut stored.deployment, &self.rollouts.progress(&key));
                store::put(&self.system, &stored.deployment).await.ok();
            }
        }
    }

    /// Stores the deployments that were aborted or have finished. Watchers hear of the end even if
    /// the disk is full, and the record is tried again until it is stored.
    pub(super) async fn save_deployments(&mut self) {
        for (key, stored) in mem::take(&mut self.unsaved.deployments) {
            let saved = store::put(&self.system, &stored).await;

            if stored.deployment.finished
                && let Ok(entry) = stored.deployment.entry()
            {
                let last_progress = entry.expiring_in(PROGRESS_RETENTION);
                self.system.put(PROGRESS, [last_progress]).await.ok();
            }

            if saved.is_err() {
                self.unsaved.deployments.insert(key, stored);
            }
        }
    }
}

/// Copies the state machine's progress into a deployment, as its next version.
fn apply_progress(deployment: &mut Deployment, progress: &TargetProgress) {
    for target in &mut deployment.targets {
        if let Some((progress, reason)) = progress.get(&target.planned.firewall) {
            target.progress = *progress;
            target.reason.clone_from(reason);
        }
    }

    deployment.version += 1;
}
