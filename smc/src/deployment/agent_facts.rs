//! Takes in what hosts say of themselves.

use std::time::Duration;

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};
use protocol::facts::FactsReport;

use super::fleet::Fleet;
use crate::model::firewall_state::CLONED;
use crate::model::records::StoredFacts;

/// Copies take the connection from each other every few seconds, for as long as both run.
const CLONE_TIMEOUT: Duration = Duration::from_secs(20);

impl Fleet {
    pub(super) fn handle_facts(
        &mut self,
        FactsReport {
            source: id,
            connection,
            facts,
        }: FactsReport,
    ) {
        let Some(host) = self.host(&id) else { return };
        let is_cloned = host.connections.reveals_clone(connection);
        let organisation = host.presence.organisation.clone();

        if let Ok(json) = serde_json::to_string(&facts.bounded()) {
            let stored = StoredFacts {
                id: id.clone(),
                organisation,
                time: Timestamp::now(),
                json,
            };
            self.unsaved.facts.insert(id.clone(), stored);
        }

        if is_cloned && self.clones.insert(id.clone(), self.now()).is_none() {
            let event = Event::new(&id, Kind::Error, Severity::Critical, Timestamp::now());
            self.unsaved.events.push(event.saying(CLONED));
            self.update_presence(&id, |host| host.cloned = true);
        }
    }

    /// A cloned host has connected again, so its copies may still be taking turns.
    pub(super) fn extend_clone_period(&mut self, id: &str) {
        let now = self.now();
        if let Some(last_turn) = self.clones.get_mut(id) {
            *last_turn = now;
        }
    }

    pub(super) fn expire_clones(&mut self) {
        let now = self.now();
        let quiet = self
            .clones
            .extract_if(|_, last_turn| now > *last_turn + CLONE_TIMEOUT);

        for (id, _) in quiet.collect::<Vec<_>>() {
            self.update_presence(&id, |host| host.cloned = false);
        }
    }
}
