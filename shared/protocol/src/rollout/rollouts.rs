//! The SMC's side: the deployments under way, and every host's way to its recorded outcome.
//!
//! Only a commit must be stored before hosts hear of it. A deployment that has no recorded commit
//! is aborted, so a rollouts that restarts needs nothing but each host's last commit.

use std::collections::BTreeMap;
use std::time::Duration;

use super::run::{Run, Step, Target};
use super::{Order, Outcome, Phase, Proposal, Standing, Timing, Version, generation};
use crate::deploy::Progress;

/// Of the pause between tries at a catch-up.
const MAX_DOUBLINGS: u32 = 6;

/// What the rollouts needs done. `D` names a deployment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command<D> {
    /// Write to the host's `settingsC`, on behalf of the admin who deployed that version.
    Send(String, Order),
    /// Ask a witness of the deployment for the proof with this serial number. Its answer goes to
    /// [`Rollouts::witnessed`].
    RequestProof(D, String, u64),
    /// Store the outcome. For a commit, say how that went to [`Rollouts::recorded`].
    Record(D, Outcome),
    /// [`Rollouts::progress`] has news.
    Progressed(D),
    /// The deployment is over, with this progress and reason for each host.
    Finished(D, BTreeMap<String, (Progress, Option<String>)>),
}

#[derive(Clone, Debug)]
pub struct Rollouts<D> {
    timing: Timing,
    hosts: BTreeMap<String, ManagedHost<D>>,
    runs: BTreeMap<D, Run>,
    commands: Vec<Command<D>>,
    /// The serial number of the last request to witnesses.
    proof_serial: u64,
}

#[derive(Clone, Debug)]
struct ManagedHost<D> {
    /// Its last commit, and whether that one keeps connections.
    recorded: Option<(Version, bool)>,
    issued: u64,
    /// None while it is offline.
    standing: Option<Standing>,
    run: Option<D>,
    sent: Option<(Order, Duration)>,
    retry: Option<Retry>,
}

/// A catch-up that has failed. Each try puts the host on rules that may harm it, so they get rarer.
#[derive(Clone, Copy, Debug)]
struct Retry {
    version: Version,
    failures: u32,
    not_before: Duration,
}

impl<D: PartialEq> ManagedHost<D> {
    fn is_in(&self, deployment: &D) -> bool {
        self.run.as_ref() == Some(deployment)
    }
}

impl<D: Clone + Ord + std::fmt::Display> Rollouts<D> {
    pub fn new(timing: Timing) -> Self {
        Self {
            timing,
            hosts: BTreeMap::new(),
            runs: BTreeMap::new(),
            commands: Vec::new(),
            proof_serial: 0,
        }
    }

    /// Brings back a host's last commit after a start.
    pub fn recall(&mut self, host: &str, version: Version, keep_connections: bool) {
        self.host(host).recorded = Some((version, keep_connections));
    }

    /// The host is no longer managed.
    pub fn forget(&mut self, host: &str, now: Duration) {
        self.fail_host(host, "it was removed", now);
        self.hosts.remove(host);
        self.runs
            .values_mut()
            .for_each(|run| run.witnesses.forget(host));
    }

    pub fn commands(&mut self) -> Vec<Command<D>> {
        std::mem::take(&mut self.commands)
    }

    pub fn progress(&self, deployment: &D) -> BTreeMap<String, (Progress, Option<String>)> {
        let targets = self
            .runs
            .get(deployment)
            .into_iter()
            .flat_map(|run| &run.targets);

        targets
            .map(|(host, target)| (host.clone(), (target.progress, target.reason.clone())))
            .collect()
    }

    pub fn start(&mut self, deployment: D, proposal: &Proposal, now: Duration) {
        // So that no answer to an earlier rollouts counts.
        self.proof_serial = self.proof_serial.max(proposal.least_generation);
        let mut targets = BTreeMap::new();
        let mut refusals = Vec::new();
        for (name, proposed) in &proposal.targets {
            let host = self.host(name);
            let recorded = host.recorded.map(|(version, _)| version);
            let highest = host
                .standing
                .as_ref()
                .map_or(0, |standing| standing.highest);

            let last = highest.max(host.issued).max(generation(recorded));
            host.issued = last.saturating_add(1).max(proposal.least_generation);

            let refusal = match &host.run {
                Some(other) => Some(format!("deployment {other} is still at work on it")),
                None if recorded.map(|version| version.rules) != proposed.from => {
                    Some("it was deployed to after this plan was made".to_owned())
                }
                None if host.standing.is_none() && !proposal.catch_up => {
                    Some("it is offline".to_owned())
                }
                None => None,
            };

            refusals.extend(refusal.map(|why| (name, why)));
            host.run.get_or_insert_with(|| deployment.clone());

            let version = Version {
                generation: host.issued,
                rules: proposed.to,
            };

            let waits = host.standing.is_some() || !proposal.catch_up;
            let progress = if waits {
                Progress::Waiting
            } else {
                Progress::CatchingUp
            };

            targets.insert(
                name.clone(),
                Target {
                    version,
                    wave: proposed.wave,
                    progress,
                    reason: None,
                    last_report: now,
                },
            );
        }

        let mut run = Run::new(targets, proposal, now, &self.timing);
        for (host, why) in refusals {
            run.fail(host, &why);
        }

        self.runs.insert(deployment.clone(), run);
        self.drive(&deployment, now);
        self.send_due_orders(&deployment, now);
    }

    pub fn cancel(&mut self, deployment: &D, why: &str, now: Duration) {
        if let Some(run) = self
            .runs
            .get_mut(deployment)
            .filter(|run| run.is_undecided())
        {
            run.failure = Some(why.to_owned());
            self.drive(deployment, now);
        }
    }

    pub fn hear(&mut self, host: &str, standing: Standing, now: Duration) {
        self.host(host).standing = Some(standing.clone());
        self.update_run(host, now, |run| run.on_report(host, &standing, now));
        self.send_due_order(host, now);
    }

    pub fn offline(&mut self, host: &str, now: Duration) {
        let known = self.host(host);
        known.standing = None;
        known.sent = None;
        known.retry = None;
        self.fail_host(host, "its connection was lost", now);
    }

    /// An order could not be delivered, or the host's policy denied it.
    pub fn undelivered(&mut self, host: &str, order: Order, why: &str, now: Duration) {
        self.refuse(host, order.version(), why, now);
    }

    /// The host must not get this version, which ends its deployment unless that is decided.
    pub fn refuse(&mut self, host: &str, version: Version, why: &str, now: Duration) {
        self.update_run(host, now, |run| {
            run.targets
                .get(host)
                .is_some_and(|target| target.version == version)
                && run.fail(host, why)
        });
    }

    /// The version that a host is to stage, until it has done so.
    pub fn staging(&self, host: &str) -> Option<Version> {
        let run = self.runs.get(self.hosts.get(host)?.run.as_ref()?)?;

        run.order(host)
            .filter(|order| run.is_undecided() && order.brings_rules())
            .map(Order::version)
    }

    /// These hosts reach the SMC through `gateway`, which is staging. Each comes with the reason to
    /// give if it cannot under the new rules.
    pub fn add_witnesses(&mut self, gateway: &str, witnesses: Vec<(String, String)>) {
        let deployment = self.hosts.get(gateway).and_then(|host| host.run.as_ref());
        let Some(run) = deployment.and_then(|deployment| self.runs.get_mut(deployment)) else {
            return;
        };

        for (host, reason) in witnesses {
            run.witnesses.add(host, reason);
        }
    }

    /// A witness has answered the request with this serial number.
    pub fn witnessed(&mut self, host: &str, serial: u64, reached: bool, now: Duration) {
        let waiting = self
            .runs
            .iter()
            .filter(|(_, run)| run.step == Step::Witnessing);

        for deployment in waiting.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            if let Some(run) = self.runs.get_mut(&deployment) {
                run.failure = run.witnesses.on_proof(host, serial, reached);
            }
            self.drive(&deployment, now);
        }
    }

    /// The result of storing a commit. An error must mean that it is not stored.
    pub fn recorded(&mut self, deployment: &D, result: Result<(), String>, now: Duration) {
        let Some(run) = self
            .runs
            .get(deployment)
            .filter(|run| run.step == Step::Recording)
        else {
            return;
        };

        match result {
            Ok(()) => {
                for (host, target) in &run.targets {
                    if let Some(known) = self
                        .hosts
                        .get_mut(host)
                        .filter(|known| known.is_in(deployment))
                    {
                        known.recorded = Some((target.version, run.keep_connections));
                    }
                }

                self.settle(deployment, true, now);
            }
            Err(why) => self.abort(
                deployment,
                format!("the outcome could not be stored: {why}"),
                now,
            ),
        }

        self.drive(deployment, now);
    }

    /// Call it a few times a second while a deployment runs, and now and then otherwise.
    pub fn tick(&mut self, now: Duration) {
        for deployment in self.runs.keys().cloned().collect::<Vec<_>>() {
            if let Some(run) = self.runs.get_mut(&deployment) {
                run.check_deadlines(now);
            }
            self.drive(&deployment, now);
        }

        let unsettled = self
            .hosts
            .iter()
            .filter(|(name, host)| self.due(name, host).is_some());

        for host in unsettled.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.send_due_order(&host, now);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn is_deploying(&self, host: &str) -> bool {
        self.hosts.get(host).is_some_and(|host| host.run.is_some())
    }

    fn host(&mut self, host: &str) -> &mut ManagedHost<D> {
        let new = || ManagedHost {
            recorded: None,
            issued: 0,
            standing: None,
            run: None,
            sent: None,
            retry: None,
        };

        self.hosts.entry(host.to_owned()).or_insert_with(new)
    }

    fn fail_host(&mut self, host: &str, why: &str, now: Duration) {
        self.update_run(host, now, |run| run.fail(host, why));
    }

    fn update_run(&mut self, host: &str, now: Duration, update: impl FnOnce(&mut Run) -> bool) {
        let Some(deployment) = self.hosts.get(host).and_then(|host| host.run.clone()) else {
            return;
        };

        if self.runs.get_mut(&deployment).is_some_and(update) {
            self.commands.push(Command::Progressed(deployment.clone()));
            self.drive(&deployment, now);
            while let Some(next) = self
                .runs
                .get_mut(&deployment)
                .and_then(Run::start_next_host)
            {
                self.send_due_order(&next, now);
            }
        }
    }

    /// Takes a deployment as far as it can go.
    fn drive(&mut self, deployment: &D, now: Duration) {
        while let Some(run) = self.runs.get_mut(deployment) {
            if let Some(why) = run.failure.take() {
                self.abort(deployment, why, now);
            } else if run.advance(now, &self.timing) {
                if run.step == Step::Witnessing {
                    self.proof_serial += 1;
                    run.witnesses.serial = self.proof_serial;
                }

                self.commands.push(match run.step {
                    Step::Recording => {
                        // A host that was removed meanwhile may have left its id to another.
                        let mut versions = run.versions();
                        versions.retain(|host, _| {
                            self.hosts
                                .get(host)
                                .is_some_and(|known| known.is_in(deployment))
                        });

                        Command::Record(deployment.clone(), Outcome::Commit(versions))
                    }
                    _ => Command::Progressed(deployment.clone()),
                });

                self.send_due_orders(deployment, now);
            } else if run.finish(now) {
                for host in run.targets.keys() {
                    self.hosts
                        .get_mut(host)
                        .and_then(|host| host.run.take_if(|own| own == deployment));
                }

                self.commands.push(Command::Finished(
                    deployment.clone(),
                    self.progress(deployment),
                ));
                self.runs.remove(deployment);
            } else {
                if run.step == Step::Witnessing {
                    let serial = run.witnesses.serial;
                    let due = run.witnesses.due(self.timing.at_once, now);
                    let request = |host| Command::RequestProof(deployment.clone(), host, serial);
                    self.commands.extend(due.into_iter().map(request));
                }
                return;
            }
        }
    }

    fn abort(&mut self, deployment: &D, why: String, now: Duration) {
        self.commands
            .push(Command::Record(deployment.clone(), Outcome::Abort(why)));
        self.settle(deployment, false, now);
    }

    fn settle(&mut self, deployment: &D, committed: bool, now: Duration) {
        let Some(run) = self.runs.get_mut(deployment) else {
            return;
        };

        let standing = |host: &str| {
            let known = self
                .hosts
                .get(host)
                .filter(|known| known.is_in(deployment))?;
            known.standing.as_ref()
        };
        run.settle(committed, now, |host| standing(host).is_some());

        // Those that have already given up have nothing more to say.
        for (host, standing) in run
            .versions()
            .keys()
            .filter_map(|host| Some((host, standing(host)?)))
        {
            run.on_report(host, standing, now);
        }

        self.commands.push(Command::Progressed(deployment.clone()));
        self.send_due_orders(deployment, now);
    }

    fn send_due_orders(&mut self, deployment: &D, now: Duration) {
        let hosts = self
            .runs
            .get(deployment)
            .map(Run::versions)
            .unwrap_or_default();
        hosts.keys().for_each(|host| self.send_due_order(host, now));
    }

    fn send_due_order(&mut self, name: &str, now: Duration) {
        let Some(order) = self.hosts.get(name).and_then(|host| self.due(name, host)) else {
            return;
        };

        // Orders that bring rules are large.
        let run = self
            .hosts
            .get(name)
            .and_then(|host| self.runs.get(host.run.as_ref()?));

        let lease = run.map_or(self.timing.lease, |run| run.lease);
        let pause = if order.brings_rules() {
            lease / 2
        } else {
            lease / 6
        };

        let host = self.host(name);
        if host
            .sent
            .is_some_and(|(last, time)| last == order && now < time + pause)
        {
            return;
        }

        let version = order.version();
        let phase = host
            .standing
            .as_ref()
            .and_then(|standing| standing.phase_of(version));

        if let (Order::CatchUp { .. }, Some(Phase::Failed(_) | Phase::Reverting(_))) =
            (order, phase)
        {
            let earlier = host.retry.filter(|retry| retry.version == version);
            if earlier.is_some_and(|retry| now < retry.not_before) {
                return;
            }

            let failures = earlier
                .map_or(0, |retry| retry.failures + 1)
                .min(MAX_DOUBLINGS);
            host.retry = Some(Retry {
                version,
                failures,
                not_before: now + pause * (1 << failures),
            });
        }

        host.sent = Some((order, now));
        self.commands.push(Command::Send(name.to_owned(), order));
    }

    /// The order that a host's standing calls for.
    fn due(&self, name: &str, host: &ManagedHost<D>) -> Option<Order> {
        let standing = host.standing.as_ref()?;
        let run = host
            .run
            .as_ref()
            .and_then(|deployment| self.runs.get(deployment));

        if let Some(run) = run.filter(|run| !matches!(run.step, Step::Settling { .. })) {
            let order = run.order(name)?;
            let has_the_rules =
                order.brings_rules() && standing.phase_of(order.version()).is_some();
            return (!has_the_rules).then_some(order);
        }

        let live = standing
            .trial
            .as_ref()
            .filter(|(_, phase)| !matches!(phase, Phase::Failed(_) | Phase::Reverting(_)));

        match (live, host.recorded) {
            (Some((tried, _)), Some((version, keep_connections))) if *tried == version => {
                Some(Order::Commit {
                    version,
                    keep_connections,
                })
            }
            (Some((version, _)), recorded)
                if version.generation >= generation(recorded.map(|(version, _)| version)) =>
            {
                Some(Order::Abort { version: *version })
            }
            (_, Some((version, keep_connections)))
                if version.generation > generation(standing.confirmed) =>
            {
                Some(Order::CatchUp {
                    version,
                    keep_connections,
                })
            }
            _ => None,
        }
    }
}
