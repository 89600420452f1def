//! Follows each host's registration and connection.

use space::net::Link;

use super::agent_sender::AgentSender;
use super::fleet::{Fleet, Host};
use super::pacing::Pacer;
use crate::model::ids::{BanSerial, FirewallId, OrganisationId};
use crate::model::records::{Deployed, Registration};
use crate::model::store;

impl Fleet {
    /// Brings what we know of a host in line with its registration and its connection.
    pub(super) fn sync_host(&mut self, id: &FirewallId) {
        if self
            .hosts
            .get(id)
            .is_some_and(|host| self.was_removed(id, host))
        {
            self.hosts.remove(id);
            self.clones.remove(id);
            self.unsaved.facts.remove(id);
            self.rollouts.forget(id.as_str(), self.now());
        }

        self.follow_connection(id);
    }

    /// Whether the host has been removed, even if its id has been registered again since.
    fn was_removed(&self, id: &FirewallId, host: &Host) -> bool {
        let has_same_owner = matches!(
            store::committed::<Registration>(&self.space, id),
            Ok(Some(registration)) if registration.organisation == host.presence.organisation
        );
        if !has_same_owner {
            return true;
        }

        // One that was removed and registered again has lost its outcome in between.
        host.deployed.is_some() && matches!(store::committed::<Deployed>(&self.space, id), Ok(None))
    }

    /// Gives the host a new sender if it has a new connection, and none if it has disconnected.
    pub(super) fn follow_connection(&mut self, id: &FirewallId) {
        let link = self.space.peer(id.as_str());
        let Some(host) = self.host(id) else { return };
        if host.sender.as_ref().map(|sender| &sender.link) == link.as_ref() {
            return;
        }

        let organisation = host.presence.organisation.clone();
        let is_connected = link.is_some();
        let sender = link.map(|link| self.start_sender(id, organisation, link));

        let Some(host) = self.hosts.get_mut(id) else {
            return;
        };
        host.sender = sender;
        host.bans_sent = BanSerial::default();
        let early_status = host.early_status.take();

        // To the state machine, a host is offline until it reports over its new connection.
        self.rollouts.offline(id.as_str(), self.now());
        self.extend_clone_period(id);

        if !is_connected {
            self.set_online(id, false);
        } else if let Some(status) = early_status {
            self.handle_status(id, status);
        }
    }

    fn start_sender(
        &mut self,
        id: &FirewallId,
        organisation: OrganisationId,
        link: Link,
    ) -> AgentSender {
        let pacer = self
            .pacers
            .entry(organisation)
            .or_insert_with(|| Pacer::new(self.lease));

        AgentSender::start(
            id.clone(),
            link,
            pacer.clone(),
            self.payloads.clone(),
            self.messages.clone(),
        )
    }
}
