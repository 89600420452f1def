//! Puts the host's status and its rules' hit counts in the outbox, from where `uplink/send.rs`
//! writes them into the SMC's `reportC`.

use protocol::agent::{Status, hit_name};
use protocol::event::{Kind, Severity};
use protocol::rollout::{Host, Phase};

use super::Daemon;

impl Daemon {
    /// Has a report sent, even if it says the same as the last.
    pub(super) fn publish_status(&mut self) {
        self.raise_trial_events();
        self.outbox.status.send_replace(self.status());
    }

    pub(super) fn publish_status_if_changed(&mut self) {
        self.raise_trial_events();

        let status = self.status();
        if status != *self.outbox.status.borrow() {
            self.outbox.status.send_replace(status);
        }
    }

    /// Reads the rules' counters, and has a report sent if any hits are waiting.
    pub(super) fn report_counts(&mut self) {
        let mut hits = self.outbox.hits.lock();
        for (rule, packets) in self.table.take_counts() {
            if rule.unlogged {
                self.events.report_unlogged(&rule, packets);
            } else {
                let name = hit_name(&rule.origin, &rule.chain, &rule.rule);
                *hits.entry(name).or_default() += packets;
            }
        }

        self.outbox.status.send_if_modified(|_| !hits.is_empty());
    }

    fn status(&self) -> Status {
        let standing = self.rollout.standing();
        let relayed = self
            .relayed
            .as_ref()
            .filter(|relayed| standing.trial == Some((relayed.version, Phase::Staged)));
        let drifted = if self.rollout.is_loaded() {
            None
        } else {
            self.load_error.clone()
        };

        let snapshot = self.facts.latest();
        let other_firewalls = snapshot
            .facts
            .firewalls
            .iter()
            .filter(|other| !other.container_engine)
            .map(|other| other.name.clone())
            .collect();

        Status {
            standing,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            suspended: self.suspended,
            drifted,
            lists: self.rule_store.confirmed_lists(),
            ban_serial: self.table.local().bans.serial,
            failsafe_ssh: self.settings.failsafe_ssh.clone(),
            ssh_port: self.settings.ssh_port,
            foreign_chains: snapshot.foreign_chains.clone(),
            container_bridges: snapshot.guest_bridges.clone(),
            other_firewalls: Some(other_firewalls),
            troubles: snapshot.facts.troubles.clone(),
            relayed: relayed.cloned(),
            proof: self.proofs.last_witnessed,
        }
    }

    /// Raises an event if a trial has failed, or has been rolled back, since the last call.
    fn raise_trial_events(&mut self) {
        let before = std::mem::replace(&mut self.last_standing, self.rollout.standing());
        if before.trial == self.last_standing.trial {
            return;
        }
        let Some((_, Phase::Failed(why))) = &self.last_standing.trial else {
            return;
        };

        if why != Host::ABORTED {
            let message = format!("keeps its old rules: {why}");
            self.events.raise(Kind::Error, Severity::Error, &message);
        } else if matches!(before.trial, Some((_, Phase::Applying | Phase::Proved))) {
            let message = format!("went back to its old rules: {why}");
            self.events.raise(Kind::Apply, Severity::Warning, &message);
        }
    }
}
