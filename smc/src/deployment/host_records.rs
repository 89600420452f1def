//! Loads and stores what is known of each host.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem;

use jiff::Timestamp;
use protocol::container::EVENTS;
use protocol::event;
use space::{Entry, Query, Result, Timeout};

use super::fleet::Fleet;
use crate::model::ids::FirewallId;
use crate::model::records::{Deployed, Hits, Presence, StoredFacts};
use crate::model::store;

/// The most rules whose hits are kept for one firewall, so that a compromised one cannot fill memory.
pub(super) const MAX_COUNTED_RULES: usize = 20_000;

impl Fleet {
    /// Loads each host's last presence and its recorded outcome, at start-up.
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
            self.rollouts.restore_commit(
                deployed.id.as_str(),
                deployed.version,
                deployed.keep_connections,
            );
            if let Some(host) = self.host(&deployed.id) {
                host.deployed = Some(deployed);
            }
        }

        Ok(())
    }

    /// Stores the hosts' changed presences, facts, hits and events, in one transaction.
    ///
    /// If that fails, the presences and facts are tried again, and the hits and events are lost.
    pub(super) async fn save_hosts(&mut self) -> Result<()> {
        let events = mem::take(&mut self.unsaved.events);
        let hits = mem::take(&mut self.unsaved.hits);

        let events = events
            .iter()
            .map(|event| Entry::encode(event::TYPE, event))
            .collect::<Result<Vec<_>>>()?;
        let presences = self.changed_presences();
        let facts = self.changed_facts();
        let totals = self.hit_totals(hits)?;

        if !(events.is_empty() && presences.is_empty() && facts.is_empty() && totals.is_empty()) {
            store::atomically(&self.system, |system| async move {
                store::put_all(&system, &presences).await?;
                store::put_all(&system, &facts).await?;
                store::put_all(&system, &totals).await?;
                system.write(EVENTS, events, Timeout::ZERO).await
            })
            .await?;
        }

        self.unsaved.hosts.clear();
        self.unsaved.facts.clear();

        Ok(())
    }

    fn changed_presences(&self) -> Vec<Presence> {
        let hosts = self
            .unsaved
            .hosts
            .iter()
            .filter_map(|id| self.hosts.get(id));
        hosts.map(|host| host.presence.clone()).collect()
    }

    /// The reported facts that differ from those that are stored.
    fn changed_facts(&self) -> Vec<StoredFacts> {
        let differs =
            |new: &&StoredFacts| match store::committed::<StoredFacts>(&self.space, &new.id) {
                Ok(Some(stored)) => stored.json != new.json,
                _ => true,
            };

        self.unsaved
            .facts
            .values()
            .filter(differs)
            .cloned()
            .collect()
    }

    /// Each host's stored hits, with its new ones added.
    fn hit_totals(&self, new: BTreeMap<FirewallId, BTreeMap<String, u64>>) -> Result<Vec<Hits>> {
        let now = Timestamp::now();

        let mut totals = Vec::new();
        for (id, packets_by_rule) in new {
            let Some(host) = self.hosts.get(&id) else {
                continue;
            };

            let mut hits = store::committed(&self.space, &id)?.unwrap_or_else(|| Hits {
                id,
                organisation: host.presence.organisation.clone(),
                rules: BTreeMap::new(),
            });
            add_hits(&mut hits, packets_by_rule, now);
            totals.push(hits);
        }

        Ok(totals)
    }
}

fn add_hits(hits: &mut Hits, packets_by_rule: BTreeMap<String, u64>, now: Timestamp) {
    for (rule, packets) in packets_by_rule {
        let before = hits.rules.get(&rule).map_or(0, |(packets, _)| *packets);
        hits.rules
            .insert(rule, (packets.saturating_add(before), now));
    }

    // The rules that were hit longest ago, such as deleted ones, make way.
    if hits.rules.len() > MAX_COUNTED_RULES {
        let mut rules: Vec<_> = mem::take(&mut hits.rules).into_iter().collect();
        rules.sort_by_key(|(_, (_, last_hit))| Reverse(*last_hit));
        hits.rules = rules.into_iter().take(MAX_COUNTED_RULES).collect();
    }
}
