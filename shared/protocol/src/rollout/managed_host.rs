//! What the SMC keeps for each host, and which order that host is due.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use super::run::{Run, Step};
use super::{Order, Phase, Proposal, ProposedTarget, Standing, Version, generation};

/// How often the pause between tries at a catch-up may double.
const MAX_DOUBLINGS: u32 = 6;

/// One host, as the SMC knows it. `D` names a deployment.
#[derive(Clone, Debug)]
pub(super) struct ManagedHost<D> {
    /// Its last recorded commit.
    pub(super) recorded: Option<Commit>,
    /// Its last report. `None` while it is offline.
    pub(super) standing: Option<Standing>,
    /// The deployment that is running on it.
    pub(super) run: Option<D>,
    /// The last generation that was given to it.
    issued: u64,
    /// The last order, and when it was sent.
    sent: Option<(Order, Duration)>,
    retry: Option<Retry>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Commit {
    pub(super) version: Version,
    pub(super) keep_connections: bool,
}

/// A catch-up that has failed. Each try puts the host on rules that may harm it, so they get rarer.
#[derive(Clone, Copy, Debug)]
struct Retry {
    version: Version,
    failures: u32,
    not_before: Duration,
}

impl<D: Ord + Display> ManagedHost<D> {
    pub(super) fn new() -> Self {
        Self {
            recorded: None,
            standing: None,
            run: None,
            issued: 0,
            sent: None,
            retry: None,
        }
    }

    pub(super) fn is_in(&self, deployment: &D) -> bool {
        self.run.as_ref() == Some(deployment)
    }

    pub(super) fn run_among<'a>(&self, runs: &'a BTreeMap<D, Run>) -> Option<&'a Run> {
        runs.get(self.run.as_ref()?)
    }

    pub(super) fn disconnect(&mut self) {
        self.standing = None;
        self.sent = None;
        self.retry = None;
    }

    /// Why the host cannot take part in a new deployment, if it cannot.
    pub(super) fn refusal(&self, target: &ProposedTarget, proposal: &Proposal) -> Option<String> {
        let recorded_rules = self.recorded_version().map(|version| version.rules);

        if let Some(other) = &self.run {
            Some(format!("deployment {other} is still at work on it"))
        } else if recorded_rules != target.from {
            Some("it was deployed to after this plan was made".to_owned())
        } else if self.standing.is_none() && !proposal.catch_up {
            Some("it is offline".to_owned())
        } else {
            None
        }
    }

    /// Issues a generation that is at least `least`, and above any that the host may have seen.
    pub(super) fn next_generation(&mut self, least: u64) -> u64 {
        let reported = self
            .standing
            .as_ref()
            .map_or(0, |standing| standing.highest);
        let recorded = generation(self.recorded_version());
        let last = self.issued.max(reported).max(recorded);

        self.issued = last.saturating_add(1).max(least);
        self.issued
    }

    /// The order that the host's standing calls for. `run` is the deployment that it is in.
    pub(super) fn due_order(&self, name: &str, run: Option<&Run>) -> Option<Order> {
        let standing = self.standing.as_ref()?;

        if let Some(run) = run
            && !matches!(run.step, Step::Settling { .. })
        {
            let order = run.order(name)?;
            let has_the_rules =
                order.brings_rules() && standing.phase_of(order.version()).is_some();

            return if has_the_rules { None } else { Some(order) };
        }

        // No deployment is deciding, so bring the host to its recorded commit.
        let on_trial = match &standing.trial {
            Some((version, phase)) if !phase.has_given_up() => Some(*version),
            _ => None,
        };

        match (on_trial, self.recorded) {
            (Some(version), Some(commit)) if version == commit.version => Some(Order::Commit {
                version,
                keep_connections: commit.keep_connections,
            }),
            (Some(version), _) if version.generation >= generation(self.recorded_version()) => {
                Some(Order::Abort { version })
            }
            (_, Some(commit)) if commit.version.generation > generation(standing.confirmed) => {
                Some(Order::CatchUp {
                    version: commit.version,
                    keep_connections: commit.keep_connections,
                })
            }
            _ => None,
        }
    }

    /// Notes `order` as sent and returns true, unless it is too soon to send it again.
    pub(super) fn try_send(&mut self, order: Order, lease: Duration, now: Duration) -> bool {
        // Orders that bring rules are large, so they are repeated less often.
        let pause = if order.brings_rules() {
            lease / 2
        } else {
            lease / 6
        };

        if let Some((last, time)) = self.sent
            && last == order
            && now < time + pause
        {
            return false;
        }

        if let Order::CatchUp { version, .. } = order
            && self.has_given_up_on(version)
        {
            let earlier = self.retry.filter(|retry| retry.version == version);
            if earlier.is_some_and(|retry| now < retry.not_before) {
                return false;
            }

            let failures = earlier
                .map_or(0, |retry| retry.failures + 1)
                .min(MAX_DOUBLINGS);
            self.retry = Some(Retry {
                version,
                failures,
                not_before: now + pause * (1 << failures),
            });
        }

        self.sent = Some((order, now));
        true
    }

    fn recorded_version(&self) -> Option<Version> {
        self.recorded.map(|commit| commit.version)
    }

    fn has_given_up_on(&self, version: Version) -> bool {
        self.standing
            .as_ref()
            .and_then(|standing| standing.phase_of(version))
            .is_some_and(Phase::has_given_up)
    }
}
