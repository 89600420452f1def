//! Notices two machines that use one identity, by the order of their connections.

use std::collections::VecDeque;

use protocol::facts::ConnectionIds;

const HISTORY_LENGTH: usize = 8;

/// The ids of a host's last connections, oldest first.
#[derive(Default)]
pub(super) struct ConnectionHistory(VecDeque<u64>);

impl ConnectionHistory {
    /// Notes a connection, and returns whether another machine's came between it and the one
    /// before.
    pub(super) fn reveals_clone(&mut self, ids: ConnectionIds) -> bool {
        let last = self.0.back().copied();
        if last == Some(ids.current) {
            return false;
        }

        let was_overtaken =
            ids.previous.is_some_and(|own| self.0.contains(&own)) && ids.previous != last;

        if self.0.len() == HISTORY_LENGTH {
            self.0.pop_front();
        }
        self.0.push_back(ids.current);

        was_overtaken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copies(connections: &[(u64, Option<u64>)]) -> Vec<bool> {
        let mut known = ConnectionHistory::default();
        let note = |&(current, previous)| known.reveals_clone(ConnectionIds { current, previous });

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
