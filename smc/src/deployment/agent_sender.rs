//! Writes to one agent's `settingsC`, in order, without holding up the other agents.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use protocol::agent::{BANS_TYPE, BanChange, Bans, PROOF_TYPE, ProofRequest, SETTINGS_TYPE};
use protocol::container::SETTINGS;
use protocol::rollout::Order;
use serde::Serialize;
use serde_json::Value;
use space::net::Link;
use space::{Attributes, Entry, ErrorKind, Result, Timeout};
use tokio::sync::mpsc;

use super::inbox::FleetMessage;
use super::pacing::Pacer;
use super::payloads::{PayloadRequest, Payloads};
use crate::model::ids::{FirewallId, ProofSerial};
use crate::model::records::StoredBan;

/// The most messages that may wait for one agent. An order that finds no room is sent again later.
const QUEUE: usize = 8;
const BANS_PER_MESSAGE: usize = 1000;
/// How long a write waits for room in the agent's `settingsC`.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// A message for an agent.
pub(super) enum Outgoing {
    /// One step of a deployment, on behalf of an admin.
    Order {
        order: Order,
        by: Arc<Attributes>,
        payload: Option<PayloadRequest>,
    },
    /// Changes to the bans, in the order of their serial numbers.
    Bans(Vec<Arc<StoredBan>>),
    /// A request for a witness's proof. With no admin in `by`, the SMC itself asks.
    Proof {
        serial: ProofSerial,
        by: Option<Attributes>,
    },
}

/// The queue of messages for one connection of one agent.
pub(super) struct AgentSender {
    pub(super) link: Link,
    queue: mpsc::Sender<Outgoing>,
}

/// The task that empties an [`AgentSender`]'s queue.
struct SenderTask {
    host: FirewallId,
    link: Link,
    pacer: Pacer,
    payloads: Payloads,
    fleet: mpsc::Sender<FleetMessage>,
}

/// Serialises as [`protocol::agent::Settings`] does, but borrows a payload that is JSON already.
///
/// The hosts of a deployment share one payload, whose lists can be large. The protocol's type owns
/// its payload, so each host would have to encode those lists again.
#[derive(Serialize)]
struct SharedSettings<'a> {
    order: Order,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<&'a Value>,
}

impl AgentSender {
    /// Starts the task, which ends when this is dropped. It reports its failures to `fleet`.
    pub(super) fn start(
        host: FirewallId,
        link: Link,
        pacer: Pacer,
        payloads: Payloads,
        fleet: mpsc::Sender<FleetMessage>,
    ) -> Self {
        let (queue, mut queued) = mpsc::channel(QUEUE);
        let task = SenderTask {
            host,
            link: link.clone(),
            pacer,
            payloads,
            fleet,
        };

        tokio::spawn(async move {
            while let Some(message) = queued.recv().await {
                // Boxed, so that an idle host does not hold the memory of this large future.
                Box::pin(task.deliver(message)).await;
            }
        });

        Self { link, queue }
    }

    /// Queues a message, and returns whether there was room for it.
    pub(super) fn send(&self, message: Outgoing) -> bool {
        self.queue.try_send(message).is_ok()
    }
}

impl SenderTask {
    async fn deliver(&self, message: Outgoing) {
        match message {
            Outgoing::Order { order, by, payload } => {
                if let Err(error) = self.write_order(order, &by, payload).await {
                    let host = self.host.clone();
                    self.report(FleetMessage::Undelivered { host, order, error })
                        .await;
                }
            }
            Outgoing::Bans(bans) => self.deliver_bans(&bans).await,
            Outgoing::Proof { serial, by } => {
                let asked = self.write_proof_request(serial, by.as_ref()).await;
                if asked.is_err_and(|error| error.kind() == ErrorKind::Denied) {
                    let host = self.host.clone();
                    self.report(FleetMessage::ProofRefused { host, serial })
                        .await;
                }
            }
        }
    }

    /// Sends the changes in batches, each of which is on behalf of one admin.
    async fn deliver_bans(&self, bans: &[Arc<StoredBan>]) {
        let by_admin = bans.chunk_by(|a, b| a.by == b.by);
        for batch in by_admin.flat_map(|run| run.chunks(BANS_PER_MESSAGE)) {
            match (self.write_bans(batch).await, batch.last().cloned()) {
                (Ok(()), _) => {}
                (Err(error), Some(last)) if error.kind() == ErrorKind::Denied => {
                    let host = self.host.clone();
                    self.report(FleetMessage::BansRefused { host, last }).await;
                }
                // No later change may overtake this one. The host's next connection, which it may
                // have already, starts again from what it has stored.
                (Err(_), _) => return self.link.close().await,
            }
        }
    }

    async fn write_order(
        &self,
        order: Order,
        by: &Attributes,
        payload: Option<PayloadRequest>,
    ) -> Result<()> {
        let Some(request) = payload else {
            return self.write(by, settings_entry(order, None)?).await;
        };

        // The entry is this host's copy of the payload, so the permit lasts until it is written.
        let _permit = self.pacer.payload_permit().await;
        let entry = settings_entry(order, Some(&*self.payloads.get(request).await?))?;

        self.write(by, entry).await
    }

    /// Asks for a proof. This is not paced, since a host that has been cut off would keep its
    /// permit from the others.
    async fn write_proof_request(
        &self,
        serial: ProofSerial,
        by: Option<&Attributes>,
    ) -> Result<()> {
        let agent = match by {
            Some(admin) => self.link.handle().on_behalf_of(admin),
            None => self.link.handle(),
        };

        let request = ProofRequest {
            serial: serial.get(),
        };
        let entry = Entry::encode(PROOF_TYPE, &request)?;
        agent.write(SETTINGS, [entry], Timeout::ZERO).await
    }

    async fn write_bans(&self, batch: &[Arc<StoredBan>]) -> Result<()> {
        let changes = batch.iter().map(|stored| BanChange {
            serial: stored.serial.get(),
            address: stored.ban.address,
            expires: stored.ban.expires,
            lifted: stored.lifted,
        });
        let bans = Bans {
            changes: changes.collect(),
            sent: Timestamp::now(),
        };

        self.write(&batch[0].by, Entry::encode(BANS_TYPE, &bans)?)
            .await
    }

    /// Writes to the agent's `settingsC` on behalf of an admin, so that its own policy decides.
    async fn write(&self, by: &Attributes, entry: Entry) -> Result<()> {
        let agent = self.link.handle().on_behalf_of(by);
        let write = agent.write(SETTINGS, [entry], Timeout::from(WRITE_TIMEOUT));
        self.pacer.throttle(write).await
    }

    async fn report(&self, failure: FleetMessage) {
        self.fleet.send(failure).await.ok();
    }
}

fn settings_entry(order: Order, payload: Option<&Value>) -> Result<Entry> {
    Entry::encode(SETTINGS_TYPE, &SharedSettings { order, payload })
}

#[cfg(test)]
mod tests {
    use protocol::agent::{Payload, Settings};
    use protocol::rollout::Version;
    use ruleset::RuleSet;
    use serde_json::to_value;

    use super::*;

    #[test]
    fn shared_settings_are_the_protocols_settings() {
        let rules = RuleSet::open();
        let version = Version {
            generation: 7,
            rules: rules.digest(),
        };
        let order = Order::Stage { version };
        let with_rules = Payload {
            rules,
            lists: Vec::new(),
            deltas: Vec::new(),
        };

        for payload in [None, Some(with_rules)] {
            let shared = payload.as_ref().map(|payload| to_value(payload).unwrap());
            let entry = settings_entry(order, shared.as_ref()).unwrap();

            assert_eq!(entry.value, to_value(Settings { order, payload }).unwrap());
        }
    }
}
