//! Runs other programs' chains on a probe. Where a test cannot be told, both ways are followed.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::net::SocketAddr;

use super::ForeignTables;
use super::probe::Probe;
use super::xtables::{self, Effect};
use crate::netlink::decode_address;
use crate::netlink::rules::{Element, Expression, Verdict};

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
    may_return: bool,
}

/// One probe on its way. It remembers each chain's outcome, so no rule is run twice.
pub(super) struct Interpreter<'a> {
    tables: &'a ForeignTables,
    probe: &'a Probe<'a>,
    known: HashMap<usize, Outcome>,
}

/// The kernel's registers.
struct Registers([Option<u8>; 64]);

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

    /// The outcome of the chain at this place, which is on a hook.
    pub(super) fn base_chain(&mut self, place: usize) -> Outcome {
        let chain = &self.tables.chains[place];
        if chain.is_partial {
            let may_pass = true;
            let may_drop = true;
            let needs_tracking = true;
            return Outcome {
                may_pass,
                may_drop,
                needs_tracking,
                ..Outcome::default()
            };
        }

        let mut outcome = self.chain(place, 0);
        outcome.may_drop |= outcome.may_return && chain.drops_by_default;
        outcome.may_pass |= outcome.may_return && !chain.drops_by_default;
        outcome
    }

    fn chain(&mut self, place: usize, depth: usize) -> Outcome {
        if let Some(outcome) = self.known.get(&place) {
            return *outcome;
        }

        let mut outcome = Outcome::default();
        let rules = &self.tables.chains[place].rules;
        let reaches_the_end = rules
            .iter()
            .all(|rule| self.rule(rule, place, depth, &mut outcome));
        outcome.may_return |= reaches_the_end;

        self.known.insert(place, outcome);
        outcome
    }

    /// Adds what the rule may do to `outcome`, and returns whether the probe may go on to the next.
    fn rule(
        &mut self,
        rule: &[Expression],
        chain: usize,
        depth: usize,
        outcome: &mut Outcome,
    ) -> bool {
        let mut registers = Registers([None; 64]);
        let mut may_miss = false;
        for expression in rule {
            let mut verdicts: Vec<&Verdict> = Vec::new();
            let matches = match expression {
                Expression::Verdict(verdict) => {
                    verdicts.push(verdict);
                    Some(true)
                }
                Expression::Lookup {
                    register,
                    negated,
                    elements,
                } => {
                    let found = registers.look_up(*register, elements.as_deref(), &mut verdicts);
                    found.map(|found| found != *negated)
                }
                Expression::Match {
                    name,
                    revision,
                    info,
                } => xtables::matches(name, *revision, info, self.probe),
                Expression::Target {
                    name,
                    revision,
                    info,
                } => {
                    let effect = xtables::effect(name, *revision, info, self.probe.is_ipv4);
                    verdicts.extend(self.apply_effect(effect, outcome));
                    Some(true)
                }
                Expression::Dnat { address, port } => {
                    let target = registers.destination(*address, *port, self.probe.is_ipv4);
                    verdicts.extend(self.apply_effect(Effect::Dnat(target), outcome));
                    Some(true)
                }
                Expression::NeedsTracking => {
                    outcome.needs_tracking = true;
                    Some(true)
                }
                _ => registers.compute(expression, self.probe),
            };

            if matches == Some(false) {
                return true;
            }

            may_miss |= matches.is_none();

            if !verdicts.is_empty() {
                for verdict in verdicts {
                    may_miss |= self.follow(verdict, chain, depth, outcome);
                }
                return may_miss;
            }
        }

        true
    }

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

    /// Returns whether the probe may go on to the next rule.
    fn follow(
        &mut self,
        verdict: &Verdict,
        chain: usize,
        depth: usize,
        outcome: &mut Outcome,
    ) -> bool {
        match verdict {
            Verdict::Continue => return true,
            Verdict::Accept => outcome.may_pass = true,
            Verdict::Drop => outcome.may_drop = true,
            Verdict::Return => outcome.may_return = true,
            Verdict::Jump(name) | Verdict::Goto(name) => {
                let target = self
                    .tables
                    .find_in_same_table(chain, name)
                    .filter(|_| depth < MAX_DEPTH);

                let Some(target) = target else { return true };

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

impl Registers {
    /// Runs an expression that concerns only registers. Returns whether the rule goes on.
    fn compute(&mut self, expression: &Expression, probe: &Probe<'_>) -> Option<bool> {
        match expression {
            Expression::Load { register, source } => self.write(*register, &probe.load(source)),
            Expression::Bitwise {
                from,
                to,
                mask,
                xor,
            } => {
                let byte = |(at, (mask, xor)): (usize, (&u8, &u8))| match mask {
                    0 => Some(*xor),
                    _ => Some(self.byte(from + at)? & mask ^ xor),
                };
                let bytes: Vec<_> = mask.iter().zip(xor).enumerate().map(byte).collect();
                self.write(*to, &bytes);
            }
            Expression::Compare {
                register,
                operator,
                value,
            } => {
                let order = self.compare(*register, value)?;
                let wanted = [
                    order.is_eq(),
                    order.is_ne(),
                    order.is_lt(),
                    order.is_le(),
                    order.is_gt(),
                    order.is_ge(),
                ];
                return wanted.get(usize::try_from(*operator).ok()?).copied();
            }
            Expression::Range {
                register,
                negated,
                first,
                last,
            } => {
                let is_within = self.compare(*register, first)?.is_ge()
                    && self.compare(*register, last)?.is_le();
                return Some(is_within != *negated);
            }
            _ => {
                self.0.fill(None);
                return None;
            }
        }

        Some(true)
    }

    /// Whether the set has the register's value. The verdicts that it may have for it are added.
    fn look_up<'e>(
        &self,
        register: usize,
        elements: Option<&'e [Element]>,
        verdicts: &mut Vec<&'e Verdict>,
    ) -> Option<bool> {
        // So large a set is a block list, which names none of the addresses that we ask about.
        let Some(elements) = elements else {
            return self.byte(register).map(|_| false);
        };

        let Some(first) = elements.first() else {
            return Some(false);
        };

        let Some(key) = self.read(register, first.key.len()) else {
            verdicts.extend(
                elements
                    .iter()
                    .filter_map(|element| element.verdict.as_ref()),
            );
            return None;
        };

        let has_ranges = elements.iter().any(|element| element.ends_range);
        let nearest = elements[..elements.partition_point(|element| element.key <= key)].last();
        let found = nearest.filter(|element| {
            if has_ranges {
                !element.ends_range
            } else {
                element.key == key
            }
        });
        verdicts.extend(found.and_then(|element| element.verdict.as_ref()));

        Some(found.is_some())
    }

    fn destination(
        &self,
        address: Option<usize>,
        port: Option<usize>,
        is_ipv4: bool,
    ) -> Option<SocketAddr> {
        let address = decode_address(&self.read(address?, if is_ipv4 { 4 } else { 16 })?)?;
        let port = port.and_then(|port| Some([self.byte(port)?, self.byte(port + 1)?]));

        Some(SocketAddr::new(address, port.map_or(0, u16::from_be_bytes)))
    }

    fn compare(&self, register: usize, value: &[u8]) -> Option<Ordering> {
        Some(self.read(register, value.len())?.as_slice().cmp(value))
    }

    fn byte(&self, at: usize) -> Option<u8> {
        *self.0.get(at)?
    }

    fn read(&self, register: usize, length: usize) -> Option<Vec<u8>> {
        (register..register + length)
            .map(|at| self.byte(at))
            .collect()
    }

    /// The kernel clears the rest of the last word.
    fn write(&mut self, register: usize, bytes: &[Option<u8>]) {
        let padded = bytes
            .iter()
            .copied()
            .chain([Some(0); 3])
            .take(bytes.len().next_multiple_of(4));

        for (place, byte) in self.0.iter_mut().skip(register).zip(padded) {
            *place = byte;
        }
    }
}
