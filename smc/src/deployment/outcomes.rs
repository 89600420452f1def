//! Starts deployments, and stores their outcomes.

use std::collections::BTreeMap;
use std::time::Duration;

use protocol::container::PROGRESS;
use protocol::deploy::{Deployment, Move, Progress, State};
use protocol::rollout::{Outcome, Version};
use space::{Error, Result};

use super::fleet::Fleet;
use crate::model::records::Deployed;
use crate::model::store::{self, Record};

/// How long a finished deployment's progress stays for those who are watching it.
const PROGRESS_RETENTION: Duration = Duration::from_secs(60);

/// Ends a deployment whose hosts are not being followed. Without a recorded commit, it is aborted.
pub(crate) fn end_unfinished(deployment: &mut Deployment, reason: &str) {
    let committed = deployment.state == State::Committed;
    if !committed && deployment.state != State::Aborted {
        deployment.state = State::Aborted;
        deployment.reason = Some(reason.to_owned());
    }

    for target in deployment
        .targets
        .iter_mut()
        .filter(|target| target.progress != Progress::Failed)
    {
        target.progress = if committed {
            Progress::CatchingUp
        } else {
            Progress::Unchanged
        };
    }

    // Above any version that a watcher can have seen.
    deployment.finished = true;
    deployment.version = u64::from(u32::MAX);
}

impl Fleet {
    pub(super) async fn record_outcome(&mut self, key: &String, outcome: Outcome) {
        match outcome {
            Outcome::Commit(versions) => {
                let result = match self.reach_database(key).await {
                    Ok(()) => self.record_commit(key, &versions).await,
                    cut_off => cut_off,
                };

                self.rollouts
                    .recorded(key, result.map_err(|error| error.to_string()), self.now());
            }
            Outcome::Abort(reason) => {
                let Some(stored) = self.running.get_mut(key) else {
                    return;
                };
                tracing::warn!("deployment {key} is aborted: {}", text::printable(&reason));
                stored.deployment.state = State::Aborted;
                stored.deployment.reason = Some(reason);
                self.unsaved.deployments.insert(key.clone(), stored.clone());
            }
        }
    }

    /// The SMC's own proof. Its open connection would carry the commit, which would then end it.
    async fn reach_database(&self, key: &str) -> Result<()> {
        let (Some(database), Some(stored)) = (&self.database, self.running.get(key)) else {
            return Ok(());
        };

        if database.reach().await.is_ok() {
            return Ok(());
        }

        // The database may be restarting. A write waits for that, and then only rules are in the way.
        store::put(&self.system, std::slice::from_ref(stored)).await?;

        database.reach().await.map(drop).map_err(|error| {
            let why = format!("under the new rules the SMC cannot reach its database: {error}");
            Error::new(error.kind(), why)
        })
    }

    /// The one write that decides a deployment.
    async fn record_commit(
        &mut self,
        key: &str,
        versions: &BTreeMap<String, Version>,
    ) -> Result<()> {
        let Some(mut stored) = self.running.get(key).cloned() else {
            return Ok(());
        };

        stored.deployment.state = State::Committed;

        let outcomes = stored.deployment.targets.iter().filter_map(|target| {
            let Move {
                firewall: id,
                revision,
                to,
                ..
            } = &target.planned;

            let host = self
                .hosts
                .get(id)
                .filter(|host| host.presence.organisation == stored.deployment.organisation)?;

            let previous = host
                .deployed
                .as_ref()
                .and_then(|before| match before.version.rules {
                    rules if rules == *to => before.previous,
                    rules => Some((rules, before.revision)),
                });

            Some(Deployed {
                id: id.clone(),
                organisation: host.presence.organisation.clone(),
                version: *versions.get(id)?,
                revision: *revision,
                keep_connections: stored.deployment.options.keep_connections,
                by: stored.by.clone(),
                previous,
            })
        });

        let outcomes: Vec<Deployed> = outcomes.collect();
        let written = (&outcomes, std::slice::from_ref(&stored));
        store::atomically(&self.system, |system| async move {
            store::put(&system, written.0).await?;
            store::put(&system, written.1).await
        })
        .await?;

        tracing::info!("deployment {key} is committed");
        self.running.insert(key.to_owned(), stored);

        for deployed in outcomes {
            if let Some(host) = self.hosts.get_mut(&deployed.id) {
                host.deployed = Some(deployed);
            }
        }

        Ok(())
    }

    pub(super) fn finish(
        &mut self,
        key: String,
        progress: &BTreeMap<String, (Progress, Option<String>)>,
    ) {
        let Some(mut stored) = self.running.remove(&key) else {
            return;
        };

        update(&mut stored.deployment, progress);
        stored.deployment.finished = true;

        for id in progress.keys() {
            let deploying = self.rollouts.is_deploying(id);
            self.update_presence(id, |host| host.deploying = deploying);
        }

        self.unsaved.deployments.insert(key, stored);
    }

    pub(super) async fn publish_progress(&mut self) {
        for key in std::mem::take(&mut self.unsaved.progress) {
            if let Some(stored) = self.running.get_mut(&key) {
                update(&mut stored.deployment, &self.rollouts.progress(&key));
                store::put(&self.system, std::slice::from_ref(&stored.deployment))
                    .await
                    .ok();
            }
        }
    }

    /// Watchers hear of the end even if the disk is full; the record is tried again until it is not.
    pub(super) async fn save_deployments(&mut self) {
        for (key, stored) in std::mem::take(&mut self.unsaved.deployments) {
            let saved = store::put(&self.system, std::slice::from_ref(&stored)).await;

            if let (true, Ok(entry)) = (stored.deployment.finished, stored.deployment.entry()) {
                self.system
                    .put(PROGRESS, [entry.expiring_in(PROGRESS_RETENTION)])
                    .await
                    .ok();
            }

            if saved.is_err() {
                self.unsaved.deployments.insert(key, stored);
            }
        }
    }
}

fn update(deployment: &mut Deployment, progress: &BTreeMap<String, (Progress, Option<String>)>) {
    for target in &mut deployment.targets {
        if let Some(current) = progress.get(&target.planned.firewall) {
            (target.progress, target.reason) = current.clone();
        }
    }
    deployment.version += 1;
}
