//! A gateway's deployment commits only once the hosts behind it have connected anew.
#![cfg(test)]

use std::time::Duration;

use protocol::rollout::{
    Action, Command, Host, Ledger, Outcome, Proposal, ProposedTarget, Rollouts, Timing,
};

const TIMING: Timing = Timing {
    step: Duration::from_secs(20),
    lease: Duration::from_secs(6),
    at_once: 2,
};

/// A deployment to a gateway that does all that it is told.
struct Deployment {
    rollouts: Rollouts<u32>,
    gateway: Host,
    now: Duration,
    /// Each request to a witness, with its serial number.
    requests: Vec<(String, u64)>,
    outcome: Option<Outcome>,
}

impl Deployment {
    /// Runs until the gateway has the new rules and the first witnesses are asked.
    fn with_witnesses(witnesses: &[&str]) -> Self {
        let to = format!("{:064x}", 1).parse().unwrap();
        let proposal = Proposal {
            targets: [(
                "gateway".to_owned(),
                ProposedTarget {
                    from: None,
                    to,
                    wave: 1,
                },
            )]
            .into(),
            soak: Duration::ZERO,
            catch_up: false,
            keep_connections: false,
            least_generation: 1000,
        };

        let reasons = witnesses
            .iter()
            .map(|&host| (host.to_owned(), format!("{host} is cut off")));

        let mut rollouts = Rollouts::new(TIMING);
        let gateway = Host::new(Ledger::default());
        rollouts.on_report("gateway", gateway.standing(), Duration::ZERO);
        rollouts.start(1, &proposal, Duration::ZERO);
        rollouts.add_witnesses("gateway", reasons.collect());

        let mut deployment = Self {
            rollouts,
            gateway,
            now: Duration::ZERO,
            requests: Vec::new(),
            outcome: None,
        };
        deployment.settle();

        deployment
    }

    /// Carries out the SMC's commands until there are no more.
    fn settle(&mut self) {
        loop {
            let commands = self.rollouts.commands();
            if commands.is_empty() {
                return;
            }

            for command in commands {
                match command {
                    Command::Send(_, order) => {
                        self.gateway.obey(order, self.now);
                        self.run_gateway();
                    }
                    Command::RequestProof(_, host, serial) => self.requests.push((host, serial)),
                    Command::Record(_, outcome) => self.outcome = Some(outcome),
                    _ => {}
                }
            }
        }
    }

    fn run_gateway(&mut self) {
        while let Some(action) = self.gateway.next(self.now) {
            self.gateway.done(action, Ok(()), self.now);
            if let Action::Prove(version) = action {
                self.gateway.proved(version, Ok(()), self.now);
            }
        }

        self.rollouts
            .on_report("gateway", self.gateway.standing(), self.now);
    }

    fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.rollouts.tick(self.now);
            self.settle();
        }
    }

    fn serial(&self) -> u64 {
        self.requests[0].1
    }

    fn answer(&mut self, host: &str, serial: u64, reached: bool) {
        self.rollouts.witnessed(host, serial, reached, self.now);
        self.settle();
    }

    fn asked(&self) -> Vec<&str> {
        self.requests
            .iter()
            .map(|(host, _)| host.as_str())
            .collect()
    }

    fn commits(&self) -> bool {
        matches!(self.outcome, Some(Outcome::Commit(_)))
    }

    fn abort_reason(&self) -> Option<&str> {
        match &self.outcome {
            Some(Outcome::Abort(reason)) => Some(reason),
            _ => None,
        }
    }
}

#[test]
fn the_commit_waits_for_every_witness_and_few_prove_at_once() {
    let mut deployment = Deployment::with_witnesses(&["a", "b", "c"]);
    let serial = deployment.serial();
    assert_eq!(deployment.asked(), ["a", "b"]);

    deployment.answer("a", serial, true);
    deployment.answer("b", serial, true);
    assert_eq!(deployment.asked(), ["a", "b", "c"]);
    assert!(deployment.outcome.is_none());

    deployment.answer("c", serial, true);
    assert!(deployment.commits());
}

#[test]
fn one_witness_that_fails_takes_the_deployment_back() {
    let mut deployment = Deployment::with_witnesses(&["a", "b"]);

    deployment.answer("a", deployment.serial(), true);
    deployment.answer("b", deployment.serial(), false);

    assert_eq!(deployment.abort_reason(), Some("b is cut off"));
}

#[test]
fn a_silent_witness_is_asked_again_and_then_counts_as_cut_off() {
    let mut deployment = Deployment::with_witnesses(&["a"]);

    deployment.wait(9);
    assert_eq!(deployment.asked(), ["a"; 5]);
    assert!(deployment.outcome.is_none());

    deployment.wait(1);
    assert_eq!(deployment.abort_reason(), Some("a is cut off"));
}

#[test]
fn neither_an_earlier_proof_nor_another_hosts_counts() {
    let mut deployment = Deployment::with_witnesses(&["a"]);
    let serial = deployment.serial();

    deployment.answer("a", serial - 1, true);
    deployment.answer("stranger", serial, true);
    deployment.answer("stranger", serial, false);
    assert!(deployment.outcome.is_none());

    deployment.answer("a", serial, true);
    assert!(deployment.commits());
}

#[test]
fn a_witness_that_is_removed_holds_nothing_up() {
    let mut deployment = Deployment::with_witnesses(&["a"]);

    deployment.rollouts.forget("a", deployment.now);
    deployment.wait(1);

    assert!(deployment.commits());
}
