//! Loads and stores what is known of each host.

use jiff::Timestamp;
use protocol::container::EVENTS;
use protocol::event;
use space::{Entry, Query, Result, Timeout};

use super::fleet::Fleet;
use crate::model::records::{Deployed, Hits, Presence, StoredFacts};
use crate::model::store;

/// Bounds what a captured firewall can make us keep.
pub(super) const MAX_COUNTED_RULES: usize = 20_000;

impl Fleet {
    pub(super) async fn load_hosts(&mut self) -> Result<()> {
        for presence in store::select::<Presence>(&self.system, Query::all()).await? {
            let id = presence.id.clone();
            self.update_presence(&id, |host| {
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
            self.rollouts
                .recall(&deployed.id, deployed.version, deployed.keep_connections);
            if let Some(host) = self.host(&deployed.id) {
                host.deployed = Some(deployed);
            }
        }

        Ok(())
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
