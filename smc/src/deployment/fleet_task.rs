//! The active node's dealings with the agents: thin I/O around the [`Coordinator`].
//!
//! One task owns all of this state. It takes what has happened, tells the coordinator, carries out
//! its commands, and stores what changed in one batch.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use protocol::agent::Report;
use protocol::container::{QUEUE, REPORTS};
use protocol::facts::{FACTS_TYPE, FactsReport};
use protocol::rollout::{Command, Coordinator, Timing};
use space::{Entries, Error, Handle, Query, Result, Space, Timeout};
use tokio::sync::mpsc;

use super::database_probe::Remote;
use super::fleet::{Fleet, Unsaved};
use super::inbox::{Inbox, News};
use super::payloads::Payloads;
use crate::model::records::Queued;
use crate::model::store;
use crate::model::tasks::Parts;
use crate::settings::Settings;

const BUSY_TICK: Duration = Duration::from_millis(100);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// So many handshakes are over well within the time that a proof has.
const APPLYING_AT_ONCE: usize = 250;
const NEWS: usize = 1024;

pub(crate) async fn start_fleet(
    space: &Space,
    settings: &Settings,
    database: Option<Remote>,
    parts: &mut Parts,
) -> Result<Inbox> {
    let (news, received) = mpsc::channel(NEWS);
    let timing = Timing {
        step: settings.deployment.step_timeout.0,
        lease: settings.deployment.revert_after.0,
        at_once: APPLYING_AT_ONCE,
    };

    let mut fleet = Fleet {
        space: space.clone(),
        system: space.system(),
        started: Instant::now(),
        clones: HashMap::new(),
        lease: timing.lease,
        port: settings.port().map_err(Error::invalid)?,
        database,
        coordinator: Coordinator::new(timing),
        running: BTreeMap::new(),
        hosts: HashMap::new(),
        bans: HashMap::new(),
        paces: HashMap::new(),
        payloads: Payloads::new(space.system()),
        news: news.clone(),
        unsaved: Unsaved::default(),
    };

    let inbox = Inbox::default();
    space.add_aspect(inbox.clone());
    fleet.recall_hosts().await?;
    fleet.end_interrupted_deployments().await?;
    fleet.save().await;

    parts.spawn(forward(
        space.system(),
        REPORTS,
        news.clone(),
        News::Reports,
    ));
    parts.spawn(forward(space.system(), QUEUE, news, News::Queued));
    parts.spawn(fleet.run(inbox.clone(), received));

    Ok(inbox)
}

/// Takes whatever is written to a container, and passes it on.
async fn forward(
    system: Handle,
    container: &str,
    news: mpsc::Sender<News>,
    wrap: fn(Entries) -> News,
) -> Error {
    loop {
        let taken = async {
            let mut entries = system
                .take(container, &Query::all().count(1), Timeout::FOREVER)
                .await?;
            entries.extend(system.take(container, &Query::all(), Timeout::ZERO).await?);
            news.send(wrap(entries)).await.map_err(Error::invalid)
        };

        if let Err(error) = taken.await {
            return error;
        }
    }
}

impl Fleet {
    async fn run(mut self, inbox: Inbox, mut received: mpsc::Receiver<News>) -> Error {
        let mut batch = Vec::new();
        let mut next_tick = Instant::now();
        let mut last_progress = Instant::now();
        loop {
            tokio::select! {
                _ = received.recv_many(&mut batch, NEWS) => {}
                () = inbox.changed() => {}
                () = tokio::time::sleep_until(next_tick.into()) => {}
            }

            let (hosts, organisations) = inbox.take();
            hosts.iter().for_each(|host| self.look_at(host));
            organisations
                .iter()
                .for_each(|organisation| self.bans_changed(organisation));

            for news in batch.drain(..) {
                if let Err(error) = self.hear(news).await {
                    tracing::warn!(%error, "cannot act on a request");
                }
            }

            // A tick looks at every host.
            let busy_tick = BUSY_TICK.max(Duration::from_micros(100 * self.hosts.len() as u64));
            let tick = if self.coordinator.is_idle() {
                IDLE_TICK
            } else {
                busy_tick
            };

            if Instant::now() >= next_tick {
                self.coordinator.tick(self.now());
                self.payloads.forget_unused();
                self.forget_quiet_clones();
                next_tick = Instant::now() + tick;
            }

            next_tick = next_tick.min(Instant::now() + tick);
            self.obey().await;
            self.save().await;

            // Progress lists every target, so it is shown less often the more there are.
            let targets: usize = self
                .running
                .values()
                .map(|stored| stored.deployment.targets.len())
                .sum();

            if last_progress.elapsed() >= Duration::from_micros(400 * targets as u64) {
                self.show_progress().await;
                last_progress = Instant::now();
            }
        }
    }

    async fn hear(&mut self, news: News) -> Result<()> {
        match news {
            News::Reports(entries) => {
                for entry in entries {
                    // The label is the writer's id, whatever the policy lets it claim.
                    let is_own = |source: &String| entry.labels.contains(source);
                    let heard = if entry.type_name == FACTS_TYPE {
                        let report = entry.decode::<FactsReport>().ok();
                        report
                            .filter(|report| is_own(&report.source))
                            .map(|own| self.facts(own))
                    } else {
                        let report = entry.decode::<Report>().ok();
                        report
                            .filter(|report| is_own(&report.source))
                            .map(|own| self.report(own))
                    };

                    if heard.is_none() {
                        tracing::debug!(from = ?entry.labels, "ignoring a report");
                    }
                }
            }
            News::Queued(entries) => {
                for queued in store::decode::<Queued>(&entries)? {
                    self.start_or_cancel(queued).await?;
                }
            }
            News::Undelivered { host, order, error } => self.undelivered(&host, order, &error),
            News::BansRefused { host, last } => self.bans_refused(&host, &last),
            News::ProofRefused { host, serial } => {
                self.coordinator.witnessed(&host, serial, true, self.now());
            }
        }

        Ok(())
    }

    async fn obey(&mut self) {
        loop {
            let commands = self.coordinator.commands();
            if commands.is_empty() {
                return;
            }

            for command in commands {
                match command {
                    Command::Send(host, order) => self.send(&host, order),
                    Command::RequestProof(deployment, host, serial) => {
                        self.request_proof(&deployment, &host, serial);
                    }
                    Command::Record(deployment, outcome) => self.record(&deployment, outcome).await,
                    Command::Progressed(deployment) => self.unsaved.progress.extend([deployment]),
                    Command::Finished(deployment, progress) => self.finish(deployment, &progress),
                }
            }
        }
    }

    /// Hosts come first, so that whoever sees a deployment finish finds them as it left them.
    async fn save(&mut self) {
        if let Err(error) = self.save_hosts().await {
            tracing::debug!(%error, "cannot store the fleet's state");
        }
        self.save_deployments().await;
    }
}
