//! The list of firewalls, and when to fetch it again.

use jiff::Timestamp;
use protocol::monitor::Firewall;

use crate::ui::ids::{FirewallId, Organisation};
use crate::ui::message::Query;
use crate::ui::remote::Remote;

const POLL_SECONDS: i64 = 3;
/// A long list is costly for both sides, so each poll waits a second more for so many firewalls.
const FIREWALLS_PER_POLL_SECOND: usize = 200;
/// The same, for a refresh that a change has brought forward.
const FIREWALLS_PER_REFRESH_SECOND: usize = 2000;

#[derive(Default)]
pub(crate) struct Fleet {
    pub(crate) firewalls: Remote<Vec<Firewall>>,
    /// The Unix time at which to fetch the list again.
    next_poll: i64,
}

impl Fleet {
    pub(crate) fn all(&self) -> &[Firewall] {
        self.firewalls.items()
    }

    pub(crate) fn find(&self, id: &FirewallId) -> Option<&Firewall> {
        self.all().iter().find(|firewall| firewall.id == *id)
    }

    pub(crate) fn organisation_of(&self, id: &FirewallId) -> Option<Organisation> {
        Some(Organisation::new(&self.find(id)?.organisation))
    }

    /// The request for the list, unless one is under way.
    pub(crate) fn load(&mut self, now: Timestamp) -> Option<Query> {
        if !self.firewalls.start_loading() {
            return None;
        }

        let delay = (self.all().len() / FIREWALLS_PER_POLL_SECOND) as i64;
        self.next_poll = now.as_second() + POLL_SECONDS + delay;
        Some(Query::Firewalls)
    }

    pub(crate) fn is_poll_due(&self, now: Timestamp) -> bool {
        now.as_second() >= self.next_poll
    }

    pub(crate) fn refresh_soon(&mut self, now: Timestamp) {
        let delay = (self.all().len() / FIREWALLS_PER_REFRESH_SECOND) as i64;
        self.next_poll = self.next_poll.min(now.as_second() + delay);
    }
}
