//! Writes to one agent's `settingsC`, in order, without holding up the others.

use std::sync::Arc;

use jiff::Timestamp;
use protocol::agent::{BANS_TYPE, BanChange, Bans, PROOF_TYPE, ProofRequest, SETTINGS_TYPE};
use protocol::container::SETTINGS;
use protocol::rollout::Order;
use serde_json::json;
use space::net::Link;
use space::{Attributes, Entry, ErrorKind, Result, Timeout};
use tokio::sync::mpsc;

use super::inbox::FleetMessage;
use super::pacing::Pacer;
use super::payloads::{PayloadRequest, Payloads};
use crate::model::records::StoredBan;

/// An order that finds no place is sent again later.
const QUEUE: usize = 8;
const BANS_PER_MESSAGE: usize = 1000;

pub(super) enum Outgoing {
    Order {
        order: Order,
        by: Arc<Attributes>,
        payload: Option<PayloadRequest>,
    },
    Bans(Vec<Arc<StoredBan>>),
    /// Without an admin, it is the SMC itself that asks.
    Proof {
        serial: u64,
        by: Option<Attributes>,
    },
}

pub(super) struct AgentSender {
    pub(super) link: Link,
    queue_in: mpsc::Sender<Outgoing>,
}

struct SenderTask {
    host: String,
    link: Link,
    pacer: Pacer,
    payloads: Payloads,
    messages: mpsc::Sender<FleetMessage>,
}

impl AgentSender {
    pub(super) fn start(
        host: &str,
        link: Link,
        pacer: Pacer,
        payloads: Payloads,
        messages: mpsc::Sender<FleetMessage>,
    ) -> Self {
        let (queue_in, mut queue) = mpsc::channel(QUEUE);
        let task = SenderTask {
            host: host.to_owned(),
            link: link.clone(),
            pacer,
            payloads,
            messages,
        };

        tokio::spawn(async move {
            while let Some(message) = queue.recv().await {
                // Boxed, so that an idle host does not pay for the room that this takes.
                Box::pin(task.run(message)).await;
            }
        });

        Self { link, queue_in }
    }

    /// Returns whether it was queued.
    pub(super) fn send(&self, message: Outgoing) -> bool {
        self.queue_in.try_send(message).is_ok()
    }
}

impl SenderTask {
    async fn run(&self, message: Outgoing) {
        match message {
            Outgoing::Order { order, by, payload } => {
                if let Err(error) = self.order(order, &by, payload).await {
                    let host = self.host.clone();
                    self.messages
                        .send(FleetMessage::Undelivered { host, order, error })
                        .await
                        .ok();
                }
            }
            Outgoing::Bans(bans) => self.all_bans(&bans).await,
            Outgoing::Proof { serial, by } => {
                let asked = self.request_proof(serial, by.as_ref()).await;
                if asked.is_err_and(|error| error.kind() == ErrorKind::Denied) {
                    self.messages
                        .send(FleetMessage::ProofRefused {
                            host: self.host.clone(),
                            serial,
                        })
                        .await
                        .ok();
                }
            }
        }
    }

    async fn all_bans(&self, bans: &[Arc<StoredBan>]) {
        let of_one_admin = bans.chunk_by(|a, b| a.by == b.by);
        for batch in of_one_admin.flat_map(|run| run.chunks(BANS_PER_MESSAGE)) {
            match (self.bans(batch).await, batch.last().cloned()) {
                (Ok(()), _) => {}
                (Err(error), Some(last)) if error.kind() == ErrorKind::Denied => {
                    self.messages
                        .send(FleetMessage::BansRefused {
                            host: self.host.clone(),
                            last,
                        })
                        .await
                        .ok();
                }
                // No later change may pass this one. The host's next connection, which it may
                // have already, starts again from what it has stored.
                (Err(_), _) => return self.link.close().await,
            }
        }
    }

    async fn order(
        &self,
        order: Order,
        by: &Attributes,
        payload: Option<PayloadRequest>,
    ) -> Result<()> {
        let mut settings = json!({"order": order});
        let mut _room = None;
        if let Some(wanted) = payload {
            _room = self.pacer.payload_permit().await;
            settings["payload"] = self.payloads.get(wanted).await?;
        }
        self.write(by, Entry::new(SETTINGS_TYPE, settings)).await
    }

    /// It takes no turn, since a host that has been cut off would keep that from the others.
    async fn request_proof(&self, serial: u64, by: Option<&Attributes>) -> Result<()> {
        let own = self.link.handle();
        let host = by.map_or(own.clone(), |by| own.on_behalf_of(by));

        host.write(
            SETTINGS,
            [Entry::encode(PROOF_TYPE, &ProofRequest { serial })?],
            Timeout::ZERO,
        )
        .await
    }

    async fn bans(&self, bans: &[Arc<StoredBan>]) -> Result<()> {
        let changes = bans.iter().map(|stored| BanChange {
            serial: stored.serial,
            address: stored.ban.address,
            expires: stored.ban.expires,
            lifted: stored.lifted,
        });

        let entry = Entry::encode(
            BANS_TYPE,
            &Bans {
                changes: changes.collect(),
                sent: Timestamp::now(),
            },
        )?;

        self.write(&bans[0].by, entry).await
    }

    async fn write(&self, by: &Attributes, entry: Entry) -> Result<()> {
        const WRITE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);
        let host = self.link.handle().on_behalf_of(by);
        self.pacer
            .throttle(host.write(SETTINGS, [entry], Timeout::from(WRITE_TIMEOUT)))
            .await
    }
}
