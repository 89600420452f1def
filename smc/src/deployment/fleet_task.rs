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

use super::database_probe::DatabaseProbe;
use super::fleet::{Fleet, Unsaved};
use super::inbox::{FleetMessage, Inbox};
use super::payloads::Payloads;
use crate::model::records::Queued;
use crate::model::store;
use crate::model::tasks::Tasks;
use crate::settings::Settings;

const BUSY_TICK: Duration = Duration::from_millis(100);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// So many handshakes are over well within the time that a proof has.
const MAX_APPLYING: usize = 250;
const MESSAGE_QUEUE: usize = 1024;

pub(crate) async fn start_fleet(
    space: &Space,
    settings: &Settings,
    database: Option<DatabaseProbe>,
    tasks: &mut Tasks,
) -> Result<Inbox> {
    let (messages, received) = mpsc::channel(MESSAGE_QUEUE);
    let timing = Timing {
        step: settings.deployment.step_timeout.0,
        lease: settings.deployment.revert_after.0,
        at_once: MAX_APPLYING,
    };

    let mut fleet = Fleet {
        space: space.clone(),
        system: space.system(),
        started: Instant::now(),
        clones: HashMap::new(),
        lease: timing.lease,
        port: settings.port().map_err(Error::invalid)?,
        database,
        rollouts: Coordinator::new(timing),
        running: BTreeMap::new(),
        hosts: HashMap::new(),
        bans: HashMap::new(),
        pacers: HashMap::new(),
        payloads: Payloads::new(space.system()),
        messages: messages.clone(),
        unsaved: Unsaved::default(),
    };

    let inbox = Inbox::default();
    space.add_aspect(inbox.clone());
    fleet.load_hosts().await?;
    fleet.end_interrupted_deployments().await?;
    fleet.save().await;

    tasks.spawn(forward(
        space.system(),
        REPORTS,
        messages.clone(),
        FleetMessage::Reports,
    ));
    tasks.spawn(forward(
        space.system(),
        QUEUE,
        messages,
        FleetMessage::Queued,
    ));
    tasks.spawn(fleet.run(inbox.clone(), received));

    Ok(inbox)
}

/// Takes whatever is written to a container, and passes it on.
async fn forward(
    system: Handle,
    container: &str,
    messages: mpsc::Sender<FleetMessage>,
    wrap: fn(Entries) -> FleetMessage,
) -> Error {
    loop {
        let taken = async {
            let mut entries = system
                .take(container, &Query::all().count(1), Timeout::FOREVER)
                .await?;
            entries.extend(system.take(container, &Query::all(), Timeout::ZERO).await?);
            messages.send(wrap(entries)).await.map_err(Error::invalid)
        };

        if let Err(error) = taken.await {
            return error;
        }
    }
}

impl Fleet {
    async fn run(mut self, inbox: Inbox, mut received: mpsc::Receiver<FleetMessage>) -> Error {
        let mut batch = Vec::new();
        let mut next_tick = Instant::now();
        let mut last_progress = Instant::now();
        loop {
            tokio::select! {
                _ = received.recv_many(&mut batch, MESSAGE_QUEUE) => {}
                () = inbox.changed() => {}
                () = tokio::time::sleep_until(next_tick.into()) => {}
            }

            let (hosts, organisations) = inbox.take();
            hosts.iter().for_each(|host| self.sync_host(host));
            organisations
                .iter()
                .for_each(|organisation| self.bans_changed(organisation));

            for messages in batch.drain(..) {
                if let Err(error) = self.handle(messages).await {
                    tracing::warn!(%error, "cannot act on a request");
                }
            }

            // A tick looks at every host.
            let busy_tick = BUSY_TICK.max(Duration::from_micros(100 * self.hosts.len() as u64));
            let tick = if self.rollouts.is_idle() {
                IDLE_TICK
            } else {
                busy_tick
            };

            if Instant::now() >= next_tick {
                self.rollouts.tick(self.now());
                self.payloads.forget_unused();
                self.expire_clones();
                next_tick = Instant::now() + tick;
            }

            next_tick = next_tick.min(Instant::now() + tick);
            self.run_commands().await;
            self.save().await;

            // Progress lists every target, so it is shown less often the more there are.
            let targets: usize = self
                .running
                .values()
                .map(|stored| stored.deployment.targets.len())
                .sum();

            if last_progress.elapsed() >= Duration::from_micros(400 * targets as u64) {
                self.publish_progress().await;
                last_progress = Instant::now();
            }
        }
    }

    async fn handle(&mut self, messages: FleetMessage) -> Result<()> {
        match messages {
            FleetMessage::Reports(entries) => {
                for entry in entries {
                    // The label is the writer's id, whatever the policy lets it claim.
                    let is_own = |source: &String| entry.labels.contains(source);
                    let heard = if entry.type_name == FACTS_TYPE {
                        let report = entry.decode::<FactsReport>().ok();
                        report
                            .filter(|report| is_own(&report.source))
                            .map(|own| self.handle_facts(own))
                    } else {
                        let report = entry.decode::<Report>().ok();
                        report
                            .filter(|report| is_own(&report.source))
                            .map(|own| self.handle_report(own))
                    };

                    if heard.is_none() {
                        tracing::debug!(from = ?entry.labels, "ignoring a report");
                    }
                }
            }
            FleetMessage::Queued(entries) => {
                for queued in store::decode::<Queued>(&entries)? {
                    self.start_or_cancel(queued).await?;
                }
            }
            FleetMessage::Undelivered { host, order, error } => {
                self.handle_undelivered(&host, order, &error)
            }
            FleetMessage::BansRefused { host, last } => self.bans_refused(&host, &last),
            FleetMessage::ProofRefused { host, serial } => {
                self.rollouts.witnessed(&host, serial, true, self.now());
            }
        }

        Ok(())
    }

    async fn run_commands(&mut self) {
        loop {
            let commands = self.rollouts.commands();
            if commands.is_empty() {
                return;
            }

            for command in commands {
                match command {
                    Command::Send(host, order) => self.send_order(&host, order),
                    Command::RequestProof(deployment, host, serial) => {
                        self.request_proof(&deployment, &host, serial);
                    }
                    Command::Record(deployment, outcome) => {
                        self.record_outcome(&deployment, outcome).await
                    }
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
