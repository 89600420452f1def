//! Carries out the steps of a deployment as the state machine asks for them: stage, apply or roll
//! back, prove, and commit.

use std::time::Instant;

use anyhow::{Context, anyhow, bail};
use protocol::agent::{Cut, Relayed};
use protocol::event::{Kind, Severity, shortened};
use protocol::rollout::{Action, Version};

use super::Daemon;
use crate::connections::{self, Trigger};
use crate::netlink::nf_tables;
use crate::storage::rule_store::Rules;
use crate::table::Purpose;

impl Daemon {
    /// Performs the state machine's actions until it has no more.
    pub(super) async fn run_actions(&mut self) {
        while let Some(action) = self.rollout.next(self.started.elapsed()) {
            let started = Instant::now();
            let outcome = self.perform(action).await;
            let result = outcome.map_err(|error| shortened(&format!("{error:#}")));
            tracing::debug!(?action, ?result, took = ?started.elapsed());

            if let Action::Load(_) = action {
                self.record_load_error(result.clone().err());
            }

            self.rollout.done(action, result, self.started.elapsed());
        }
    }

    async fn perform(&mut self, action: Action) -> anyhow::Result<()> {
        match action {
            Action::Check(version) => self.stage(version).await,
            // This records the start of a trial, its rollback, or its commit.
            Action::Save(ledger) => self.rule_store.save(ledger),
            Action::Load(version) => self.apply(version).await,
            Action::Prove(version) => {
                let nodes = self.table.local().route.smc.clone();
                self.proofs
                    .start_trial(version, &self.client, nodes, self.settings.health.clone());
                Ok(())
            }
            Action::Settle { keep_connections } => self.end_refused_connections(keep_connections),
        }
    }

    /// Stores the incoming rules, and checks that they could be applied.
    async fn stage(&mut self, version: Version) -> anyhow::Result<()> {
        let incoming = self.incoming.take().context("the order brought no rules")?;
        let payload = incoming.payload.map_err(|error| {
            anyhow!("it cannot read these rules, and may need an upgrade: {error}")
        })?;
        let rules = self.rule_store.add(version.rules, payload)?;

        self.facts.refresh().await;
        self.apply_snapshot();
        self.table.check(&rules).await?;

        // What was found for earlier rules must not outlive a failure here.
        self.relayed = None;
        self.relayed = self.find_relayed(version, &rules).await?;

        // Normally the SMC decides whether a peer would be cut off. In a catch-up it has committed
        // already, so the agent must.
        let mut cut = self.relayed.iter().flat_map(|relayed| &relayed.cut);
        if incoming.is_catching_up
            && let Some((peer, _)) = cut.find(|(_, how)| **how == Cut::Refused)
        {
            bail!("the new rules would cut {} off from the SMC", peer.ip());
        }

        Ok(())
    }

    /// Loads rules into the kernel: staged ones for their trial, or the confirmed ones for a
    /// rollback or a repair. With none, removes the table.
    async fn apply(&mut self, version: Option<Version>) -> anyhow::Result<()> {
        let rules = match version {
            Some(version) => Some(self.rule_store.get(version.rules)?),
            None => None,
        };
        let purpose = if version == self.rule_store.ledger().confirmed {
            Purpose::Confirmed
        } else {
            Purpose::Trial
        };

        self.table.load(rules.as_ref(), purpose).await?;
        self.events.set_program(self.table.program());

        Ok(())
    }

    /// Ends the open connections that the committed rules refuse. The ledger is saved next.
    fn end_refused_connections(&mut self, keep_connections: bool) -> anyhow::Result<()> {
        let version = self.rollout.wanted().context("nothing is committed")?;
        let rules = self.rule_store.get(version.rules)?;
        let former = self.rule_store.confirmed();
        let trigger = Trigger::Commit {
            former: former.as_deref(),
            keep_connections,
        };

        let committed = format!("committed the rules {}", version.rules.short());
        match connections::end_refused(&rules, trigger, &self.table.local().host()) {
            Ok(counts) => {
                let message = format!("{committed}; {counts}");
                self.events.raise(Kind::Apply, Severity::Info, &message);
            }
            Err(error) => {
                let message = format!("{committed}, but cannot end open connections: {error:#}");
                self.events.raise(Kind::Error, Severity::Error, &message);
            }
        }

        Ok(())
    }

    /// Finds the hosts that reach the SMC through this one, and which of them `staged` would cut
    /// off.
    async fn find_relayed(
        &mut self,
        version: Version,
        staged: &Rules,
    ) -> anyhow::Result<Option<Relayed>> {
        if !connections::may_relay() {
            return Ok(None);
        }

        let confirmed = self.rule_store.confirmed();
        let host = self.table.local().host();
        let find = || connections::relayed(version, staged, confirmed.as_deref(), &host);

        // Without our table, conntrack's entries prove nothing: even a dry run turns tracking on
        // for a moment.
        let found = if nf_tables::has_table()? {
            find()
        } else {
            let find_after_keep_alive = async {
                tokio::time::sleep(connections::KEEP_ALIVE).await;
                find()
            };
            self.table.while_tracking(find_after_keep_alive).await?
        };

        found.context("cannot tell who reaches the SMC through it")
    }

    /// Keeps the last load's error, and raises an event for a new one with the confirmed rules.
    fn record_load_error(&mut self, error: Option<String>) {
        let is_of_confirmed = self.rollout.wanted() == self.rule_store.ledger().confirmed;
        if is_of_confirmed
            && error != self.load_error
            && let Some(why) = &error
        {
            let message = format!("cannot load the confirmed rules: {why}");
            self.events.raise(Kind::Error, Severity::Critical, &message);
        }

        self.load_error = error;
    }
}
