//! Follows the host as it changes: its guards, its clock, and the time at which rules expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use protocol::event::{Kind, Severity};

use super::Daemon;
use crate::connections::{self, Occasion};
use crate::storage::rule_store::Rules;
use crate::storage::state::{Bans, Guards};

/// How long after a failure the SMC is asked for its time again.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(5);

impl Daemon {
    /// Takes in the latest survey.
    pub(super) fn follow_survey(&mut self) {
        let survey = self.shared.survey.borrow().clone();

        for trouble in survey
            .facts
            .troubles
            .iter()
            .filter(|new| !self.troubles.contains(new))
        {
            self.events.say(Kind::Error, Severity::Error, trouble);
        }

        self.troubles = survey.facts.troubles;

        if survey.guards != self.table.local().guards {
            self.table.change(|local| local.guards = survey.guards);
            self.store(Guards::FILE, &self.table.local().guards);
            self.host.reload();
        }
    }

    /// Comes every second, since no timer follows the wall clock when it is set.
    pub(super) fn watch_the_clock(&mut self) {
        if self.table.watch_the_clock() {
            self.reload_bans();
        }

        let local = self.table.local();
        let needs_the_time = !local.clock.is_certain() && local.bans.some_expire();
        let may_ask = self.shared.disconnected.lock().is_none()
            && self
                .asked_the_time
                .is_none_or(|asked| asked.elapsed() > ASK_AGAIN_AFTER);

        if needs_the_time && may_ask {
            let shared = self.shared.clone();
            let nodes = local.route.smc.clone();
            self.asked_the_time = Some(Instant::now());
            self.times
                .spawn(async move { shared.ask_the_time(&nodes).await });
        }

        self.end_expired();
    }

    pub(super) fn hear_the_time(&mut self, time: Timestamp) {
        self.asked_the_time = None;
        if self.table.hear_the_time(time) {
            self.reload_bans();
        }
    }

    pub(super) fn reload_bans(&mut self) {
        self.store(Bans::FILE, &self.table.local().bans);
        self.host.reload();
    }

    /// Ends the connections that only a rule allowed which has now expired.
    fn end_expired(&mut self) {
        let now = Timestamp::now();

        let Some(rules) = self.confirmed_in_force() else {
            return;
        };

        let since = std::mem::replace(&mut self.expiries_checked, now);
        let is_new = |expiry: &&Timestamp| since < **expiry && **expiry <= now;
        let Some(&expiry) = self.table.expiries().iter().find(is_new) else {
            return;
        };

        match connections::settle(&rules, Occasion::Expiry(expiry), &self.table.host()) {
            Ok(tally) if tally.ended + tally.unsure == 0 => {}
            Ok(tally) => {
                self.events.say(
                    Kind::Apply,
                    Severity::Info,
                    &format!("a rule expired; {tally}"),
                );
            }
            Err(error) => {
                let message = format!("a rule expired, but cannot end its connections: {error:#}");
                self.events.say(Kind::Error, Severity::Error, &message);
            }
        }
    }

    /// Keeps ended what an earlier agent ended.
    pub(super) fn take_over_ended(&mut self) {
        let Some(rules) = self.confirmed_in_force() else {
            return;
        };

        if let Err(error) = connections::settle(&rules, Occasion::Start, &self.table.host()) {
            tracing::warn!("cannot look at the open connections: {error:#}");
        }
    }

    /// The confirmed rules, if the kernel holds them.
    fn confirmed_in_force(&mut self) -> Option<Arc<Rules>> {
        let is_wanted = self.host.wanted() == self.shelf.ledger().confirmed;
        let is_in_force = is_wanted && self.host.is_loaded() && !self.suspended;

        self.shelf.confirmed().filter(|_| is_in_force)
    }
}
