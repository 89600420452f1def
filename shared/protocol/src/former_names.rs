//! The names under which some methods were released. Programs that use them keep working.

use std::fmt::Display;
use std::time::Duration;

use crate::event::{Event, Kind};
use crate::rollout::{Rollouts, Standing, Version};

impl Event {
    #[doc(hidden)]
    #[must_use]
    pub fn saying(self, message: &str) -> Self {
        self.with_message(message)
    }
}

impl Kind {
    #[doc(hidden)]
    pub fn is_the_servers(self) -> bool {
        self.is_server_only()
    }
}

impl<D: Clone + Ord + Display> Rollouts<D> {
    #[doc(hidden)]
    pub fn recall(&mut self, host: &str, version: Version, keep_connections: bool) {
        self.restore_commit(host, version, keep_connections);
    }

    #[doc(hidden)]
    pub fn hear(&mut self, host: &str, standing: Standing, now: Duration) {
        self.on_report(host, standing, now);
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::event::Severity;
    use crate::rollout::{Command, Coordinator, Order, Timing};

    #[test]
    fn the_released_names_still_work() {
        let event = Event::new("web", Kind::Online, Severity::Info, Timestamp::UNIX_EPOCH);
        assert!(event.kind.is_the_servers());
        assert_eq!(event.saying("hello").message.unwrap(), "hello");

        let version = Version {
            generation: 1,
            rules: format!("{:064x}", 1).parse().unwrap(),
        };
        let mut coordinator = Coordinator::<u32>::new(Timing {
            step: Duration::from_secs(20),
            lease: Duration::from_secs(6),
            at_once: 1,
        });
        coordinator.recall("web", version, false);
        coordinator.hear("web", Standing::default(), Duration::ZERO);

        let catch_up = Order::CatchUp {
            version,
            keep_connections: false,
        };
        assert_eq!(
            coordinator.commands(),
            [Command::Send("web".into(), catch_up)]
        );
    }
}
