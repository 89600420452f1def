//! Notes for the fleet's task from code that cannot wait. It holds each name once, so it is bounded.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::container::{BANS, FIREWALLS};
use protocol::rollout::Order;
use space::{Aspect, Change, Entries, Error, Space};
use tokio::sync::Notify;

use crate::model::records::StoredBan;

type Names = BTreeSet<String>;

#[derive(Clone, Default)]
pub(crate) struct Inbox(Arc<Inner>);

#[derive(Default)]
struct Inner {
    hosts: Mutex<Names>,
    banning_organisations: Mutex<Names>,
    changed: Notify,
}

impl Inbox {
    /// The host has connected or gone, or its registration has changed.
    pub(crate) fn note_host(&self, id: &str) {
        self.0.hosts.lock().insert(id.to_owned());
        self.0.changed.notify_one();
    }

    pub(super) async fn changed(&self) {
        self.0.changed.notified().await;
    }

    /// The hosts to look at, and the organisations whose bans have changed.
    pub(super) fn take(&self) -> (Names, Names) {
        (
            std::mem::take(&mut self.0.hosts.lock()),
            std::mem::take(&mut self.0.banning_organisations.lock()),
        )
    }
}

impl Aspect for Inbox {
    fn committed(&self, _: &Space, change: &Change) {
        let entries = change.added.iter().chain(&change.removed);
        match &*change.container {
            FIREWALLS => entries
                .filter_map(|entry| entry.key.as_deref())
                .for_each(|id| self.note_host(id)),
            BANS => {
                self.0
                    .banning_organisations
                    .lock()
                    .extend(entries.flat_map(|entry| entry.labels.clone()));
                self.0.changed.notify_one();
            }
            _ => {}
        }
    }
}

pub(super) enum FleetMessage {
    Reports(Entries),
    Queued(Entries),
    Undelivered {
        host: String,
        order: Order,
        error: Error,
    },
    BansRefused {
        host: String,
        last: Arc<StoredBan>,
    },
    /// The host's own policy keeps it from being a witness.
    ProofRefused {
        host: String,
        serial: u64,
    },
}
