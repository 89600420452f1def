//! The agent's side of the deployment protocol.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::timing::MAX_LEASE;
use super::{Order, Phase, Standing, Version, generation};

/// The lease of a catch-up, for which the SMC sends none.
const CATCH_UP_LEASE: Duration = Duration::from_secs(120);
const PROOFS_PER_LEASE: u32 = 15;
/// The least time between proofs, and how soon a failed revert or save is retried.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const SUSPENDED: &str = "it is suspended; run `firewall-agent resume` on it";

/// The part of a [`Host`]'s state that is kept on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// The last rules that it committed.
    pub confirmed: Option<Version>,
    /// The highest generation that it has been sent.
    pub highest: u64,
    /// Rules that the kernel may hold and that are not confirmed. No clock can be trusted across a
    /// restart, so their deadline counts as passed.
    pub trying: Option<Version>,
}

/// What the host must do next. Its result goes to [`Host::done`], before anything else is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Store these rules, and ask the kernel whether it would take them.
    Check(Version),
    /// Write this state to disk.
    Save(Ledger),
    /// Load these rules into the kernel. With none, remove the table.
    Load(Option<Version>),
    /// Start the proof and the health checks, whose result goes to [`Host::proved`].
    Prove(Version),
    /// The outcome is a commit: deal with the connections that its rules would refuse.
    Settle {
        /// Whether those connections may go on.
        keep_connections: bool,
    },
}

/// The agent's state machine.
///
/// Give it each order with [`Host::obey`]. Then carry out the actions from [`Host::next`] until
/// there are none, and report [`Host::standing`] to the SMC.
#[derive(Clone, Debug)]
pub struct Host {
    saved: Ledger,
    highest: u64,
    /// What the kernel holds, or `None` if that is not known.
    loaded: Option<Option<Version>>,
    trial: Option<Trial>,
    retry_at: Duration,
    suspended: bool,
}

/// Rules that are not confirmed yet, from their staging to their outcome.
#[derive(Clone, Debug)]
struct Trial {
    version: Version,
    step: Step,
    lease: Duration,
    deadline: Duration,
    /// None while a proof is under way.
    prove_at: Option<Duration>,
    /// Set once the outcome is known to be a commit.
    commit: Option<Commit>,
    settled: bool,
}

#[derive(Clone, Copy, Debug)]
struct Commit {
    keep_connections: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Checking,
    Staged,
    Loading,
    Proving,
    Proved,
    Failed(String),
}

impl Trial {
    fn new(version: Version, step: Step) -> Self {
        Self {
            version,
            step,
            lease: CATCH_UP_LEASE,
            deadline: Duration::MAX,
            prove_at: Some(Duration::ZERO),
            commit: None,
            settled: false,
        }
    }

    fn is_running(&self) -> bool {
        matches!(self.step, Step::Loading | Step::Proving | Step::Proved)
    }

    fn has_failed(&self) -> bool {
        matches!(self.step, Step::Failed(_))
    }

    fn is_committing(&self) -> bool {
        self.step == Step::Proved && self.commit.is_some()
    }
}

impl Host {
    /// The reason of a trial that ended through no fault of this host.
    pub const ABORTED: &str = "the deployment was aborted";

    /// The state after a start. A host that never had rules leaves the kernel alone.
    pub fn new(saved: Ledger) -> Self {
        let untouched = saved.confirmed.is_none() && saved.trying.is_none();
        let interrupted = Step::Failed("the agent restarted before the outcome came".into());
        Self {
            saved,
            highest: saved.highest,
            loaded: untouched.then_some(None),
            trial: saved.trying.map(|version| Trial::new(version, interrupted)),
            retry_at: Duration::ZERO,
            suspended: false,
        }
    }

    /// The state to report to the SMC.
    pub fn standing(&self) -> Standing {
        let phase = |trial: &Trial| match &trial.step {
            Step::Checking => Phase::Checking,
            Step::Staged => Phase::Staged,
            Step::Loading | Step::Proving => Phase::Applying,
            Step::Proved if trial.is_committing() => Phase::Committing,
            Step::Proved => Phase::Proved,
            Step::Failed(why) if self.saved.trying.is_some() && !self.is_loaded() => {
                Phase::Reverting(why.clone())
            }
            Step::Failed(why) => Phase::Failed(why.clone()),
        };

        let trial = self
            .trial
            .as_ref()
            .map(|trial| (trial.version, phase(trial)));

        Standing {
            confirmed: self.saved.confirmed,
            highest: self.highest,
            trial,
        }
    }

    /// The rules that the kernel should hold now.
    pub fn wanted(&self) -> Option<Version> {
        match self.running_trial() {
            Some(trial) => Some(trial.version),
            None => self.saved.confirmed,
        }
    }

    /// Whether the kernel is known to hold the [wanted](Host::wanted) rules.
    pub fn is_loaded(&self) -> bool {
        self.loaded == Some(self.wanted())
    }

    /// Takes an order from the SMC. One that is late or repeated does no harm.
    pub fn obey(&mut self, order: Order, now: Duration) {
        let version = order.version();
        let trial = self
            .trial
            .as_mut()
            .filter(|trial| trial.version == version && !trial.has_failed());

        match (order, trial) {
            (Order::Stage { .. }, None) if version.generation > self.highest => {
                self.begin(version, None)
            }
            (Order::Apply { lease_ms, .. }, Some(trial)) if trial.step != Step::Checking => {
                trial.lease = Duration::from_millis(lease_ms).min(MAX_LEASE);
                trial.deadline = now + trial.lease;
                if trial.step == Step::Staged {
                    trial.step = Step::Loading;
                }
            }
            (
                Order::Commit {
                    keep_connections, ..
                }
                | Order::CatchUp {
                    keep_connections, ..
                },
                Some(trial),
            ) => {
                trial.commit = Some(Commit { keep_connections });
                if trial.step == Step::Staged {
                    trial.step = Step::Loading;
                }
            }
            (
                Order::CatchUp {
                    keep_connections, ..
                },
                None,
            ) => {
                let live = self.trial.as_ref().filter(|trial| !trial.has_failed());
                let newest = generation(self.saved.confirmed)
                    .max(generation(live.map(|trial| trial.version)));
                if version.generation > newest {
                    self.begin(version, Some(Commit { keep_connections }));
                }
            }
            (Order::Abort { .. }, Some(trial)) if trial.commit.is_none() => {
                self.give_up(Self::ABORTED);
            }
            // So that the same deployment's Stage is refused, should it come late.
            (Order::Abort { .. }, _) => self.highest = self.highest.max(version.generation),
            _ => {}
        }
    }

    /// What to do next, if anything.
    pub fn next(&mut self, now: Duration) -> Option<Action> {
        if let Some(trial) = self.running_trial()
            && now >= trial.deadline
        {
            self.give_up("no outcome came before the revert deadline");
        }

        if self.suspended || now < self.retry_at {
            return None;
        }

        let running = self.running_trial();
        let ledger = Ledger {
            highest: self.highest,
            trying: running.map(|trial| trial.version),
            ..self.saved
        };

        // Rules go on trial only once that is on disk, whereas a revert must not wait for the disk.
        if running.is_some() && ledger.trying != self.saved.trying {
            return Some(Action::Save(ledger));
        }

        if !self.is_loaded() || running.is_some_and(|trial| trial.step == Step::Loading) {
            return Some(Action::Load(self.wanted()));
        }

        match &self.trial {
            Some(trial) if trial.step == Step::Checking => Some(Action::Check(trial.version)),
            // Before the commit is on disk, so that a crash leads to a catch-up and not past this.
            Some(trial) if trial.is_committing() && !trial.settled => Some(Action::Settle {
                keep_connections: trial.commit.is_some_and(|commit| commit.keep_connections),
            }),
            Some(trial) if trial.is_committing() => Some(Action::Save(Ledger {
                confirmed: Some(trial.version),
                trying: None,
                ..ledger
            })),
            Some(trial) if trial.is_running() => match trial.prove_at {
                Some(time) if time <= now => Some(Action::Prove(trial.version)),
                _ => None,
            },
            _ if self.saved.trying.is_some() => Some(Action::Save(ledger)),
            _ => None,
        }
    }

    /// When [`Host::next`] may have something new to do, though nothing has happened.
    pub fn wake_at(&self, now: Duration) -> Option<Duration> {
        let running = self.running_trial().into_iter();
        let times = running
            .flat_map(|trial| [trial.prove_at, Some(trial.deadline)])
            .flatten();

        times
            .chain([self.retry_at])
            .filter(|&time| time > now && time < Duration::MAX)
            .min()
    }

    /// Takes the result of an action from [`Host::next`].
    pub fn done(&mut self, action: Action, result: Result<(), String>, now: Duration) {
        match (action, result) {
            (Action::Settle { .. }, _) => {
                if let Some(trial) = &mut self.trial {
                    trial.settled = true;
                }
            }
            (Action::Save(ledger), Ok(())) => {
                if ledger.confirmed != self.saved.confirmed {
                    self.trial = None;
                }
                self.saved = ledger;
            }
            (Action::Load(version), Ok(())) => {
                self.loaded = Some(version);

                if let Some(trial) = &mut self.trial
                    && trial.step == Step::Loading
                {
                    trial.step = Step::Proving;
                    trial.deadline = now + trial.lease;
                }
            }
            (Action::Check(_), Ok(())) => {
                if let Some(trial) = &mut self.trial {
                    trial.step = if trial.commit.is_some() {
                        Step::Loading
                    } else {
                        Step::Staged
                    };
                }
            }
            (Action::Prove(_), Ok(())) => {
                if let Some(trial) = &mut self.trial {
                    trial.prove_at = None;
                }
            }
            (_, Err(why)) => {
                if let Action::Load(_) = action {
                    self.loaded = None;
                }

                let ends_trial = matches!(action, Action::Check(_))
                    || self
                        .trial
                        .as_ref()
                        .is_some_and(|trial| trial.is_running() && !trial.is_committing());

                if ends_trial {
                    self.give_up(&why)
                } else {
                    self.retry_at = now + RETRY_INTERVAL
                }
            }
        }
    }

    /// Takes the result of the proof and the health checks that [`Action::Prove`] started.
    pub fn proved(&mut self, version: Version, result: Result<(), String>, now: Duration) {
        let awaited = |trial: &&mut Trial| {
            trial.version == version && trial.is_running() && trial.prove_at.is_none()
        };
        match (self.trial.as_mut().filter(awaited), result) {
            (Some(trial), Ok(())) => {
                let pause = RETRY_INTERVAL.max(trial.lease / PROOFS_PER_LEASE);
                trial.step = Step::Proved;
                trial.prove_at = Some(now + pause);
            }
            (Some(_), Err(why)) => self.give_up(&why),
            (None, _) => {}
        }
    }

    /// Has the rules loaded again, because they were tampered with or their local part changed.
    pub fn reload(&mut self) {
        if self.wanted().is_some() {
            self.loaded = None;
        }
    }

    /// Suspends or resumes the host. While suspended, it changes nothing and refuses every
    /// deployment.
    pub fn set_suspended(&mut self, suspended: bool) {
        self.suspended = suspended;

        // Forget a refusal, so that the SMC does not wait out its pause after a failure.
        if !suspended {
            self.trial
                .take_if(|trial| trial.step == Step::Failed(SUSPENDED.into()));
        }

        self.reload();
    }

    /// Ends the trial, unless its rules are the recorded outcome and are proved.
    pub fn give_up(&mut self, why: &str) {
        if let Some(trial) = &mut self.trial
            && !trial.has_failed()
            && !trial.is_committing()
        {
            trial.step = Step::Failed(why.to_owned());
            self.retry_at = Duration::ZERO;
        }
    }

    /// The trial whose rules the kernel holds, or is about to.
    fn running_trial(&self) -> Option<&Trial> {
        self.trial.as_ref().filter(|trial| trial.is_running())
    }

    fn begin(&mut self, version: Version, commit: Option<Commit>) {
        self.highest = self.highest.max(version.generation);
        self.retry_at = Duration::ZERO;

        let step = if self.suspended {
            Step::Failed(SUSPENDED.into())
        } else {
            Step::Checking
        };

        self.trial = Some(Trial {
            commit,
            ..Trial::new(version, step)
        });
    }
}
