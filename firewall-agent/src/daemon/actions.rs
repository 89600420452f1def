//! Carries out what the state machine asks for.

use anyhow::Context;
use protocol::event::{Kind, Severity, shortened};
use protocol::rollout::{Action, Version};

use super::Daemon;
use crate::{connections, health};

impl Daemon {
    pub(super) async fn act(&mut self) {
        while let Some(action) = self.host.next(self.started.elapsed()) {
            let started = std::time::Instant::now();
            let result = self.perform(action).await.map_err(in_words);
            tracing::debug!(?action, ?result, took = ?started.elapsed());
            if let Action::Load(_) = action {
                let is_news = self.load_error != result.clone().err();
                if let (Err(why), true) =
                    (&result, is_news && self.host.wanted() == self.shelf.ledger().confirmed)
                {
                    self.events.say(
                        Kind::Error,
                        Severity::Critical,
                        &format!("cannot load the confirmed rules: {why}"),
                    );
                }
                self.load_error = result.clone().err();
            }
            self.host.done(action, result, self.started.elapsed());
        }
    }

    async fn perform(&mut self, action: Action) -> anyhow::Result<()> {
        match action {
            Action::Check(version) => {
                let payload = self
                    .incoming
                    .take()
                    .context("the order brought no rules")?
                    .map_err(anyhow::Error::msg)?;
                let rules = self.shelf.add(version.rules, payload)?;
                self.table.check(&rules).await
            }
            Action::Save(ledger) => self.shelf.save(ledger),
            Action::Load(version) => {
                let rules = version.map(|version| self.shelf.get(version.rules)).transpose()?;
                self.table.load(rules.as_ref()).await?;
                self.events.name_rules_by(self.table.program());
                Ok(())
            }
            Action::Prove(version) => {
                self.start_proof(version);
                Ok(())
            }
            Action::Settle { keep_connections } => {
                let version = self.host.wanted().context("nothing is committed")?;
                let committed = format!("committed the rules {}", version.rules.short());
                let rules = self.shelf.get(version.rules)?;
                match connections::settle(&rules, keep_connections, &self.table.route().smc) {
                    Ok(ended) => self.events.say(
                        Kind::Apply,
                        Severity::Info,
                        &format!("{committed}; connections ended: {ended}"),
                    ),
                    Err(error) => self.events.say(
                        Kind::Error,
                        Severity::Error,
                        &format!("{committed}, but cannot end open connections: {error:#}"),
                    ),
                }
                Ok(())
            }
        }
    }

    fn start_proof(&mut self, version: Version) {
        let (shared, smc, checks) =
            (self.shared.clone(), self.table.route().smc.clone(), self.settings.health.clone());
        // An earlier trial's proof says nothing about this one.
        self.proofs = tokio::task::JoinSet::new();
        self.proofs.spawn(async move {
            (
                version,
                health::prove(&shared.credentials.dialer(), &smc, &checks).await.map_err(in_words),
            )
        });
    }
}

fn in_words(error: anyhow::Error) -> String {
    shortened(&format!("{error:#}"))
}
