//! The real state machines over a simulated network, disk, kernel and clock, all of them faulty.
#![cfg(test)]

use std::collections::BTreeMap;
use std::time::Duration;

use protocol::rollout::{
    Action, Command, Host, Ledger, Order, Outcome, Proposal, ProposedTarget, Rollouts, Standing,
    Timing, Version,
};

const TIMING: Timing = Timing {
    step: Duration::from_secs(20),
    lease: Duration::from_secs(6),
    at_once: 2,
};
const TICK: Duration = Duration::from_millis(250);
const HOSTS: [&str; 3] = ["a", "b", "c"];

/// A fault in the code around the machines, to show that the simulation would notice one.
#[derive(Clone, Copy, PartialEq)]
enum Bug {
    None,
    /// The SMC tells the hosts to commit before the commit is on its disk.
    CommitsBeforeStoring,
    /// An agent forgets, when it restarts, that it had rules on trial.
    ForgetsTheTrial,
}

enum Message {
    Order(usize, Order),
    Standing(usize, Standing),
    Proof(usize, Version, bool),
    Stored(u32, BTreeMap<String, Version>),
}

struct Machine {
    host: Host,
    disk: Ledger,
    kernel: Option<Version>,
    /// The last rules under which it ended connections.
    settled: Option<Version>,
    /// How far its clock has jumped, as after a pause of its virtual machine.
    skew: Duration,
    cut_off: bool,
}

struct World {
    random: fastrand::Rng,
    bug: Bug,
    /// In percent, of each thing that can fail.
    faults: u8,
    now: Duration,
    skew: Duration,
    rollouts: Rollouts<u32>,
    recorded: BTreeMap<String, Version>,
    commits: Vec<Version>,
    machines: Vec<Machine>,
    in_flight: Vec<(Duration, Message)>,
    deployments: u32,
}

impl World {
    fn new(seed: u64, bug: Bug) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let machine = |_| Machine {
            host: Host::new(Ledger::default()),
            disk: Ledger::default(),
            kernel: None,
            settled: None,
            skew: Duration::ZERO,
            cut_off: false,
        };

        Self {
            faults: random.u8(0..12),
            random,
            bug,
            now: Duration::ZERO,
            skew: Duration::ZERO,
            rollouts: Rollouts::new(TIMING),
            recorded: BTreeMap::new(),
            commits: Vec::new(),
            machines: HOSTS.map(machine).into(),
            in_flight: Vec::new(),
            deployments: 0,
        }
    }

    fn fails(&mut self) -> bool {
        self.random.u8(..100) < self.faults
    }

    fn rarely(&mut self) -> bool {
        self.fails() && self.random.u8(..8) == 0
    }

    fn send(&mut self, message: impl Fn() -> Message) {
        let copies = if self.fails() {
            2 * self.random.usize(..2)
        } else {
            1
        };

        for _ in 0..copies {
            let delay = if self.fails() {
                self.random.u32(..120)
            } else {
                self.random.u32(..2)
            };
            self.in_flight.push((self.now + TICK * delay, message()));
        }
    }

    fn propose(&mut self) {
        self.deployments += 1;
        let to = format!("{:064x}", self.deployments).parse().unwrap();
        let mut targets = BTreeMap::new();
        for host in HOSTS {
            if self.random.u8(..4) > 0 {
                let from = self.recorded.get(host).map(|version| version.rules);
                targets.insert(
                    host.to_owned(),
                    ProposedTarget {
                        from,
                        to,
                        wave: self.random.usize(1..3),
                    },
                );
            }
        }

        let proposal = Proposal {
            targets,
            soak: TICK * self.random.u32(..12),
            catch_up: self.random.bool(),
            keep_connections: false,
            // The time of day may be anything.
            least_generation: if self.fails() {
                self.random.u64(..2000)
            } else {
                self.now.as_secs()
            },
        };

        self.rollouts
            .start(self.deployments, &proposal, self.now + self.skew);
    }

    fn restart_agent(&mut self, at: usize) {
        let reboots = self.random.bool();
        let machine = &mut self.machines[at];
        if self.bug == Bug::ForgetsTheTrial {
            machine.disk.trying = None;
        }

        if reboots {
            machine.kernel = machine.disk.confirmed;
        }

        machine.host = Host::new(machine.disk);
        self.in_flight
            .retain(|(_, message)| !matches!(message, Message::Proof(own, ..) if *own == at));

        if self.random.bool() {
            self.rollouts.offline(HOSTS[at], self.now + self.skew);
        }
    }

    fn restart_smc(&mut self) {
        for (_, message) in std::mem::take(&mut self.in_flight) {
            match message {
                Message::Stored(_, versions) if self.random.bool() => self.store(versions),
                Message::Stored(..) => {}
                other => self.in_flight.push((self.now, other)),
            }
        }

        self.rollouts = Rollouts::new(TIMING);

        for (host, version) in &self.recorded {
            self.rollouts.restore_commit(host, *version, false);
        }
    }

    fn store(&mut self, versions: BTreeMap<String, Version>) {
        self.commits.extend(versions.values());
        self.recorded.extend(versions);
    }

    fn run_agent(&mut self, at: usize, mut must_report: bool) -> Result<(), String> {
        let now = self.now + self.machines[at].skew;
        while let Some(action) = self.machines[at].host.next(now) {
            must_report = true;
            let fails = self.fails();
            let takes_effect = self.random.bool();
            let machine = &mut self.machines[at];

            match action {
                // An nft that is killed for hanging may have done its work.
                Action::Load(rules) if !fails || takes_effect => {
                    if rules.is_none() && machine.disk.confirmed.is_some() {
                        return Err(format!("host {at} lost its rules"));
                    }
                    machine.kernel = rules;
                }
                Action::Save(ledger) if !fails => {
                    let generation =
                        |ledger: Ledger| ledger.confirmed.map(|version| version.generation);
                    if generation(ledger) < generation(machine.disk) {
                        return Err(format!("host {at} went back to an older generation"));
                    }

                    if ledger
                        .confirmed
                        .is_some_and(|version| !self.commits.contains(&version))
                    {
                        return Err(format!("host {at} confirmed what was never recorded"));
                    }

                    if ledger.confirmed != machine.disk.confirmed
                        && ledger.confirmed != machine.settled
                    {
                        return Err(format!("host {at} confirmed with refused connections open"));
                    }

                    machine.disk = ledger;
                }
                Action::Settle { .. } => {
                    if machine
                        .kernel
                        .is_none_or(|version| !self.commits.contains(&version))
                    {
                        return Err(format!("host {at} ended connections without a commit"));
                    }
                    machine.settled = machine.kernel;
                }
                Action::Prove(version) if !fails => {
                    let passes = !machine.cut_off && !self.fails();
                    self.in_flight
                        .push((self.now + TICK, Message::Proof(at, version, passes)));
                }
                _ => {}
            }

            if self.rarely() {
                self.restart_agent(at);
            } else {
                self.machines[at].host.done(
                    action,
                    if fails { Err("failed".into()) } else { Ok(()) },
                    now,
                );
            }
        }

        if must_report && !self.machines[at].cut_off {
            let standing = self.machines[at].host.standing();
            self.send(|| Message::Standing(at, standing.clone()));
        }

        Ok(())
    }

    fn deliver(&mut self, message: Message) -> Result<(), String> {
        let now = self.now + self.skew;
        match message {
            Message::Order(at, order) if !self.machines[at].cut_off => {
                let machine = &mut self.machines[at];
                machine.host.obey(order, self.now + machine.skew);
                self.run_agent(at, true)?;
            }
            Message::Order(..) => {}
            Message::Standing(at, standing) => self.rollouts.on_report(HOSTS[at], standing, now),
            Message::Proof(at, version, passes) => {
                let machine = &mut self.machines[at];
                let result = if passes {
                    Ok(())
                } else {
                    Err("unhealthy".into())
                };

                machine
                    .host
                    .proved(version, result, self.now + machine.skew);
                self.run_agent(at, true)?;
            }
            Message::Stored(deployment, _) if self.fails() => {
                self.rollouts
                    .recorded(&deployment, Err("disk full".into()), now);
            }
            Message::Stored(deployment, versions) => {
                self.store(versions);
                self.rollouts.recorded(&deployment, Ok(()), now);
            }
        }

        Ok(())
    }

    fn step(&mut self) -> Result<(), String> {
        self.now += TICK;

        let due: Vec<_> = self
            .in_flight
            .extract_if(.., |(time, _)| *time <= self.now)
            .collect();

        due.into_iter()
            .try_for_each(|(_, message)| self.deliver(message))?;

        for at in 0..HOSTS.len() {
            if self.rarely() {
                match self.random.u8(..4) {
                    0 => self.restart_agent(at),
                    1 => self.machines[at].skew += TICK * self.random.u32(..400),
                    2 => self.machines[at].host.reload(),
                    _ => self.machines[at].cut_off ^= true,
                }
            }

            let reports = self.random.u8(..16) == 0;
            self.run_agent(at, reports)?;
        }

        if self.rarely() {
            if self.random.bool() {
                self.restart_smc()
            } else {
                self.skew += TICK * self.random.u32(..400)
            }
        }

        self.rollouts.tick(self.now + self.skew);

        for command in self.rollouts.commands() {
            match command {
                Command::Send(host, order) => {
                    let at = HOSTS.iter().position(|known| *known == host).unwrap();
                    self.send(|| Message::Order(at, order));
                }
                Command::Record(deployment, Outcome::Commit(versions)) => {
                    if self.bug == Bug::CommitsBeforeStoring {
                        self.commits.extend(versions.values());
                        self.rollouts
                            .recorded(&deployment, Ok(()), self.now + self.skew);
                    }
                    self.in_flight
                        .push((self.now + TICK * 2, Message::Stored(deployment, versions)));
                }
                _ => {}
            }
        }

        Ok(())
    }

    /// Returns how many versions were committed.
    fn run(mut self) -> Result<usize, String> {
        for _ in 0..160 {
            if self.random.u8(..20) == 0 {
                self.propose();
            }
            self.step()?;
        }

        self.faults = 0;
        self.machines
            .iter_mut()
            .for_each(|machine| machine.cut_off = false);
        (0..260).try_for_each(|_| self.step())?;

        for (host, machine) in HOSTS.iter().zip(&self.machines) {
            let recorded = self.recorded.get(*host).copied();
            if machine.kernel != recorded || machine.disk.confirmed != recorded {
                return Err(format!(
                    "{host} runs {:?}, and {recorded:?} is recorded",
                    machine.kernel
                ));
            }
        }

        if self.rollouts.is_idle() {
            Ok(self.commits.len())
        } else {
            Err("a deployment hangs".into())
        }
    }
}

#[test]
fn every_schedule_ends_on_the_one_recorded_outcome() {
    let schedules = std::env::var("SCHEDULES").map_or(3000, |count| count.parse().unwrap());
    let run = |seed| {
        World::new(seed, Bug::None)
            .run()
            .unwrap_or_else(|why| panic!("seed {seed}: {why}"))
    };

    let commits: usize = (0..schedules).map(run).sum();
    assert!(
        commits as u64 > schedules,
        "only {commits} commits: the schedules test too little"
    );
}

#[test]
fn a_planted_bug_is_caught() {
    for bug in [Bug::CommitsBeforeStoring, Bug::ForgetsTheTrial] {
        assert!((0..3000).any(|seed| World::new(seed, bug).run().is_err()));
    }
}

#[test]
fn a_catch_up_that_keeps_failing_is_tried_ever_more_rarely() {
    let version = Version {
        generation: 1,
        rules: format!("{:064x}", 1).parse().unwrap(),
    };

    let mut rollouts = Rollouts::<u32>::new(TIMING);
    let mut host = Host::new(Ledger::default());
    rollouts.restore_commit("a", version, false);

    let mut tries = Vec::new();
    for now in (0..600).map(Duration::from_secs) {
        rollouts.on_report("a", host.standing(), now);

        for command in rollouts.commands() {
            let Command::Send(_, order) = command else {
                continue;
            };
            host.obey(order, now);
        }

        host.proved(version, Err("unhealthy".into()), now);

        while let Some(action) = host.next(now) {
            tries.extend((action == Action::Prove(version)).then_some(now.as_secs()));
            host.done(action, Ok(()), now);
        }
    }

    assert_eq!(tries, [0, 2, 5, 11, 23, 47, 95, 191, 383, 575]);
}
