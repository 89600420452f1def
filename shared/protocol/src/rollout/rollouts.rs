//! The SMC's side of the deployment protocol.
//!
//! Only a commit must be stored before hosts are told. A deployment that has no recorded commit
//! is aborted, so after a restart the SMC needs nothing but each host's last commit.

use std::collections::BTreeMap;
use std::time::Duration;

use super::managed_host::{Commit, ManagedHost};
use super::run::{Run, Step, Target};
use super::{Order, Outcome, Proposal, Standing, Timing, Version};
use crate::deploy::Progress;

/// What the caller of [`Rollouts`] must do. `D` names a deployment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command<D> {
    /// Write this order to the host's `settingsC`, on behalf of the admin who deployed that
    /// version.
    Send(String, Order),
    /// Ask a witness of the deployment for the proof with this serial number. Its answer goes to
    /// [`Rollouts::witnessed`].
    RequestProof(D, String, u64),
    /// Store the outcome. For a commit, give the result to [`Rollouts::recorded`].
    Record(D, Outcome),
    /// [`Rollouts::progress`] has changed for this deployment.
    Progressed(D),
    /// The deployment is over, with this progress and reason for each host.
    Finished(D, BTreeMap<String, (Progress, Option<String>)>),
}

/// The SMC's state machine: it runs deployments, and brings each host to its recorded commit.
///
/// Tell it what happens, and after each call carry out its [`commands`](Rollouts::commands). `D`
/// names a deployment.
#[derive(Clone, Debug)]
pub struct Rollouts<D> {
    timing: Timing,
    hosts: BTreeMap<String, ManagedHost<D>>,
    runs: BTreeMap<D, Run>,
    commands: Vec<Command<D>>,
    /// The serial number of the last request to witnesses.
    proof_serial: u64,
}

impl<D: Clone + Ord + std::fmt::Display> Rollouts<D> {
    /// A state machine that knows no host yet.
    pub fn new(timing: Timing) -> Self {
        Self {
            timing,
            hosts: BTreeMap::new(),
            runs: BTreeMap::new(),
            commands: Vec::new(),
            proof_serial: 0,
        }
    }

    /// Restores a host's last commit after a start.
    pub fn restore_commit(&mut self, host: &str, version: Version, keep_connections: bool) {
        self.host(host).recorded = Some(Commit {
            version,
            keep_connections,
        });
    }

    /// Removes a host that is no longer managed. That aborts an undecided deployment in which it
    /// takes part.
    pub fn forget(&mut self, host: &str, now: Duration) {
        self.fail_host(host, "it was removed", now);
        self.hosts.remove(host);

        for run in self.runs.values_mut() {
            run.witnesses.forget(host);
        }
    }

    /// Takes the commands that have built up, in order.
    pub fn commands(&mut self) -> Vec<Command<D>> {
        std::mem::take(&mut self.commands)
    }

    /// Each target's progress in a running deployment, with the reason if it failed.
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

    /// Starts a deployment. It aborts at once if a target is busy, offline or not as planned.
    ///
    /// With [`Proposal::catch_up`], a target that is offline now takes no part, and nothing that
    /// happens to it aborts the deployment.
    pub fn start(&mut self, deployment: D, proposal: &Proposal, now: Duration) {
        // So that no answer to a request from before a restart counts.
        self.proof_serial = self.proof_serial.max(proposal.least_generation);

        let mut targets = BTreeMap::new();
        let mut refusals = Vec::new();
        for (name, proposed) in &proposal.targets {
            let host = self.host(name);
            if let Some(why) = host.refusal(proposed, proposal) {
                refusals.push((name, why));
            }
            host.run.get_or_insert_with(|| deployment.clone());

            let version = Version {
                generation: host.next_generation(proposal.least_generation),
                rules: proposed.to,
            };
            let progress = if host.standing.is_none() && proposal.catch_up {
                Progress::CatchingUp
            } else {
                Progress::Waiting
            };
            let target = Target {
                version,
                wave: proposed.wave,
                progress,
                reason: None,
                last_report: now,
            };
            targets.insert(name.clone(), target);
        }

        let mut run = Run::new(targets, proposal, now, &self.timing);
        for (host, why) in refusals {
            run.fail(host, &why);
        }

        self.runs.insert(deployment.clone(), run);
        self.drive(&deployment, now);
        self.send_due_orders(&deployment, now);
    }

    /// Aborts a deployment, unless its outcome is decided.
    pub fn cancel(&mut self, deployment: &D, why: &str, now: Duration) {
        if let Some(run) = self.runs.get_mut(deployment)
            && run.is_undecided()
        {
            run.failure = Some(why.to_owned());
            self.drive(deployment, now);
        }
    }

    /// Takes the standing from a host's report.
    pub fn on_report(&mut self, host: &str, standing: Standing, now: Duration) {
        self.host(host).standing = Some(standing.clone());
        self.update_run(host, now, |run| run.on_report(host, &standing, now));
        self.send_due_order(host, now);
    }

    /// Notes that a host's connection has ended. That aborts an undecided deployment in which it
    /// takes part.
    pub fn offline(&mut self, host: &str, now: Duration) {
        self.host(host).disconnect();
        self.fail_host(host, "its connection was lost", now);
    }

    /// Notes that an order could not be delivered, or that the host's policy denied it.
    pub fn undelivered(&mut self, host: &str, order: Order, why: &str, now: Duration) {
        self.refuse(host, order.version(), why, now);
    }

    /// Keeps this version from a host, which aborts its deployment unless that is decided.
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
        let run = self.hosts.get(host)?.run_among(&self.runs)?;

        run.order(host)
            .filter(|order| run.is_undecided() && order.brings_rules())
            .map(Order::version)
    }

    /// Adds hosts that reach the SMC through `gateway`, which is staging.
    ///
    /// Each comes with the reason to give if it cannot reach the SMC under the new rules.
    pub fn add_witnesses(&mut self, gateway: &str, witnesses: Vec<(String, String)>) {
        let deployment = self.hosts.get(gateway).and_then(|host| host.run.as_ref());
        let Some(run) = deployment.and_then(|deployment| self.runs.get_mut(deployment)) else {
            return;
        };

        for (host, reason) in witnesses {
            run.witnesses.add(host, reason);
        }
    }

    /// Takes a witness's answer to the request with this serial number.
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

    /// Takes the result of storing a commit. An error must mean that it is not stored.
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
                for (name, target) in &run.targets {
                    if let Some(host) = self.hosts.get_mut(name)
                        && host.is_in(deployment)
                    {
                        host.recorded = Some(Commit {
                            version: target.version,
                            keep_connections: run.keep_connections,
                        });
                    }
                }

                self.settle(deployment, true, now);
            }
            Err(why) => {
                let why = format!("the outcome could not be stored: {why}");
                self.abort(deployment, why, now);
            }
        }

        self.drive(deployment, now);
    }

    /// Checks deadlines and repeats orders.
    ///
    /// Call it a few times a second while a deployment runs, and now and then otherwise.
    pub fn tick(&mut self, now: Duration) {
        for deployment in self.runs.keys().cloned().collect::<Vec<_>>() {
            if let Some(run) = self.runs.get_mut(&deployment) {
                run.check_deadlines(now);
            }
            self.drive(&deployment, now);
        }

        let mut unsettled = Vec::new();
        for (name, host) in &self.hosts {
            if host.due_order(name, host.run_among(&self.runs)).is_some() {
                unsettled.push(name.clone());
            }
        }

        for name in unsettled {
            self.send_due_order(&name, now);
        }
    }

    /// Whether no deployment is running.
    pub fn is_idle(&self) -> bool {
        self.runs.is_empty()
    }

    /// Whether a deployment is running on this host.
    pub fn is_deploying(&self, host: &str) -> bool {
        self.hosts.get(host).is_some_and(|host| host.run.is_some())
    }

    fn host(&mut self, host: &str) -> &mut ManagedHost<D> {
        self.hosts
            .entry(host.to_owned())
            .or_insert_with(ManagedHost::new)
    }

    fn fail_host(&mut self, host: &str, why: &str, now: Duration) {
        self.update_run(host, now, |run| run.fail(host, why));
    }

    /// Applies `update` to the host's deployment, and moves that on if it returns true.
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

                let command = if run.step == Step::Recording {
                    // A host that was removed meanwhile may have left its id to another.
                    let mut versions = run.versions();
                    versions.retain(|name, _| {
                        self.hosts
                            .get(name)
                            .is_some_and(|host| host.is_in(deployment))
                    });

                    Command::Record(deployment.clone(), Outcome::Commit(versions))
                } else {
                    Command::Progressed(deployment.clone())
                };

                self.commands.push(command);
                self.send_due_orders(deployment, now);
            } else if run.finish(now) {
                for name in run.targets.keys() {
                    if let Some(host) = self.hosts.get_mut(name)
                        && host.is_in(deployment)
                    {
                        host.run = None;
                    }
                }

                let progress = self.progress(deployment);
                self.commands
                    .push(Command::Finished(deployment.clone(), progress));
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

        // A host that has already given up sends no further report, so use its last one.
        for host in run.versions().keys() {
            if let Some(standing) = standing(host) {
                run.on_report(host, standing, now);
            }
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

        for host in hosts.keys() {
            self.send_due_order(host, now);
        }
    }

    /// Sends a host the order that its standing calls for, unless it is too soon to repeat it.
    fn send_due_order(&mut self, name: &str, now: Duration) {
        let Some(host) = self.hosts.get_mut(name) else {
            return;
        };

        let run = host.run_among(&self.runs);
        let Some(order) = host.due_order(name, run) else {
            return;
        };

        let lease = run.map_or(self.timing.lease, |run| run.lease);
        if host.try_send(order, lease, now) {
            self.commands.push(Command::Send(name.to_owned(), order));
        }
    }
}
