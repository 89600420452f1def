//! The one task that deals with the agents: thin I/O around the rollouts' state machine.
//!
//! Each round, it takes what has happened, tells the state machine, carries out its commands, and
//! stores what changed in one batch.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use protocol::container::{QUEUE, REPORTS};
use protocol::rollout::{Command, Rollouts, Timing};
use space::{Entries, Error, Handle, Query, Result, Space, Timeout};
use tokio::sync::mpsc;

use super::database_probe::DatabaseProbe;
use super::fleet::{Fleet, Unsaved};
use super::inbox::{FleetMessage, Inbox};
use super::payloads::Payloads;
use crate::model::ids::{DeploymentKey, FirewallId, ProofSerial};
use crate::model::records::Queued;
use crate::model::store;
use crate::model::tasks::Tasks;
use crate::settings::Settings;

/// The least time between ticks of the state machine while it has work.
const BUSY_TICK: Duration = Duration::from_millis(100);
/// The time between ticks while it has none.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// Hosts that may apply new rules at once. More would make the handshakes of their proofs time out.
const MAX_APPLYING: usize = 250;
/// The most messages that may wait for the task.
const MESSAGE_QUEUE: usize = 1024;

/// Loads the hosts, ends the deployments that a restart interrupted, and starts the task. Tell the
/// inbox that it returns of each host that connects or disconnects.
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
        round_started: Instant::now(),
        clones: HashMap::new(),
        lease: timing.lease,
        port: settings.port().map_err(Error::invalid)?,
        database,
        rollouts: Rollouts::new(timing),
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

    let reports = forward(
        space.system(),
        REPORTS,
        messages.clone(),
        FleetMessage::Reports,
    );
    let queue = forward(space.system(), QUEUE, messages, FleetMessage::Queued);
    tasks.spawn(reports);
    tasks.spawn(queue);
    tasks.spawn(fleet.run(inbox.clone(), received));

    Ok(inbox)
}

/// Takes whatever is written to a container, and sends it to the fleet's task.
async fn forward(
    system: Handle,
    container: &str,
    messages: mpsc::Sender<FleetMessage>,
    wrap: fn(Entries) -> FleetMessage,
) -> Error {
    loop {
        let forwarded = async {
            // Wait for one entry, and then take all the others that are there.
            let mut entries = system
                .take(container, &Query::all().count(1), Timeout::FOREVER)
                .await?;
            entries.extend(system.take(container, &Query::all(), Timeout::ZERO).await?);
            messages.send(wrap(entries)).await.map_err(Error::invalid)
        };

        if let Err(error) = forwarded.await {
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

            self.round_started = Instant::now();

            let changes = inbox.take();
            for host in &changes.hosts {
                self.sync_host(host);
            }
            for organisation in &changes.bans {
                self.bans_changed(organisation);
            }

            for message in batch.drain(..) {
                if let Err(error) = self.handle(message).await {
                    tracing::warn!(%error, "cannot act on a request");
                }
            }

            let interval = self.tick_interval();
            if Instant::now() >= next_tick {
                self.tick();
                next_tick = Instant::now() + interval;
            }
            next_tick = next_tick.min(Instant::now() + interval);

            self.run_commands().await;
            self.save().await;

            if last_progress.elapsed() >= self.progress_interval() {
                self.publish_progress().await;
                last_progress = Instant::now();
            }

            self.abort_if_stalled();
        }
    }

    /// The time between ticks. A tick looks at every host, so a large fleet gets fewer.
    fn tick_interval(&self) -> Duration {
        if self.rollouts.is_idle() {
            return IDLE_TICK;
        }

        BUSY_TICK.max(Duration::from_micros(100 * self.hosts.len() as u64))
    }

    /// The time between updates of progress. Each lists every target, so many targets get fewer.
    fn progress_interval(&self) -> Duration {
        let targets: usize = self
            .running
            .values()
            .map(|stored| stored.deployment.targets.len())
            .sum();

        Duration::from_micros(400 * targets as u64)
    }

    fn tick(&mut self) {
        self.rollouts.tick(self.now());
        self.payloads.forget_unused();
        self.expire_clones();
    }

    async fn handle(&mut self, message: FleetMessage) -> Result<()> {
        match message {
            FleetMessage::Reports(entries) => {
                for entry in entries {
                    self.handle_report_entry(&entry);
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
                // A host behind a gateway whose policy refuses the request counts as reachable.
                let reached = true;
                self.rollouts
                    .witnessed(host.as_str(), serial.get(), reached, self.now());
            }
        }

        Ok(())
    }

    /// Carries out the state machine's commands, until it has no more.
    async fn run_commands(&mut self) {
        loop {
            let commands = self.rollouts.commands();
            if commands.is_empty() {
                return;
            }

            for command in commands {
                self.run_command(command).await;
            }
        }
    }

    async fn run_command(&mut self, command: Command<DeploymentKey>) {
        match command {
            Command::Send(host, order) => self.send_order(&FirewallId::new(host), order),
            Command::RequestProof(deployment, witness, serial) => {
                self.request_proof(
                    &deployment,
                    &FirewallId::new(witness),
                    ProofSerial::new(serial),
                );
            }
            Command::Record(deployment, outcome) => self.record_outcome(&deployment, outcome).await,
            Command::Progressed(deployment) => {
                self.unsaved.progress.insert(deployment);
            }
            Command::Finished(deployment, progress) => self.finish(deployment, &progress),
        }
    }

    /// Stores what has changed. Hosts come first, so that whoever sees a deployment finish finds
    /// them as it left them.
    async fn save(&mut self) {
        if let Err(error) = self.save_hosts().await {
            tracing::debug!(%error, "cannot store the fleet's state");
        }
        self.save_deployments().await;
    }
}
