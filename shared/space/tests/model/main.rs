//! The space against a naive model, on seeded random policies, containers and operations.
#![cfg(test)]

mod language;
mod naive;
mod real;

use std::collections::BTreeMap;

use language::{Generator, Rule};
use naive::{Issuer, Model, Operation, Outcome, Verb};
use real::{Pending, Real};
use space::Timeout;

const ALGORITHMS: [&str; 4] = [
    "PERMIT-OVERRIDES",
    "DENY-OVERRIDES",
    "FIRST-APPLICABLE",
    "MAJORITY",
];
const STEPS: u32 = 30;

fn system() -> Issuer {
    Issuer {
        attributes: vec![("localAccess", "system"), ("trustedNode", "true")],
        context: vec![],
    }
}

fn issuer(random: &mut Generator) -> Issuer {
    let (user, role) = if random.one_in(3) {
        ("DA.userId", "DA.role")
    } else {
        ("userId", "role")
    };

    let mut attributes = random.some(0, 2, |random| (role, random.name()));
    attributes.push((user, random.name()));

    if user == "DA.userId" {
        attributes.extend([("localAccess", "delegation"), ("trustedNode", "true")]);
    }

    let names = ["free", "free", "role", "userId", "DA.role"];
    Issuer {
        attributes,
        context: random.some(0, 2, |random| (random.pick(&names), random.name())),
    }
}

/// An operation outside any explicit transaction.
fn single_operation(issuer: Issuer, container: usize, verb: Verb) -> Operation {
    Operation {
        issuer,
        container,
        verb,
        transaction: 0,
        explicit: false,
    }
}

/// The caller chooses its transaction.
fn random_operation(random: &mut Generator) -> Operation {
    let mut chain = random.chain(true);
    if random.one_in(2) {
        chain.last_mut().unwrap().1 = Some(random.rng.usize(1..=2));
    }

    let verb = match random.rng.u8(..9) {
        0 | 1 => Verb::Write(random.some(1, 2, Generator::item)),
        2 | 3 => Verb::Put(random.some(1, 2, Generator::item)),
        4 | 5 => Verb::Read(chain),
        6 => Verb::Peek(chain),
        _ => Verb::Take(chain),
    };
    let issuer = if random.one_in(5) {
        system()
    } else {
        issuer(random)
    };

    let mut operation = single_operation(issuer, random.pick(&[0, 0, 1]), verb);
    operation.explicit = random.one_in(4);
    operation
}

fn policy(random: &mut Generator, per_entry: bool) -> Model {
    let mut model = Model::default();
    model.algorithm = random.pick(&ALGORITHMS);
    model.rules = (0..random.rng.u8(2..8))
        .map(|id| random.rule(id, per_entry).into())
        .collect();

    if random.one_in(2) {
        let all = Rule {
            id: 8,
            subjects: Vec::new(),
            resources: Vec::new(),
            actions: Vec::new(),
            condition: None,
            scope: None,
            permits: true,
        };

        model.rules.push(all.into());
    }

    model
}

struct Waiter {
    operation: Operation,
    expected: Outcome,
    real: Pending,
}

/// One case: the model and the space, in step.
struct Lockstep {
    model: Model,
    real: Real,
    waiters: Vec<Waiter>,
}

/// How often each outcome has occurred.
type Tally = BTreeMap<&'static str, u64>;

impl Lockstep {
    /// Does one random thing to both: ends a transaction, changes a rule, or operates.
    async fn step(
        &mut self,
        random: &mut Generator,
        number: u32,
        tally: &mut Tally,
    ) -> Result<(), String> {
        // Transactions 1 and 2 are explicit.
        let explicit = random.rng.u32(1..=2);
        match random.rng.u8(..20) {
            0..=2 => {
                let commit = !random.one_in(3);
                self.model.end(explicit, commit);
                self.real.end(explicit, commit).await;
            }
            3 => {
                let id = random.rng.u8(..8);
                let rule = random.rule(id, false);
                self.real.load(&rule.text()).await;
                match self.model.rules.iter_mut().find(|known| known.id == id) {
                    Some(known) => *known = rule.into(),
                    None => self.model.rules.push(rule.into()),
                }
            }
            4 if !self.model.rules.is_empty() => {
                let rule = self
                    .model
                    .rules
                    .remove(random.rng.usize(..self.model.rules.len()));
                self.real.remove(rule.id).await;
            }
            _ => {
                let mut operation = random_operation(random);
                operation.transaction = if operation.explicit {
                    explicit
                } else {
                    10 + number
                };

                let waits = !operation.explicit && !random.one_in(4);
                self.operate(operation, waits, tally).await?;
            }
        }

        self.serve_waiters(tally)
    }

    async fn operate(
        &mut self,
        operation: Operation,
        waits: bool,
        tally: &mut Tally,
    ) -> Result<(), String> {
        let expected = self.model.attempt(&operation);
        let timeout = if waits {
            Timeout::FOREVER
        } else {
            Timeout::ZERO
        };

        let mut real = self.real.start(&operation, timeout).await;
        let found = real.outcome();
        if found.clone().unwrap_or(Outcome::Blocked) != expected {
            return Err(format!("{operation:?}\ngave {found:?}, not {expected:?}"));
        }

        let name = match &expected {
            Outcome::Done(ids) if ids.is_empty() => "done",
            Outcome::Done(_) => "selected",
            Outcome::Blocked => "blocked",
            Outcome::Denied => "denied",
            Outcome::Invalid => "invalid",
        };
        *tally.entry(name).or_default() += 1;

        // A put always waits. Within a transaction, to give it up is to roll back.
        match (found, operation.explicit) {
            (None, false) => self.waiters.push(Waiter {
                operation,
                expected,
                real,
            }),
            (None, true) => {
                drop(real);
                self.model.end(operation.transaction, false);
                self.real.end(operation.transaction, false).await;
            }
            (Some(_), false) => self.model.end(operation.transaction, true),
            (Some(_), true) => {}
        }

        Ok(())
    }

    /// Tries the model's blocked operations in order, and stops at the first that gets through.
    fn unblock_oldest(&mut self) -> bool {
        for waiter in &mut self.waiters {
            if waiter.expected == Outcome::Blocked {
                waiter.expected = self.model.attempt(&waiter.operation);
                if waiter.expected != Outcome::Blocked {
                    return true;
                }
            }
        }

        false
    }

    /// Whenever it can, the oldest waiter goes. It holds its locks until its caller runs again.
    fn serve_waiters(&mut self, tally: &mut Tally) -> Result<(), String> {
        loop {
            if self.unblock_oldest() {
                continue;
            }

            let Some(served) = self
                .waiters
                .iter()
                .position(|it| it.expected != Outcome::Blocked)
            else {
                break;
            };

            let Waiter {
                operation,
                expected,
                mut real,
            } = self.waiters.remove(served);

            let found = real.outcome();
            if found.as_ref() != Some(&expected) {
                return Err(format!(
                    "{operation:?}\nwoke to {found:?}, not {expected:?}"
                ));
            }

            self.model.end(operation.transaction, true);
            *tally.entry("woken").or_default() += 1;
        }

        match self
            .waiters
            .iter_mut()
            .find_map(|waiter| waiter.real.outcome())
        {
            Some(found) => Err(format!("a waiter woke to {found:?} without cause")),
            None => Ok(()),
        }
    }
}

async fn case(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let random = &mut Generator::new(seed);
    let model = policy(random, false);
    let mut lockstep = Lockstep {
        real: Real::new(&model, random.one_in(2)).await,
        model,
        waiters: vec![],
    };

    let uncounted = &mut Tally::new();
    for container in random.some(4, 12, |random| random.rng.usize(..2)) {
        let write = single_operation(system(), container, Verb::Write(vec![random.item()]));
        lockstep.operate(write, false, uncounted).await?;
    }

    for number in 0..STEPS {
        if let Err(problem) = lockstep.step(random, number, tally).await {
            let rules: String = lockstep
                .model
                .rules
                .iter()
                .map(|rule| rule.text())
                .collect();
            return Err(format!(
                "step {number}: {problem}\n{}\n{rules}",
                lockstep.model.algorithm
            ));
        }
    }

    for container in 0..2 {
        let everything = Verb::Peek(vec![(language::Law::Any, None)]);
        lockstep
            .operate(
                single_operation(system(), container, everything),
                false,
                uncounted,
            )
            .await?;
    }

    Ok(())
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[tokio::test]
async fn the_space_agrees_with_the_model() {
    let first = setting("MODEL_SEED", 0);
    let cases = setting("MODEL_CASES", 1000);
    let mut tally = Tally::new();
    for seed in first..first + cases {
        if let Err(problem) = tokio::task::unconstrained(case(seed, &mut tally)).await {
            panic!("seed {seed}, {problem}");
        }
        tokio::task::yield_now().await;
    }

    println!("{cases} cases agree: {tally:?}");
    let exercised = tally.len() == 6 && tally.values().all(|&count| count > cases / 3);
    assert!(exercised || cases < 100, "{tally:?}");
}

#[tokio::test]
async fn entries_that_a_subject_may_not_see_never_change_what_it_gets() {
    let mut hidden = 0;
    let mut selected = 0;
    for seed in 0..500 {
        let random = &mut Generator::new(seed);
        let mut model = policy(random, true);
        let subject = issuer(random);
        let mut plain = Real::new(&model, false).await;
        let mut noisy = Real::new(&model, false).await;

        for _ in 0..4 {
            let context = single_operation(system(), 1, Verb::Write(vec![random.item()]));
            model.attempt(&context);
            model.end(0, true);
            assert_eq!(plain.run(&context).await, noisy.run(&context).await);
        }

        let mut secrets = Vec::new();
        for _ in 0..STEPS {
            let item = random.item();
            let write = single_operation(system(), 0, Verb::Write(vec![item.clone()]));
            let chain = random.chain(true);
            let mut with_item = model.clone();

            let lookup = single_operation(
                subject.clone(),
                0,
                if random.one_in(4) {
                    Verb::Take(chain)
                } else {
                    Verb::Read(chain)
                },
            );

            with_item.attempt(&write);
            let visible = ["read", "take"]
                .iter()
                .any(|action| with_item.permits(&lookup, action, &item));

            if !visible {
                secrets.extend(noisy.run(&write).await.ok().map(|_| item.id));
                hidden += 1;
            } else if noisy.run(&write).await.is_ok() {
                plain.run(&write).await.unwrap();
            }

            if !secrets.is_empty() && random.one_in(4) {
                noisy
                    .discard(secrets.swap_remove(random.rng.usize(..secrets.len())))
                    .await;
            }

            let seen = plain.run(&lookup).await;
            assert_eq!(noisy.run(&lookup).await, seen, "seed {seed}: {lookup:?}");

            selected += seen.map_or(0, |ids| ids.len());
        }
    }

    assert!(
        hidden > 2000 && selected > 2000,
        "{hidden} hidden, {selected} selected"
    );
}
