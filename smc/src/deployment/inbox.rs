//! What other tasks tell the fleet's task: messages, and notes from code that cannot wait.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::container::{BANS, FIREWALLS};
use protocol::rollout::Order;
use space::{Aspect, Change, Entries, Error, Space};
use tokio::sync::Notify;

use crate::model::ids::{FirewallId, OrganisationId, ProofSerial};
use crate::model::records::StoredBan;

/// A message for the fleet's task. Its sender waits while the queue is full.
pub(super) enum FleetMessage {
    /// What agents have written to `reportC`.
    Reports(Entries),
    /// What the deployment service has written to `queueC`.
    Queued(Entries),
    /// An order could not be written to the host's `settingsC`.
    Undelivered {
        host: FirewallId,
        order: Order,
        error: Error,
    },
    /// The host's own policy refuses a batch of changes to the bans, of which this is the last.
    BansRefused {
        host: FirewallId,
        last: Arc<StoredBan>,
    },
    /// The host's own policy keeps it from being a witness.
    ProofRefused {
        host: FirewallId,
        serial: ProofSerial,
    },
}

/// Notes which hosts and bans have changed, without ever waiting. It holds each id once, so it is
/// bounded.
#[derive(Clone, Default)]
pub(crate) struct Inbox(Arc<Inner>);

#[derive(Default)]
struct Inner {
    changes: Mutex<Changes>,
    changed: Notify,
}

/// What has changed since the fleet's task last looked.
#[derive(Default)]
pub(super) struct Changes {
    pub(super) hosts: BTreeSet<FirewallId>,
    /// The organisations whose bans have changed.
    pub(super) bans: BTreeSet<OrganisationId>,
}

impl Inbox {
    /// Notes that a host has connected or disconnected, or that its registration has changed.
    pub(crate) fn note_host(&self, id: FirewallId) {
        self.0.changes.lock().hosts.insert(id);
        self.0.changed.notify_one();
    }

    /// Waits until something is noted.
    pub(super) async fn changed(&self) {
        self.0.changed.notified().await;
    }

    pub(super) fn take(&self) -> Changes {
        mem::take(&mut self.0.changes.lock())
    }
}

impl Aspect for Inbox {
    fn committed(&self, _: &Space, change: &Change) {
        let entries = change.added.iter().chain(&change.removed);
        match &*change.container {
            FIREWALLS => {
                for id in entries.filter_map(|entry| entry.key.as_deref()) {
                    self.note_host(FirewallId::new(id));
                }
            }
            BANS => {
                let organisations = entries
                    .flat_map(|entry| &entry.labels)
                    .map(OrganisationId::new);
                self.0.changes.lock().bans.extend(organisations);
                self.0.changed.notify_one();
            }
            _ => {}
        }
    }
}
