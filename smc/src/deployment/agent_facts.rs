//! Takes in the facts that hosts report, and marks the hosts that they show to be cloned.

use std::time::Duration;

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};
use protocol::facts::FactsReport;

use super::fleet::Fleet;
use crate::model::firewall_state::CLONED;
use crate::model::ids::FirewallId;
use crate::model::records::StoredFacts;

/// How long a host counts as cloned after its connection last changed hands. Copies take the
/// connection from each other every few seconds, for as long as both run.
const CLONE_TIMEOUT: Duration = Duration::from_secs(20);

impl Fleet {
    pub(super) fn handle_facts(&mut self, report: FactsReport) {
        let id = FirewallId::new(report.source);
        let Some(host) = self.host(&id) else { return };
        let is_cloned = host.connections.reveals_clone(report.connection);
        let organisation = host.presence.organisation.clone();

        if let Ok(json) = serde_json::to_string(&report.facts.bounded()) {
            let stored = StoredFacts {
                id: id.clone(),
                organisation,
                time: Timestamp::now(),
                json,
            };
            self.unsaved.facts.insert(id.clone(), stored);
        }

        if is_cloned {
            self.mark_cloned(&id);
        }
    }

    fn mark_cloned(&mut self, id: &FirewallId) {
        let was_known = self.clones.insert(id.clone(), self.now()).is_some();
        if !was_known {
            let event = Event::new(
                id.as_str(),
                Kind::Error,
                Severity::Critical,
                Timestamp::now(),
            );
            self.raise_event(event.with_message(CLONED));
            self.update_presence(id, |host| host.cloned = true);
        }
    }

    /// Keeps a cloned host marked when its connection changes, since its copies may still run.
    pub(super) fn extend_clone_period(&mut self, id: &FirewallId) {
        let now = self.now();
        if let Some(last_change) = self.clones.get_mut(id) {
            *last_change = now;
        }
    }

    /// Unmarks the hosts whose connection has stopped changing hands.
    pub(super) fn expire_clones(&mut self) {
        let now = self.now();
        let expired: Vec<_> = self
            .clones
            .extract_if(|_, last_change| now > *last_change + CLONE_TIMEOUT)
            .collect();

        for (id, _) in expired {
            self.update_presence(&id, |host| host.cloned = false);
        }
    }
}
