//! Carries out what the state machine asks for.

use anyhow::{Context, bail};
use protocol::agent::{Cut, Proof};
use protocol::event::{Kind, Severity, shortened};
use protocol::rollout::{Action, Version};

use super::{Daemon, proof};
use crate::connections::{self, Trigger};

use crate::netlink::nf_tables;
use crate::storage::rule_store::Rules;
use crate::table::Purpose;

impl Daemon {
    pub(super) async fn run_actions(&mut self) {
        while let Some(action) = self.rollout.next(self.started.elapsed()) {
            let started = std::time::Instant::now();
            let result = self.perform(action).await.map_err(error_message);
            tracing::debug!(?action, ?result, took = ?started.elapsed());

            if let Action::Load(_) = action {
                let is_news = self.load_error != result.clone().err();
                if let (Err(why), true) = (
                    &result,
                    is_news && self.rollout.wanted() == self.rule_store.ledger().confirmed,
                ) {
                    self.events.raise(
                        Kind::Error,
                        Severity::Critical,
                        &format!("cannot load the confirmed rules: {why}"),
                    );
                }

                self.load_error = result.clone().err();
            }

            self.rollout.done(action, result, self.started.elapsed());
        }
    }

    async fn perform(&mut self, action: Action) -> anyhow::Result<()> {
        match action {
            Action::Check(version) => {
                let payload = self
                    .incoming_payload
                    .take()
                    .context("the order brought no rules")?
                    .map_err(anyhow::Error::msg)?;

                let rules = self.rule_store.add(version.rules, payload)?;

                self.facts_monitor.refresh().await;
                self.apply_snapshot();

                self.table.check(&rules).await?;
                self.check_relays(version, &rules).await
            }
            Action::Save(ledger) => self.rule_store.save(ledger),
            Action::Load(version) => {
                let rules = version
                    .map(|version| self.rule_store.get(version.rules))
                    .transpose()?;
                let is_confirmed = version == self.rule_store.ledger().confirmed;

                let purpose = if is_confirmed {
                    Purpose::Confirmed
                } else {
                    Purpose::Trial
                };
                self.table.load(rules.as_ref(), purpose).await?;
                self.events.set_program(self.table.program());

                Ok(())
            }
            Action::Prove(version) => {
                self.start_proof(version);
                Ok(())
            }
            Action::Settle { keep_connections } => {
                let version = self.rollout.wanted().context("nothing is committed")?;
                let committed = format!("committed the rules {}", version.rules.short());
                let rules = self.rule_store.get(version.rules)?;
                let former = self.rule_store.confirmed();

                let trigger = Trigger::Commit {
                    former: former.as_deref(),
                    keep_connections,
                };

                match connections::end_refused(&rules, trigger, &self.table.local().host()) {
                    Ok(counts) => self.events.raise(
                        Kind::Apply,
                        Severity::Info,
                        &format!("{committed}; {counts}"),
                    ),
                    Err(error) => self.events.raise(
                        Kind::Error,
                        Severity::Error,
                        &format!("{committed}, but cannot end open connections: {error:#}"),
                    ),
                }

                Ok(())
            }
        }
    }

    /// Finds whose way to the SMC leads through this host, for the SMC to judge.
    async fn check_relays(&mut self, version: Version, staged: &Rules) -> anyhow::Result<()> {
        self.relayed = None;

        if !connections::may_relay() {
            return Ok(());
        }

        let confirmed = self.rule_store.confirmed();
        let host = self.table.local().host();
        let find = || connections::relayed(version, staged, confirmed.as_deref(), &host);

        // Without our table, entries prove nothing: even a dry run turns tracking on for a moment.
        let found = if nf_tables::has_table()? {
            find()
        } else {
            let after_all_have_sent = async {
                tokio::time::sleep(connections::KEEP_ALIVE).await;
                find()
            };
            self.table.while_tracking(after_all_have_sent).await?
        };
        self.relayed = found.context("cannot tell who reaches the SMC through it")?;

        let mut cut = self.relayed.iter().flat_map(|relayed| &relayed.cut);
        let refused = cut.find(|(_, how)| **how == Cut::Refused);
        if let Some((peer, _)) = refused.filter(|_| self.is_catching_up) {
            bail!("the new rules would cut {} off from the SMC", peer.ip());
        }

        Ok(())
    }

    /// Proves, for a gateway's deployment, that a new connection still reaches the SMC.
    pub(super) fn start_witness_proof(&mut self, serial: u64) {
        if std::mem::replace(&mut self.witness_serial, serial) == serial {
            return;
        }

        let shared = self.shared.clone();
        let smc = self.table.local().route.smc.clone();
        self.witness_proofs = tokio::task::JoinSet::new();

        self.witness_proofs.spawn(async move {
            let reached = proof::prove(&shared.credentials.dialer(), &smc, &[])
                .await
                .is_ok();
            Proof { serial, reached }
        });
    }

    fn start_proof(&mut self, version: Version) {
        let shared = self.shared.clone();
        let smc = self.table.local().route.smc.clone();
        let checks = self.settings.health.clone();

        // An earlier trial's proof says nothing about this one.
        self.proofs = tokio::task::JoinSet::new();

        self.proofs.spawn(async move {
            (
                version,
                proof::prove(&shared.credentials.dialer(), &smc, &checks)
                    .await
                    .map_err(error_message),
            )
        });
    }
}

fn error_message(error: anyhow::Error) -> String {
    shortened(&format!("{error:#}"))
}
