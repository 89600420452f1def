//! Follows each host's registration and connection.

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};

use super::agent_sender::AgentSender;
use super::fleet::{Fleet, Host};
use super::pacing::Pacer;
use crate::model::records::{Deployed, Registration};
use crate::model::store;

impl Fleet {
    /// Brings a host in line with its registration and its connection.
    pub(super) fn sync_host(&mut self, id: &str) {
        let owner = store::committed::<Registration>(&self.space, id)
            .ok()
            .flatten()
            .map(|host| host.organisation);

        // One that was removed and registered again has lost its record in between.
        let is_gone = |host: &Host| {
            owner.as_ref() != Some(&host.presence.organisation)
                || host.deployed.is_some()
                    && matches!(store::committed::<Deployed>(&self.space, id), Ok(None))
        };

        if self.hosts.get(id).is_some_and(is_gone) {
            self.hosts.remove(id);
            self.clones.remove(id);
            self.unsaved.facts.remove(id);
            self.rollouts.forget(id, self.now());
        }

        self.follow_connection(id);
    }

    pub(super) fn follow_connection(&mut self, id: &str) {
        let link = self.space.peer(id);
        let is_followed =
            |host: &Host| host.sender.as_ref().map(|sender| &sender.link) == link.as_ref();
        if self.host(id).is_none_or(|host| is_followed(host)) {
            return;
        }

        let Some(host) = self.hosts.get_mut(id) else {
            return;
        };

        let pacer = self.pacers.entry(host.presence.organisation.clone());
        let pacer = pacer.or_insert_with(|| Pacer::new(self.lease)).clone();
        let payloads = self.payloads.clone();
        let messages = self.messages.clone();
        host.sender = link.map(|link| AgentSender::start(id, link, pacer, payloads, messages));
        host.bans_sent = 0;

        let early_status = host.early_status.take();
        let is_connected = host.sender.is_some();
        self.rollouts.offline(id, self.now());
        self.extend_clone_period(id);

        match early_status {
            Some(status) if is_connected => self.handle_status(id, status),
            _ if is_connected => {}
            _ => self.set_online(id, false),
        }
    }

    pub(super) fn set_online(&mut self, id: &str, online: bool) {
        if self
            .hosts
            .get(id)
            .is_some_and(|host| host.presence.online != online)
        {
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
            self.unsaved
                .events
                .push(Event::new(id, kind, severity, now));
        }
    }
}
