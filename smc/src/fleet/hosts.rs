//! What is known of each host, and what is sent to it.

use std::sync::Arc;

use jiff::Timestamp;
use protocol::agent::{Proof, Report, Status};
use protocol::container::EVENTS;
use protocol::event::{self, Event, Kind, Severity, shortened};
use protocol::rollout::{Order, Phase, Standing};
use space::{Attributes, Entry, Error, ErrorKind, Query, Result, Timeout};

use super::Fleet;
use super::courier::{Courier, Errand};
use super::facts::Connections;
use super::pace::Pace;
use super::payload::Wanted;
use crate::records::{Deployed, Hits, Presence, Registration, StoredBan, StoredFacts};
use crate::store;

/// Bounds what a captured firewall can make us keep.
const MAX_COUNTED_RULES: usize = 20_000;
const MAX_LISTED: usize = 64;
const MAX_LISTS: usize = 4096;

pub(super) struct Host {
    pub(super) presence: Presence,
    pub(super) deployed: Option<Deployed>,
    /// The admin of the last deployment that was tried on it.
    pub(super) tried_by: Option<Arc<Attributes>>,
    pub(super) courier: Option<Courier>,
    pub(super) connections: Connections,
    /// The last change to the bans that went out over this connection.
    bans_sent: u64,
    /// A report that overtook the news of its connection.
    early: Option<Status>,
}

impl Fleet {
    pub(super) async fn recall_hosts(&mut self) -> Result<()> {
        for presence in store::select::<Presence>(&self.system, Query::all()).await? {
            let id = presence.id.clone();
            self.update(&id, |host| {
                if host.organisation == presence.organisation {
                    *host = Presence {
                        online: false,
                        deploying: false,
                        cloned: false,
                        ..presence
                    };
                }
            });
        }

        for deployed in store::select::<Deployed>(&self.system, Query::all()).await? {
            self.coordinator
                .recall(&deployed.id, deployed.version, deployed.keep_connections);
            if let Some(host) = self.host(&deployed.id) {
                host.deployed = Some(deployed);
            }
        }

        Ok(())
    }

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
                    courier: None,
                    connections: Connections::default(),
                    bans_sent: 0,
                    early: None,
                },
            );
        }

        self.hosts.get_mut(id)
    }

    pub(super) fn update(&mut self, id: &str, change: impl FnOnce(&mut Presence)) {
        let Some(host) = self.host(id) else { return };
        let before = host.presence.clone();
        change(&mut host.presence);
        if host.presence != before {
            self.unsaved.hosts.insert(id.to_owned());
        }
    }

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

    fn follow_connection(&mut self, id: &str) {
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

    pub(super) fn report(
        &mut self,
        Report {
            source: id,
            status,
            hits,
        }: Report,
    ) {
        self.follow_connection(&id);
        let Some(host) = self.host(&id) else { return };
        match host.courier {
            Some(_) => self.status(&id, status),
            None => host.early = Some(status),
        }

        if !hits.is_empty() {
            let unsaved = self.unsaved.hits.entry(id).or_default();
            for (rule, packets) in hits
                .into_iter()
                .filter(|(rule, _)| rule.len() <= 512)
                .take(MAX_COUNTED_RULES)
            {
                let sum = unsaved.entry(rule).or_default();
                *sum = sum.saturating_add(packets);
            }
        }
    }

    fn status(&mut self, id: &str, status: Status) {
        let mut status = bounded(status);
        let relayed = status.relayed.take();
        let proof = status.proof.take();
        let standing = std::mem::take(&mut status.standing);

        status.standing = Standing {
            confirmed: standing.confirmed,
            ..Standing::default()
        };

        let recorded = self
            .hosts
            .get(id)
            .and_then(|host| host.deployed.as_ref())
            .map(|deployed| deployed.version);

        self.set_online(id, true);

        self.update(id, |host| {
            host.status = status;

            match &standing.trial {
                _ if standing.confirmed == recorded => host.problem = None,
                Some((tried, Phase::Failed(why))) if Some(*tried) == recorded => {
                    host.problem = Some(why.clone())
                }
                _ => {}
            }
        });

        if let Some(relayed) = relayed {
            self.weigh_relayed(id, &relayed);
        }

        self.coordinator.hear(id, standing, self.now());

        if let Some(Proof { serial, reached }) = proof {
            self.coordinator.witnessed(id, serial, reached, self.now());
        }

        self.send_bans(id);
    }

    fn set_online(&mut self, id: &str, online: bool) {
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

    pub(super) fn send(&mut self, id: &str, order: Order) {
        let Some(Host {
            presence,
            deployed,
            tried_by,
            courier: Some(courier),
            ..
        }) = self.hosts.get(id)
        else {
            return;
        };

        let recorded_by = || {
            deployed
                .as_ref()
                .map(|deployed| Arc::new(deployed.by.clone()))
        };

        let is_recorded = deployed
            .as_ref()
            .is_some_and(|deployed| deployed.version == order.version());
        let Some(by) = tried_by
            .clone()
            .filter(|_| !is_recorded)
            .or_else(recorded_by)
        else {
            return;
        };

        let payload = order.brings_rules().then(|| Wanted {
            organisation: presence.organisation.clone(),
            rules: order.version().rules,
            recorded: deployed.as_ref().and_then(|deployed| {
                if is_recorded {
                    Some(deployed.previous?.0)
                } else {
                    Some(deployed.version.rules)
                }
            }),
            held: presence.status.lists.clone(),
        });

        courier.send(Errand::Order { order, by, payload });
    }

    pub(super) fn undelivered(&mut self, id: &str, order: Order, error: &Error) {
        let why = match error.kind() {
            ErrorKind::Denied => "its own policy refuses settings from this admin".to_owned(),
            _ => shortened(&error.to_string()),
        };

        if matches!(order, Order::CatchUp { .. }) {
            self.update(id, |host| host.problem = Some(why.clone()));
        }

        self.coordinator.undelivered(id, order, &why, self.now());
    }

    pub(super) fn bans_changed(&mut self, organisation: &str) {
        self.bans.remove(organisation);

        let own = self
            .hosts
            .iter()
            .filter(|(_, host)| host.presence.online && host.presence.organisation == organisation);

        own.map(|(id, _)| id.clone())
            .collect::<Vec<_>>()
            .iter()
            .for_each(|id| self.send_bans(id));
    }

    fn send_bans(&mut self, id: &str) {
        let Some(Host {
            presence,
            courier: Some(courier),
            bans_sent,
            ..
        }) = self.hosts.get_mut(id)
        else {
            return;
        };

        let bans = self
            .bans
            .entry(presence.organisation.clone())
            .or_insert_with_key(|organisation| {
                let stored = self
                    .space
                    .committed(protocol::container::BANS, &Query::label(organisation))
                    .unwrap_or_default();

                let mut bans: Vec<Arc<StoredBan>> = stored
                    .iter()
                    .filter_map(|entry| entry.decode().ok().map(Arc::new))
                    .collect();
                bans.sort_by_key(|ban| ban.serial);

                bans
            });

        let known = presence.status.ban_serial.max(*bans_sent);
        let unsent = &bans[bans.partition_point(|ban| ban.serial <= known)..];
        if let Some(last) = unsent
            .last()
            .filter(|_| courier.send(Errand::Bans(unsent.to_vec())))
        {
            *bans_sent = last.serial;
        }
    }

    pub(super) fn bans_refused(&mut self, id: &str, last: &StoredBan) {
        let what = format!(
            "its own policy refuses {}'s change to the ban of {}",
            last.ban.author, last.ban.address
        );
        self.update(id, |host| host.refused_ban = Some((last.serial, what)));
    }

    pub(super) async fn save_hosts(&mut self) -> Result<()> {
        let events = std::mem::take(&mut self.unsaved.events);
        let hits = std::mem::take(&mut self.unsaved.hits);
        let events = events
            .iter()
            .map(|event| Entry::encode(event::TYPE, event))
            .collect::<Result<Vec<_>>>()?;

        let presences: Vec<Presence> = self
            .unsaved
            .hosts
            .iter()
            .filter_map(|id| Some(self.hosts.get(id)?.presence.clone()))
            .collect();

        let is_news = |new: &&StoredFacts| {
            let stored = store::committed::<StoredFacts>(&self.space, &new.id)
                .ok()
                .flatten();
            stored.is_none_or(|stored| stored.json != new.json)
        };

        let facts: Vec<StoredFacts> = self
            .unsaved
            .facts
            .values()
            .filter(is_news)
            .cloned()
            .collect();

        let mut totals = Vec::new();
        let now = Timestamp::now();
        for (id, new) in hits {
            let Some(host) = self.hosts.get(&id) else {
                continue;
            };

            let none = Hits {
                id: id.clone(),
                organisation: host.presence.organisation.clone(),
                ..Hits::default()
            };

            let mut stored = store::committed(&self.space, &id)?.unwrap_or(none);
            for (rule, packets) in new {
                let before = stored.rules.get(&rule).map_or(0, |(packets, _)| *packets);
                stored
                    .rules
                    .insert(rule, (packets.saturating_add(before), now));
            }

            // Names that are no longer hit, as those of deleted rules, make way.
            if stored.rules.len() > MAX_COUNTED_RULES {
                let mut rules: Vec<_> = stored.rules.into_iter().collect();
                rules.sort_by_key(|(_, (_, last_hit))| std::cmp::Reverse(*last_hit));
                stored.rules = rules.into_iter().take(MAX_COUNTED_RULES).collect();
            }

            totals.push(stored);
        }

        if !(events.is_empty() && presences.is_empty() && facts.is_empty() && totals.is_empty()) {
            store::atomically(&self.system, |system| async move {
                store::put(&system, &presences).await?;
                store::put(&system, &facts).await?;
                store::put(&system, &totals).await?;
                system.write(EVENTS, events, Timeout::ZERO).await
            })
            .await?;
        }

        self.unsaved.hosts.clear();
        self.unsaved.facts.clear();

        Ok(())
    }
}

fn bounded(mut status: Status) -> Status {
    status.failsafe_ssh.truncate(MAX_LISTED);
    status.foreign_chains.truncate(MAX_LISTED);
    status.container_bridges.truncate(MAX_LISTED);
    status.troubles.truncate(MAX_LISTED);

    status
        .other_firewalls
        .iter_mut()
        .for_each(|names| names.truncate(MAX_LISTED));
    status.lists = status.lists.into_iter().take(MAX_LISTS).collect();

    let reason = match &mut status.standing.trial {
        Some((_, Phase::Failed(why) | Phase::Reverting(why))) => Some(why),
        _ => None,
    };

    let names = status
        .foreign_chains
        .iter_mut()
        .chain(&mut status.container_bridges);

    let names = names
        .chain(status.other_firewalls.iter_mut().flatten())
        .chain(&mut status.troubles);
    for text in names
        .chain(&mut status.drifted)
        .chain([&mut status.version])
        .chain(reason)
    {
        *text = shortened(text);
    }

    status
}
