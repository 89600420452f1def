//! Runs other programs' chains on a probe. Where it cannot be told whether a rule matches, both
//! ways are followed.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::probe::Probe;
use super::registers::Registers;
use super::xtables::{self, Effect};
use super::{ChainId, ForeignTables};
use crate::netlink::rules::{Expression, Verdict};

/// The kernel's limit on jumps within jumps.
const MAX_DEPTH: usize = 16;

/// What may become of a probe in one chain.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    pub(super) may_pass: bool,
    pub(super) may_drop: bool,
    /// It may be translated, or be given a mark of its connection.
    pub(super) needs_tracking: bool,
    /// Where a DNAT may send it.
    pub(super) sent_to: Option<SocketAddr>,
    /// It may go back to the calling chain, or else meet the policy.
    may_return: bool,
}

/// Runs chains on one probe. It remembers each chain's outcome, so no rule is run twice.
pub(super) struct Interpreter<'a> {
    tables: &'a ForeignTables,
    probe: &'a Probe<'a>,
    known: HashMap<ChainId, Outcome>,
}

impl Outcome {
    pub(super) fn is_dropped(self) -> bool {
        self.may_drop && !self.may_pass
    }

    fn include(&mut self, other: Self) {
        self.may_pass |= other.may_pass;
        self.may_drop |= other.may_drop;
        self.needs_tracking |= other.needs_tracking;
        self.sent_to = self.sent_to.or(other.sent_to);
    }
}

impl<'a> Interpreter<'a> {
    pub(super) fn new(tables: &'a ForeignTables, probe: &'a Probe<'a>) -> Self {
        Self {
            tables,
            probe,
            known: HashMap::new(),
        }
    }

    /// The outcome of a chain that is on a hook, with its policy.
    pub(super) fn base_chain(&mut self, id: ChainId) -> Outcome {
        let chain = self.tables.chain(id);
        if chain.is_partial {
            return Outcome {
                may_pass: true,
                may_drop: true,
                needs_tracking: true,
                ..Outcome::default()
            };
        }

        let mut outcome = self.chain(id, 0);
        outcome.may_drop |= outcome.may_return && chain.drops_by_default;
        outcome.may_pass |= outcome.may_return && !chain.drops_by_default;
        outcome
    }

    fn chain(&mut self, id: ChainId, depth: usize) -> Outcome {
        if let Some(outcome) = self.known.get(&id) {
            return *outcome;
        }

        let mut outcome = Outcome::default();
        let mut reaches_the_end = true;
        for rule in &self.tables.chain(id).rules {
            if !self.rule(rule, id, depth, &mut outcome) {
                reaches_the_end = false;
                break;
            }
        }
        outcome.may_return |= reaches_the_end;

        self.known.insert(id, outcome);
        outcome
    }

    /// Adds what the rule may do to `outcome`, and returns whether the probe may go on to the next.
    fn rule(
        &mut self,
        rule: &[Expression],
        chain: ChainId,
        depth: usize,
        outcome: &mut Outcome,
    ) -> bool {
        let mut registers = Registers::unknown();
        let mut may_go_on = false;
        for expression in rule {
            let mut verdicts = Vec::new();
            match self.expression(expression, &mut registers, &mut verdicts, outcome) {
                Some(true) => {}
                Some(false) => return true,
                None => may_go_on = true,
            }

            if !verdicts.is_empty() {
                for verdict in verdicts {
                    may_go_on |= self.follow(verdict, chain, depth, outcome);
                }
                return may_go_on;
            }
        }

        true
    }

    /// Runs one expression, and adds the verdicts that it may give. Returns whether the probe
    /// matches it, or `None` if that cannot be told.
    fn expression<'e>(
        &self,
        expression: &'e Expression,
        registers: &mut Registers,
        verdicts: &mut Vec<&'e Verdict>,
        outcome: &mut Outcome,
    ) -> Option<bool> {
        match expression {
            Expression::Lookup {
                register,
                negated,
                elements,
            } => {
                let found = registers.look_up(*register, elements.as_deref(), verdicts)?;
                return Some(found != *negated);
            }
            Expression::Match(extension) => return xtables::matches(extension, self.probe),
            Expression::Verdict(verdict) => verdicts.push(verdict),
            Expression::Target(target) => {
                let effect = xtables::effect(target, self.probe.is_ipv4);
                verdicts.extend(self.apply_effect(effect, outcome));
            }
            Expression::Dnat { address, port } => {
                let target = registers.destination(*address, *port, self.probe.is_ipv4);
                verdicts.extend(self.apply_effect(Effect::Dnat(target), outcome));
            }
            Expression::NeedsTracking => outcome.needs_tracking = true,
            _ => return registers.compute(expression, self.probe),
        }

        Some(true)
    }

    /// Adds a target's effect to `outcome`, and returns its verdict, if it has one.
    fn apply_effect(&self, effect: Effect, outcome: &mut Outcome) -> Option<&'static Verdict> {
        match effect {
            Effect::None => None,
            Effect::Accept => Some(&Verdict::Accept),
            Effect::Drop => Some(&Verdict::Drop),
            Effect::NeedsTracking => {
                outcome.needs_tracking = true;
                None
            }
            Effect::Dnat(target) => {
                let with_port = |target: SocketAddr| match target.port() {
                    0 => SocketAddr::new(target.ip(), self.probe.port),
                    _ => target,
                };
                outcome.needs_tracking = true;
                outcome.sent_to = outcome.sent_to.or(target.map(with_port));
                Some(&Verdict::Accept)
            }
        }
    }

    /// Follows a verdict, and adds its result to `outcome`. Returns whether the probe may go on to the
    /// next rule.
    fn follow(
        &mut self,
        verdict: &Verdict,
        chain: ChainId,
        depth: usize,
        outcome: &mut Outcome,
    ) -> bool {
        match verdict {
            Verdict::Continue => return true,
            Verdict::Accept => outcome.may_pass = true,
            Verdict::Drop => outcome.may_drop = true,
            Verdict::Return => outcome.may_return = true,
            Verdict::Jump(name) | Verdict::Goto(name) => {
                if depth >= MAX_DEPTH {
                    return true;
                }
                let Some(target) = self.tables.jump_target(chain, name) else {
                    return true;
                };

                let below = self.chain(target, depth + 1);
                outcome.include(below);

                if matches!(verdict, Verdict::Jump(_)) {
                    return below.may_return;
                }

                outcome.may_return |= below.may_return;
            }
        }

        false
    }
}
