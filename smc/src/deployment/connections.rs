//! Follows each host's registration and connection.

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};

use super::agent_sender::Courier;
use super::fleet::{Fleet, Host};
use super::pacing::Pace;
use crate::model::records::{Deployed, Registration};
use crate::model::store;

impl Fleet {
    /// Brings a host in line with its registration and its connection.
    pub(super) fn look_at(&mut self, id: &str) {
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
            self.coordinator.forget(id, self.now());
        }

        self.follow_connection(id);
    }

    pub(super) fn follow_connection(&mut self, id: &str) {
        let link = self.space.peer(id);
        let is_followed =
            |host: &Host| host.courier.as_ref().map(|courier| &courier.link) == link.as_ref();
        if self.host(id).is_none_or(|host| is_followed(host)) {
            return;
        }

        let Some(host) = self.hosts.get_mut(id) else {
            return;
        };

        let pace = self.paces.entry(host.presence.organisation.clone());
        let pace = pace.or_insert_with(|| Pace::new(self.lease)).clone();
        let payloads = self.payloads.clone();
        let news = self.news.clone();
        host.courier = link.map(|link| Courier::start(id, link, pace, payloads, news));
        host.bans_sent = 0;

        let early = host.early.take();
        let is_connected = host.courier.is_some();
        self.coordinator.offline(id, self.now());
        self.prolong_clone(id);

        match early {
            Some(status) if is_connected => self.status(id, status),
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
            self.update(id, |host| {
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
