//! Follows what changes without a deployment: the host's facts, its route to the SMC, its clock,
//! and rules that expire.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use protocol::event::{Kind, Severity};

use super::Daemon;
use crate::connections::{self, Trigger};
use crate::storage::rule_store::Rules;
use crate::storage::state::{Bans, Guards, SmcRoute};

/// How long after a failure the SMC is asked for its time again.
const TIME_RETRY_INTERVAL: Duration = Duration::from_secs(5);

impl Daemon {
    /// Raises an event for each new trouble, and reloads the table if its guards have changed.
    pub(super) fn apply_snapshot(&mut self) {
        let snapshot = self.facts.latest().clone();

        for trouble in &snapshot.facts.troubles {
            if !self.troubles.contains(trouble) {
                self.events.raise(Kind::Error, Severity::Error, trouble);
            }
        }
        self.troubles = snapshot.facts.troubles;

        if snapshot.guards != self.table.local().guards {
            self.table.change(|local| local.guards = snapshot.guards);
            self.save_state(Guards::FILE, &self.table.local().guards);
            self.rollout.reload();
        }
    }

    /// Reloads the table if the route to the SMC has changed.
    pub(super) fn apply_route(&mut self) {
        let route = self.client.route.borrow().clone();
        if route != self.table.local().route {
            self.table.change(|local| local.route = route);
            self.save_state(SmcRoute::FILE, &self.table.local().route);
            self.rollout.reload();
        }
    }

    /// Keeps bans and expiring rules in step with the time. It runs every second, since no timer
    /// follows the wall clock when that is set.
    pub(super) fn check_clock(&mut self) {
        if self.table.check_clock() {
            self.reload_bans();
        }

        let local = self.table.local();
        let needs_the_time = !local.clock.is_certain() && local.bans.any_expires();
        let may_ask = self.client.is_connected()
            && self
                .time_requested_at
                .is_none_or(|asked| asked.elapsed() > TIME_RETRY_INTERVAL);

        if needs_the_time && may_ask {
            let client = self.client.clone();
            let nodes = local.route.smc.clone();
            self.time_requested_at = Some(Instant::now());
            self.time_requests
                .spawn(async move { client.fetch_time(&nodes).await });
        }

        self.end_expired();
    }

    pub(super) fn set_smc_time(&mut self, time: Timestamp) {
        self.time_requested_at = None;
        if self.table.set_smc_time(time) {
            self.reload_bans();
        }
    }

    pub(super) fn reload_bans(&mut self) {
        self.save_state(Bans::FILE, &self.table.local().bans);
        self.rollout.reload();
    }

    /// Ends the connections that were allowed only by a rule which has now expired.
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

        match connections::end_refused(&rules, Trigger::Expiry(expiry), &self.table.local().host())
        {
            Ok(counts) if counts.ended + counts.unsure == 0 => {}
            Ok(counts) => {
                let message = format!("a rule expired; {counts}");
                self.events.raise(Kind::Apply, Severity::Info, &message);
            }
            Err(error) => {
                let message = format!("a rule expired, but cannot end its connections: {error:#}");
                self.events.raise(Kind::Error, Severity::Error, &message);
            }
        }
    }

    /// Gives the conntrack label to the connections that an earlier release blocked with a
    /// conntrack mark, so that they stay blocked.
    pub(super) fn convert_ended_marks(&mut self) {
        let Some(rules) = self.confirmed_in_force() else {
            return;
        };

        if let Err(error) =
            connections::end_refused(&rules, Trigger::Start, &self.table.local().host())
        {
            tracing::warn!("cannot look at the open connections: {error:#}");
        }
    }

    /// The confirmed rules, if the kernel holds them.
    fn confirmed_in_force(&mut self) -> Option<Arc<Rules>> {
        let is_wanted = self.rollout.wanted() == self.rule_store.ledger().confirmed;
        let is_in_force = is_wanted && self.rollout.is_loaded() && !self.suspended;

        let confirmed = self.rule_store.confirmed()?;
        is_in_force.then_some(confirmed)
    }
}
