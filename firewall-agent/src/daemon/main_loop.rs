//! Waits for something to happen, passes it on, and then lets the state machine act.

use std::time::Duration;

use jiff::Timestamp;
use protocol::agent::Proof;
use protocol::container::SETTINGS;
use protocol::rollout::{Phase, Version};
use space::{Entries, Query, Timeout};
use tokio::sync::watch;
use tokio::time::{Interval, MissedTickBehavior, interval, sleep};

use super::Daemon;
use crate::control::QUESTION;
use crate::facts::HostSnapshot;
use crate::local_space::CONTROL;
use crate::netlink::table_watch::Drift;
use crate::storage::state::SmcRoute;

/// Why the loop has ended.
pub(super) enum Exit {
    Stopped,
    /// The host has a new identity, with which the agent must start again.
    EnrolledAgain,
}

/// The values that other tasks change and the loop follows.
pub(super) struct Subscriptions {
    route: watch::Receiver<SmcRoute>,
    snapshots: watch::Receiver<HostSnapshot>,
}

/// What has happened.
enum Wake {
    /// The SMC has written into `settingsC`.
    Settings(Entries),
    /// A local command waits for an answer.
    Questions(Entries),
    TrialProof(Version, Result<(), String>),
    WitnessProof(Proof),
    SmcTime(Timestamp),
    Drift(Drift),
    RouteChanged,
    HostChanged,
    SecondPassed,
    HitsDue,
    /// A time that the state machine waits for has come.
    Deadline,
}

impl Subscriptions {
    pub(super) fn of(daemon: &Daemon) -> Self {
        Self {
            route: daemon.client.route.subscribe(),
            snapshots: daemon.facts.subscribe(),
        }
    }
}

impl Daemon {
    pub(super) async fn main_loop(
        &mut self,
        mut subscriptions: Subscriptions,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<Exit> {
        let mut stop = std::pin::pin!(stop);
        let mut hit_reports = ticks(self.settings.report_interval.0);
        let mut seconds = ticks(Duration::from_secs(1));
        let one_entry = Query::all().count(1);
        let one_question = Query::of_type(QUESTION).count(1);

        loop {
            let now = self.started.elapsed();
            let deadline = self.rollout.wake_at(now);
            let watch = self.table.watch.as_mut();

            // In this order, a lease's renewal comes before its deadline, and a repair before an
            // answer.
            let wake = tokio::select! {
                biased;
                () = &mut stop => return Ok(Exit::Stopped),
                _ = subscriptions.route.changed() => Wake::RouteChanged,
                _ = subscriptions.snapshots.changed() => Wake::HostChanged,
                entries = self.system.take(SETTINGS, &one_entry, Timeout::FOREVER) => Wake::Settings(entries?),
                Some(Ok((version, result))) = self.proofs.trial.join_next() => Wake::TrialProof(version, result),
                Some(Ok(proof)) = self.proofs.witness.join_next() => Wake::WitnessProof(proof),
                Some(Ok(Ok(time))) = self.time_requests.join_next() => Wake::SmcTime(time),
                Some(drift) = async { Some(watch?.drift().await) } => Wake::Drift(drift),
                entries = self.system.take(CONTROL, &one_question, Timeout::FOREVER) => Wake::Questions(entries?),
                _ = hit_reports.tick() => Wake::HitsDue,
                _ = seconds.tick() => Wake::SecondPassed,
                Some(()) = async { sleep(deadline? - now).await; Some(()) } => Wake::Deadline,
            };

            if matches!(wake, Wake::Questions(_)) && self.client.credentials.is_replaced() {
                return Ok(Exit::EnrolledAgain);
            }

            self.handle(wake).await?;
        }
    }

    async fn handle(&mut self, wake: Wake) -> anyhow::Result<()> {
        let is_from_the_smc = matches!(wake, Wake::Settings(_));
        let mut questions = Entries::new();

        match wake {
            Wake::Settings(entries) => {
                for entry in &entries {
                    self.receive_settings(entry);
                }
            }
            Wake::Questions(entries) => {
                questions = entries;
                self.apply_suspension().await;
            }
            Wake::TrialProof(version, result) => {
                self.rollout.proved(version, result, self.started.elapsed());
            }
            Wake::WitnessProof(proof) => self.proofs.last_witnessed = Some(proof),
            Wake::SmcTime(time) => self.set_smc_time(time),
            Wake::Drift(drift) => self.repair(drift).await,
            Wake::RouteChanged => self.apply_route(),
            Wake::HostChanged => self.apply_snapshot(),
            Wake::SecondPassed => self.check_clock(),
            Wake::HitsDue => self.report_counts(),
            Wake::Deadline => {}
        }

        self.run_actions().await;

        // The SMC gets a report for all that it writes, even if nothing has changed.
        if is_from_the_smc {
            self.publish_status();
        } else {
            self.publish_status_if_changed();
        }

        self.answer(questions).await?;
        self.prune_rule_store();

        Ok(())
    }

    fn prune_rule_store(&mut self) {
        let on_trial = match &self.last_standing.trial {
            None | Some((_, Phase::Failed(_))) => None,
            Some((version, _)) => Some(version.rules),
        };

        self.rule_store.prune(on_trial);
    }
}

/// Ticks every `period`, and does not make up for ticks that it missed.
fn ticks(period: Duration) -> Interval {
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
