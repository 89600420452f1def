//! Starts and cancels the rollout of a queued deployment.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use protocol::deploy::{Deployment, Move, State};
use protocol::rollout::{Proposal, ProposedTarget};
use space::Result;

use super::fleet::Fleet;
use super::outcomes::end_unfinished;
use crate::model::firewall_state::CLONED;
use crate::model::records::{Queued, StoredDeployment};
use crate::model::store::{self, Record, key_in};

impl Fleet {
    pub(super) async fn end_interrupted_deployments(&mut self) -> Result<()> {
        let interrupted = "query(finished = false and state != awaiting_approval)".parse()?;
        for mut stored in store::select::<StoredDeployment>(&self.system, interrupted).await? {
            self.record_attempt(&stored);
            end_unfinished(
                &mut stored.deployment,
                "the SMC restarted before the outcome was decided",
            );
            self.unsaved.deployments.insert(stored.key(), stored);
        }

        Ok(())
    }

    pub(super) async fn start_or_cancel(&mut self, queued: Queued) -> Result<()> {
        let key = key_in(&queued.organisation, queued.deployment);
        if let Some(admin) = queued.cancelled_by {
            self.rollouts
                .cancel(&key, &format!("{admin} cancelled it"), self.now());
            return Ok(());
        }

        let stored: Option<StoredDeployment> = store::get(&self.system, &key).await?;
        let Some(stored) = stored.filter(|stored| {
            stored.deployment.state == State::Running && !self.running.contains_key(&key)
        }) else {
            return Ok(());
        };

        let Deployment {
            targets, options, ..
        } = &stored.deployment;
        let targets = targets.iter().map(|target| {
            let Move {
                firewall, from, to, ..
            } = target.planned.clone();
            (
                firewall,
                ProposedTarget {
                    from,
                    to,
                    wave: target.wave,
                },
            )
        });

        let proposal = Proposal {
            targets: targets.collect(),
            soak: Duration::from_secs(options.soak_seconds),
            catch_up: options.catch_up,
            keep_connections: options.keep_connections,
            least_generation: u64::try_from(Timestamp::now().as_millisecond()).unwrap_or(0),
        };

        tracing::info!(
            "deployment {key} by {} starts on {} firewalls",
            stored.deployment.author,
            proposal.targets.len()
        );

        let free: Vec<&String> = proposal
            .targets
            .keys()
            .filter(|id| {
                self.hosts
                    .get(*id)
                    .is_none_or(|host| !host.presence.deploying)
            })
            .collect();

        self.record_attempt(&stored);
        free.into_iter()
            .for_each(|id| self.update_presence(id, |host| host.deploying = true));
        self.running.insert(key.clone(), stored);
        self.rollouts.start(key, &proposal, self.now());

        // Only one of the copies would get the rules.
        for id in proposal
            .targets
            .keys()
            .filter(|id| self.clones.contains_key(*id))
        {
            if let Some(version) = self.rollouts.staging(id) {
                self.rollouts.refuse(id, version, CLONED, self.now());
            }
        }

        Ok(())
    }

    /// A host that is busy with another deployment stays with that one's admin.
    fn record_attempt(&mut self, stored: &StoredDeployment) {
        let by = Arc::new(stored.by.clone());
        for target in &stored.deployment.targets {
            if let Some(host) = self
                .host(&target.planned.firewall)
                .filter(|host| !host.presence.deploying)
            {
                host.tried_by = Some(by.clone());
            }
        }
    }
}
