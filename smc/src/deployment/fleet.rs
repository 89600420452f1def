//! The state of the fleet's task: the hosts, the running deployments, and what is yet to be stored.
//!
//! The other files of this folder add [`Fleet`]'s methods, each for one step.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use protocol::agent::Status;
use protocol::event::{Event, Kind, Severity};
use protocol::rollout::Rollouts;
use space::{Attributes, Handle, Space};
use tokio::sync::mpsc;

use super::agent_sender::AgentSender;
use super::clone_detection::ConnectionHistory;
use super::database_probe::DatabaseProbe;
use super::inbox::FleetMessage;
use super::pacing::Pacer;
use super::payloads::Payloads;
use crate::model::ids::{BanSerial, DeploymentKey, FirewallId, OrganisationId};
use crate::model::records::{
    Deployed, Presence, Registration, StoredBan, StoredDeployment, StoredFacts,
};
use crate::model::store;

/// All that the active node knows of the agents. One task owns it.
pub(super) struct Fleet {
    pub(super) space: Space,
    pub(super) system: Handle,
    /// The zero of [`Fleet::now`].
    pub(super) started: Instant,
    /// When the task began its current round. No lease is renewed until the round ends.
    pub(super) round_started: Instant,
    /// The state machine that decides each step of each deployment.
    pub(super) rollouts: Rollouts<DeploymentKey>,
    pub(super) running: BTreeMap<DeploymentKey, StoredDeployment>,
    pub(super) hosts: HashMap<FirewallId, Host>,
    /// A cache of each organisation's bans, in the order of their serial numbers.
    pub(super) bans: HashMap<OrganisationId, Vec<Arc<StoredBan>>>,
    /// One for each organisation, so that none waits for another.
    pub(super) pacers: HashMap<OrganisationId, Pacer>,
    /// The hosts that are cloned, each with the time at which its connection last changed hands.
    pub(super) clones: HashMap<FirewallId, Duration>,
    /// How long a host keeps unconfirmed rules without hearing from us.
    pub(super) lease: Duration,
    /// The UDP port that peers dial.
    pub(super) port: u16,
    /// `None` with SQLite.
    pub(super) database: Option<DatabaseProbe>,
    pub(super) payloads: Payloads,
    /// Handed to each [`AgentSender`], to report its failures.
    pub(super) messages: mpsc::Sender<FleetMessage>,
    pub(super) unsaved: Unsaved,
}

/// What is known of one registered host.
pub(super) struct Host {
    pub(super) presence: Presence,
    pub(super) deployed: Option<Deployed>,
    /// The admin of the last deployment that was tried on it.
    pub(super) last_deployer: Option<Arc<Attributes>>,
    /// `None` while it is not connected.
    pub(super) sender: Option<AgentSender>,
    pub(super) connections: ConnectionHistory,
    /// The last change to the bans that went out over this connection.
    pub(super) bans_sent: BanSerial,
    /// A status that arrived before we learnt of its connection.
    pub(super) early_status: Option<Status>,
}

/// What has changed since it was last stored.
#[derive(Default)]
pub(super) struct Unsaved {
    /// The hosts whose [`Presence`] has changed.
    pub(super) hosts: BTreeSet<FirewallId>,
    pub(super) facts: BTreeMap<FirewallId, StoredFacts>,
    pub(super) events: Vec<Event>,
    /// Each host's new packets, by rule.
    pub(super) hits: BTreeMap<FirewallId, BTreeMap<String, u64>>,
    /// The deployments that have made progress.
    pub(super) progress: BTreeSet<DeploymentKey>,
    pub(super) deployments: BTreeMap<DeploymentKey, StoredDeployment>,
}

impl Fleet {
    /// The host with this id, which is loaded on first use. `None` if it is not registered.
    pub(super) fn host(&mut self, id: &FirewallId) -> Option<&mut Host> {
        if !self.hosts.contains_key(id) {
            let registration: Registration = store::committed(&self.space, id).ok()??;
            self.hosts
                .insert(registration.id.clone(), Host::new(registration));
        }

        self.hosts.get_mut(id)
    }

    /// Changes a host's presence, and marks it to be stored if that makes a difference.
    pub(super) fn update_presence(&mut self, id: &FirewallId, change: impl FnOnce(&mut Presence)) {
        let Some(host) = self.host(id) else { return };
        let before = host.presence.clone();
        change(&mut host.presence);

        if host.presence != before {
            self.unsaved.hosts.insert(id.clone());
        }
    }

    /// Notes that a host has come online or gone offline, and raises the event for that.
    pub(super) fn set_online(&mut self, id: &FirewallId, online: bool) {
        let Some(host) = self.hosts.get(id) else {
            return;
        };
        if host.presence.online == online {
            return;
        }

        let now = Timestamp::now();
        self.update_presence(id, |host| {
            host.online = online;
            host.since = Some(now);
        });

        let (kind, severity) = if online {
            (Kind::Online, Severity::Info)
        } else {
            (Kind::Offline, Severity::Warning)
        };
        tracing::debug!("{id} is {kind}");
        self.raise_event(Event::new(id.as_str(), kind, severity, now));
    }

    /// Adds an event to `eventC`, with the next batch that is stored.
    pub(super) fn raise_event(&mut self, event: Event) {
        self.unsaved.events.push(event);
    }

    /// The time as the state machine counts it.
    pub(super) fn now(&self) -> Duration {
        self.started.elapsed()
    }
}

impl Host {
    fn new(registration: Registration) -> Self {
        Self {
            presence: Presence {
                id: registration.id,
                organisation: registration.organisation,
                ..Presence::default()
            },
            deployed: None,
            last_deployer: None,
            sender: None,
            connections: ConnectionHistory::default(),
            bans_sent: BanSerial::default(),
            early_status: None,
        }
    }
}
