//! Starts or cancels the rollout of a queued deployment, in the state machine that then runs it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use protocol::deploy::{Deployment, State};
use protocol::rollout::{Proposal, ProposedTarget};
use space::Result;

use super::fleet::Fleet;
use super::outcomes::end_unfinished;
use crate::model::firewall_state::CLONED;
use crate::model::ids::{DeploymentKey, FirewallId};
use crate::model::records::{Queued, StoredDeployment};
use crate::model::store::{self, Record};

impl Fleet {
    /// Acts on an entry of `queueC`.
    pub(super) async fn start_or_cancel(&mut self, queued: Queued) -> Result<()> {
        let key = queued.organisation.key(&queued.deployment);
        if let Some(admin) = queued.cancelled_by {
            self.rollouts
                .cancel(&key, &format!("{admin} cancelled it"), self.now());
            return Ok(());
        }

        let stored: Option<StoredDeployment> = store::get(&self.system, &key).await?;
        if let Some(stored) = stored
            && stored.deployment.state == State::Running
            && !self.running.contains_key(&key)
        {
            self.start_rollout(key, stored);
        }

        Ok(())
    }

    /// Ends the deployments that were under way when the SMC last stopped.
    pub(super) async fn end_interrupted_deployments(&mut self) -> Result<()> {
        let interrupted = "query(finished = false and state != awaiting_approval)".parse()?;
        for mut stored in store::select::<StoredDeployment>(&self.system, interrupted).await? {
            self.set_last_deployer(&stored);
            end_unfinished(
                &mut stored.deployment,
                "the SMC restarted before the outcome was decided",
            );
            self.unsaved.deployments.insert(stored.key(), stored);
        }

        Ok(())
    }

    fn start_rollout(&mut self, key: DeploymentKey, stored: StoredDeployment) {
        let proposal = proposal_for(&stored.deployment);
        let targets: BTreeSet<FirewallId> = stored.firewalls().collect();
        tracing::info!(
            "deployment {key} by {} starts on {} firewalls",
            stored.deployment.author,
            targets.len()
        );

        self.set_last_deployer(&stored);
        for id in &targets {
            self.update_presence(id, |host| host.deploying = true);
        }

        self.running.insert(key.clone(), stored);
        self.rollouts.start(key, &proposal, self.now());

        // Of a cloned host, only one copy would get the rules.
        for id in &targets {
            if self.clones.contains_key(id)
                && let Some(version) = self.rollouts.staging(id.as_str())
            {
                self.rollouts
                    .refuse(id.as_str(), version, CLONED, self.now());
            }
        }
    }

    /// Remembers on whose behalf each target gets its orders. A host that is busy with another
    /// deployment keeps that one's admin.
    fn set_last_deployer(&mut self, stored: &StoredDeployment) {
        let by = Arc::new(stored.by.clone());
        for id in stored.firewalls() {
            if let Some(host) = self.host(&id)
                && !host.presence.deploying
            {
                host.last_deployer = Some(by.clone());
            }
        }
    }
}

/// A deployment as the state machine takes it.
fn proposal_for(deployment: &Deployment) -> Proposal {
    let mut targets = BTreeMap::new();
    for target in &deployment.targets {
        let proposed = ProposedTarget {
            from: target.planned.from,
            to: target.planned.to,
            wave: target.wave,
        };
        targets.insert(target.planned.firewall.clone(), proposed);
    }

    let options = &deployment.options;
    Proposal {
        targets,
        soak: Duration::from_secs(options.soak_seconds),
        catch_up: options.catch_up,
        keep_connections: options.keep_connections,
        // Unix time in milliseconds, so that no generation is used twice, even after a restore.
        least_generation: u64::try_from(Timestamp::now().as_millisecond()).unwrap_or(0),
    }
}
