//! Takes in what hosts say of themselves, and notices two machines that use one identity.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};
use protocol::facts::{ConnectionIds, FactsReport};

use super::Fleet;
use crate::records::StoredFacts;

/// Copies take the connection from each other every few seconds, for as long as both run.
const QUIET_AFTER: Duration = Duration::from_secs(20);
const REMEMBERED: usize = 8;

pub(crate) const CLONED: &str = "two machines use its identity, as when a disk is cloned; \
    enrol one of them under a name of its own";

/// The ids of a host's last connections, oldest first.
#[derive(Default)]
pub(super) struct Connections(VecDeque<u64>);

impl Connections {
    /// Notes a connection, and returns whether another machine's came between it and the one before.
    fn shows_a_copy(&mut self, ids: ConnectionIds) -> bool {
        let last = self.0.back().copied();
        if last == Some(ids.current) {
            return false;
        }

        let was_overtaken =
            ids.previous.is_some_and(|own| self.0.contains(&own)) && ids.previous != last;

        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }

        self.0.push_back(ids.current);

        was_overtaken
    }
}

impl Fleet {
    pub(super) fn facts(
        &mut self,
        FactsReport {
            source: id,
            connection,
            facts,
        }: FactsReport,
    ) {
        let Some(host) = self.host(&id) else { return };
        let is_cloned = host.connections.shows_a_copy(connection);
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
            self.update(&id, |host| host.cloned = true);
        }
    }

    /// A cloned host has connected again, so its copies may still be taking turns.
    pub(super) fn prolong_clone(&mut self, id: &str) {
        let now = self.now();
        if let Some(last_turn) = self.clones.get_mut(id) {
            *last_turn = now;
        }
    }

    pub(super) fn forget_quiet_clones(&mut self) {
        let now = self.now();
        let quiet = self
            .clones
            .extract_if(|_, last_turn| now > *last_turn + QUIET_AFTER);

        for (id, _) in quiet.collect::<Vec<_>>() {
            self.update(&id, |host| host.cloned = false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copies(connections: &[(u64, Option<u64>)]) -> Vec<bool> {
        let mut known = Connections::default();
        let note = |&(current, previous)| known.shows_a_copy(ConnectionIds { current, previous });

        connections.iter().map(note).collect()
    }

    #[test]
    fn only_machines_that_take_turns_are_copies() {
        let restarts_and_lost_reports = [
            (1, None),
            (1, None),
            (2, Some(1)),
            (2, Some(1)),
            (3, None),
            (5, Some(4)),
            (6, Some(5)),
        ];
        assert_eq!(copies(&restarts_and_lost_reports), [false; 7]);

        assert_eq!(
            copies(&[(1, None), (2, None), (3, Some(1))]),
            [false, false, true]
        );

        let cloned_while_running = [(1, None), (2, Some(1)), (3, Some(1))];
        assert_eq!(copies(&cloned_while_running), [false, false, true]);
    }
}
