//! The state of the fleet's task.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::agent::Status;
use protocol::event::Event;
use protocol::rollout::Coordinator;
use space::{Attributes, Handle, Space};
use tokio::sync::mpsc;

use super::agent_sender::AgentSender;
use super::clone_detection::ConnectionHistory;
use super::database_probe::DatabaseProbe;
use super::inbox::FleetMessage;
use super::pacing::Pacer;
use super::payloads::Payloads;
use crate::model::records::{
    Deployed, Presence, Registration, StoredBan, StoredDeployment, StoredFacts,
};
use crate::model::store;

pub(super) struct Fleet {
    pub(super) space: Space,
    pub(super) system: Handle,
    pub(super) started: Instant,
    /// Deployments are named by their keys.
    pub(super) rollouts: Coordinator<String>,
    pub(super) running: BTreeMap<String, StoredDeployment>,
    pub(super) hosts: HashMap<String, Host>,
    /// By organisation, in the order of their serial numbers.
    pub(super) bans: HashMap<String, Vec<Arc<StoredBan>>>,
    /// By organisation, so that none waits for another.
    pub(super) pacers: HashMap<String, Pacer>,
    /// The hosts that are cloned, each with the time at which its connection last changed hands.
    pub(super) clones: HashMap<String, Duration>,
    pub(super) lease: Duration,
    /// The UDP port that peers dial.
    pub(super) port: u16,
    pub(super) database: Option<DatabaseProbe>,
    pub(super) payloads: Payloads,
    pub(super) messages: mpsc::Sender<FleetMessage>,
    pub(super) unsaved: Unsaved,
}

/// What has changed since it was last stored.
#[derive(Default)]
pub(super) struct Unsaved {
    pub(super) hosts: BTreeSet<String>,
    pub(super) facts: BTreeMap<String, StoredFacts>,
    pub(super) events: Vec<Event>,
    pub(super) hits: BTreeMap<String, BTreeMap<String, u64>>,
    pub(super) progress: BTreeSet<String>,
    pub(super) deployments: BTreeMap<String, StoredDeployment>,
}

pub(super) struct Host {
    pub(super) presence: Presence,
    pub(super) deployed: Option<Deployed>,
    /// The admin of the last deployment that was tried on it.
    pub(super) tried_by: Option<Arc<Attributes>>,
    pub(super) sender: Option<AgentSender>,
    pub(super) connections: ConnectionHistory,
    /// The last change to the bans that went out over this connection.
    pub(super) bans_sent: u64,
    /// A report that overtook the news of its connection.
    pub(super) early_status: Option<Status>,
}

impl Fleet {
    /// None for a host that is not registered.
    pub(super) fn host(&mut self, id: &str) -> Option<&mut Host> {
        if !self.hosts.contains_key(id) {
            let Registration {
                id, organisation, ..
            } = store::committed(&self.space, id).ok()??;
            let presence = Presence {
                id: id.clone(),
                organisation,
                ..Presence::default()
            };

            self.hosts.insert(
                id,
                Host {
                    presence,
                    deployed: None,
                    tried_by: None,
                    sender: None,
                    connections: ConnectionHistory::default(),
                    bans_sent: 0,
                    early_status: None,
                },
            );
        }

        self.hosts.get_mut(id)
    }

    pub(super) fn update_presence(&mut self, id: &str, change: impl FnOnce(&mut Presence)) {
        let Some(host) = self.host(id) else { return };
        let before = host.presence.clone();
        change(&mut host.presence);
        if host.presence != before {
            self.unsaved.hosts.insert(id.to_owned());
        }
    }
}

impl Fleet {
    pub(super) fn now(&self) -> Duration {
        self.started.elapsed()
    }
}
