//! One deployment, from its first order to its end.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ruleset::Digest;

use super::witnesses::Witnesses;
use super::{Order, Phase, Standing, Timing, Version, millis};
use crate::deploy::Progress;

/// A deployment that is to be started.
#[derive(Clone, Debug)]
pub struct Proposal {
    /// Its hosts, by id.
    pub targets: BTreeMap<String, ProposedTarget>,
    /// How long a wave must stay healthy before the next one starts.
    pub soak: Duration,
    /// Whether offline hosts get the outcome when they return. Otherwise they abort the deployment.
    pub catch_up: bool,
    /// Whether open connections that the new rules would refuse may go on.
    pub keep_connections: bool,
    /// The lowest generation to use. Pass the Unix time, so that none is used twice, even after a
    /// restore.
    pub least_generation: u64,
}

/// One host of a [`Proposal`].
#[derive(Clone, Copy, Debug)]
pub struct ProposedTarget {
    /// The rules that the plan assumed it to run.
    pub from: Option<Digest>,
    /// The rules that it gets.
    pub to: Digest,
    /// The wave in which it applies them, counted from 1.
    pub wave: usize,
}

/// How a deployment ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Each host keeps this version.
    Commit(BTreeMap<String, Version>),
    /// Every host keeps its old rules, for this reason.
    Abort(String),
}

#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) version: Version,
    pub(super) wave: usize,
    pub(super) progress: Progress,
    pub(super) reason: Option<String>,
    pub(super) last_report: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Step {
    /// Wave 0 is staging, which all hosts do together.
    Wave(usize),
    /// This wave runs the new rules, and must stay healthy for a while.
    Soak(usize),
    /// Every target runs the new rules, and the hosts behind them prove that they get through.
    Witnessing,
    /// The commit is on its way to the disk. From here on, no failure can stop it.
    Recording,
    /// The outcome is recorded, and the hosts are following it.
    Settling { committed: bool },
}

/// A deployment that is under way.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub(super) targets: BTreeMap<String, Target>,
    pub(super) step: Step,
    pub(super) keep_connections: bool,
    pub(super) lease: Duration,
    soak: Duration,
    /// The hosts of this wave that have yet to apply.
    queued: VecDeque<String>,
    /// How many more hosts may apply now.
    free_slots: usize,
    /// The hosts that this step waits for.
    awaited: BTreeSet<String>,
    deadline: Duration,
    /// The first failure, until it has been turned into an abort.
    pub(super) failure: Option<String>,
    pub(super) witnesses: Witnesses,
}

impl Run {
    pub(super) fn new(
        targets: BTreeMap<String, Target>,
        proposal: &Proposal,
        now: Duration,
        timing: &Timing,
    ) -> Self {
        let Proposal {
            soak,
            keep_connections,
            ..
        } = *proposal;

        let mut run = Self {
            lease: timing.lease_for(targets.len()),
            targets,
            step: Step::Wave(0),
            keep_connections,
            soak,
            queued: VecDeque::new(),
            free_slots: timing.at_once,
            awaited: BTreeSet::new(),
            deadline: now + timing.step,
            failure: None,
            witnesses: Witnesses::default(),
        };

        run.wait_for(|target| target.progress == Progress::Waiting);
        run
    }

    pub(super) fn is_undecided(&self) -> bool {
        matches!(self.step, Step::Wave(_) | Step::Soak(_) | Step::Witnessing)
    }

    /// What to tell a host until the outcome is recorded.
    pub(super) fn order(&self, host: &str) -> Option<Order> {
        let Target {
            version, progress, ..
        } = *self.targets.get(host)?;
        match progress {
            Progress::Waiting => Some(Order::Stage { version }),
            Progress::Applying | Progress::Proved => Some(Order::Apply {
                version,
                lease_ms: millis(self.lease),
            }),
            _ => None,
        }
    }

    /// Takes a host's standing. Returns whether its progress changed, or the wait for it ended.
    pub(super) fn on_report(&mut self, host: &str, standing: &Standing, now: Duration) -> bool {
        let Some(target) = self.targets.get_mut(host) else {
            return false;
        };

        target.last_report = now;
        let phase = standing.phase_of(target.version);
        let progress = match (&self.step, target.progress, phase) {
            (Step::Settling { committed: true }, ..)
                if standing.confirmed == Some(target.version) =>
            {
                Progress::Committed
            }
            (Step::Settling { committed: true }, _, Some(Phase::Failed(why))) => {
                target.reason = Some(why.clone());
                Progress::CatchingUp
            }
            (Step::Settling { committed: false }, progress, None | Some(Phase::Failed(_))) => {
                if progress == Progress::Failed {
                    progress
                } else {
                    Progress::Unchanged
                }
            }
            (Step::Settling { .. } | Step::Recording, ..) | (_, Progress::CatchingUp, _) => {
                return false;
            }
            (_, _, Some(Phase::Failed(why) | Phase::Reverting(why))) => {
                return self.fail(host, why);
            }
            (_, Progress::Waiting, None) if standing.highest >= target.version.generation => {
                return self.fail(host, "it has seen a later deployment, and refuses this one");
            }
            (_, Progress::Waiting, Some(Phase::Staged)) => Progress::Staged,
            (_, Progress::Applying, Some(Phase::Proved)) => {
                self.free_slots += 1;
                Progress::Proved
            }
            _ => return false,
        };

        let was_awaited = self.awaited.remove(host);
        let has_changed = target.progress != progress;
        target.progress = progress;

        has_changed || was_awaited
    }

    /// Marks a host as failed, which aborts an undecided deployment unless the host is only to
    /// catch up. Returns whether anything changed.
    pub(super) fn fail(&mut self, host: &str, why: &str) -> bool {
        let undecided = self.is_undecided();

        let Some(target) = self.targets.get_mut(host) else {
            return false;
        };

        if undecided && target.progress != Progress::CatchingUp {
            target.progress = Progress::Failed;
            self.failure.get_or_insert_with(|| format!("{host}: {why}"));
        } else if !self.awaited.contains(host) {
            return false;
        }

        self.awaited.remove(host);
        target.reason.get_or_insert_with(|| why.to_owned());
        true
    }

    /// Fails the hosts whose time is up.
    pub(super) fn check_deadlines(&mut self, now: Duration) {
        if !self.is_undecided() {
            return;
        }

        let is_late = |(host, target): &(&String, &Target)| match target.progress {
            // It answers each renewal of its lease, so by now it has reverted.
            Progress::Proved => now >= target.last_report + self.lease,
            // It waits for a slot, which is another host's fault.
            Progress::Staged => false,
            _ => now >= self.deadline && self.awaited.contains(*host),
        };

        let late: Vec<String> = self
            .targets
            .iter()
            .filter(is_late)
            .map(|(host, _)| host.clone())
            .collect();

        for host in late {
            self.fail(&host, "it did not answer in time");
        }

        if self.failure.is_none() {
            self.failure = self.witnesses.overdue(now);
        }
    }

    /// Moves to the next step if this one is done, and returns whether it did.
    pub(super) fn advance(&mut self, now: Duration, timing: &Timing) -> bool {
        if self.step == Step::Witnessing && self.witnesses.is_empty() {
            self.step = Step::Recording;
            return true;
        }

        let (Step::Wave(done) | Step::Soak(done)) = self.step else {
            return false;
        };

        if !self.awaited.is_empty() || (self.step == Step::Soak(done) && now < self.deadline) {
            return false;
        }

        let staged = self
            .targets
            .values()
            .filter(|target| target.progress == Progress::Staged);

        let next = staged.map(|target| target.wave).min();

        // The last wave soaks only if it is the only one.
        let soaks =
            done > 0 && (next.is_some() || self.targets.values().all(|target| target.wave == done));
        if self.step == Step::Wave(done) && soaks && !self.soak.is_zero() {
            self.step = Step::Soak(done);
            self.deadline = now + self.soak;
        } else if let Some(wave) = next {
            self.step = Step::Wave(wave);
            self.deadline = now + timing.step;
            self.wait_for(|target| target.wave == wave && target.progress == Progress::Staged);
            self.queued = self.awaited.iter().cloned().collect();
            while self.start_next_host().is_some() {}
        } else if self.witnesses.is_empty() {
            self.step = Step::Recording;
        } else {
            self.step = Step::Witnessing;
        }

        true
    }

    /// Lets the wave's next host apply, if a slot is free.
    pub(super) fn start_next_host(&mut self) -> Option<String> {
        if self.free_slots == 0 || !self.is_undecided() {
            return None;
        }

        let host = self.queued.pop_front()?;
        self.targets.get_mut(&host)?.progress = Progress::Applying;
        self.free_slots -= 1;
        Some(host)
    }

    /// Takes the outcome, and starts to wait until the hosts that are `online` have followed it.
    pub(super) fn settle(&mut self, committed: bool, now: Duration, online: impl Fn(&str) -> bool) {
        self.step = Step::Settling { committed };
        self.deadline = now + self.lease;
        self.wait_for(|target| {
            !matches!(target.progress, Progress::CatchingUp | Progress::Waiting)
        });
        self.awaited.retain(|host| online(host));
    }

    /// Ends the deployment once no host is left to wait for. Returns whether it did.
    pub(super) fn finish(&mut self, now: Duration) -> bool {
        let Step::Settling { committed } = self.step else {
            return false;
        };

        if !self.awaited.is_empty() && now < self.deadline {
            return false;
        }

        for target in self.targets.values_mut() {
            target.progress = match target.progress {
                Progress::Applying | Progress::Proved => Progress::CatchingUp,
                Progress::Waiting | Progress::Staged | Progress::CatchingUp if !committed => {
                    Progress::Unchanged
                }
                progress => progress,
            };
        }

        true
    }

    pub(super) fn versions(&self) -> BTreeMap<String, Version> {
        self.targets
            .iter()
            .map(|(host, target)| (host.clone(), target.version))
            .collect()
    }

    fn wait_for(&mut self, wanted: impl Fn(&Target) -> bool) {
        let targets = self.targets.iter().filter(|(_, target)| wanted(target));
        self.awaited = targets.map(|(host, _)| host.clone()).collect();
    }
}
