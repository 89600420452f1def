//! What the daemon tells the SMC.

use protocol::agent::{Relayed, Status, hit_name};
use protocol::event::{Kind, Severity};
use protocol::rollout::{Host, Phase, Standing};

use super::Daemon;

impl Daemon {
    /// Hands the status to the uplink, which sends it if it has changed, or `regardless`.
    pub(super) fn publish_status(&mut self, regardless: bool) {
        let standing = self.rollout.standing();
        self.raise_trial_events(&standing);

        let is_staged =
            |relayed: &&Relayed| standing.trial == Some((relayed.version, Phase::Staged));
        let relayed = self.relayed.as_ref().filter(is_staged).cloned();
        let snapshot = self.shared.snapshot.borrow();

        let others = snapshot
            .facts
            .firewalls
            .iter()
            .filter(|other| !other.container_engine);

        self.shared.status.send_if_modified(|status| {
            let current = Status {
                standing,
                version: env!("CARGO_PKG_VERSION").to_owned(),
                suspended: self.suspended,
                drifted: self
                    .load_error
                    .clone()
                    .filter(|_| !self.rollout.is_loaded()),
                lists: self.rule_store.confirmed_lists(),
                ban_serial: self.table.local().bans.serial,
                failsafe_ssh: self.settings.failsafe_ssh.clone(),
                ssh_port: self.settings.ssh_port,
                foreign_chains: snapshot.foreign_chains.clone(),
                container_bridges: snapshot.guest_bridges.clone(),
                other_firewalls: Some(others.map(|other| other.name.clone()).collect()),
                troubles: snapshot.facts.troubles.clone(),
                relayed,
                proof: self.witness_result,
            };

            std::mem::replace(status, current) != *status || regardless
        });
    }

    /// The periodic part: hit counts.
    pub(super) fn report_counts(&mut self) {
        let mut hits = self.shared.hits.lock();
        for (rule, packets) in self.table.take_counts() {
            if rule.unlogged {
                self.events.report_unlogged(&rule, packets);
            } else {
                *hits
                    .entry(hit_name(&rule.origin, &rule.chain, &rule.rule))
                    .or_default() += packets;
            }
        }

        self.shared.status.send_if_modified(|_| !hits.is_empty());
    }

    fn raise_trial_events(&mut self, standing: &Standing) {
        let before = std::mem::replace(&mut self.last_standing, standing.clone());
        match &standing.trial {
            _ if before.trial == standing.trial => {}
            Some((_, Phase::Failed(why))) if why != Host::ABORTED => {
                self.events.raise(
                    Kind::Error,
                    Severity::Error,
                    &format!("keeps its old rules: {why}"),
                );
            }
            Some((_, Phase::Failed(why)))
                if matches!(before.trial, Some((_, Phase::Applying | Phase::Proved))) =>
            {
                self.events.raise(
                    Kind::Apply,
                    Severity::Warning,
                    &format!("went back to its old rules: {why}"),
                );
            }
            _ => {}
        }
    }
}
