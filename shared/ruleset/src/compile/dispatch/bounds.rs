//! Which packets a line can match, and the keys by which a map can look lines up.

use std::collections::HashMap;

use crate::address::{Family, number};
use crate::compile::effects::can_return;
use crate::compile::ir::{Field, Line, Operator, Statement, Value};
use crate::compile::keywords::KeyType;
use crate::model::Side;
use crate::ranges::low_bits;

/// The most buckets that one line is put in, and the most for each range that it names.
const MAX_BUCKETS: usize = 64;
const MAX_BUCKETS_PER_RANGE: u128 = 4;

/// A part of a packet that no rule can change within a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    From,
    To,
    Port,
    Sport,
    In,
    Out,
    Protocol,
    Family,
}

const PARTS: usize = Part::Family as usize + 1;

/// The values that each part of a packet must have to match a line. Matches that cannot be
/// expressed here are left out, so the line may match fewer packets, but never more.
pub(super) struct Bounds {
    /// For each part, its least and greatest value.
    hull: [(u128, u128); PARTS],
    /// For each part, its exact values, if the line restricts it.
    ranges: [Option<Vec<(u128, u128)>>; PARTS],
    /// Whether the line may move to another chain.
    pub(super) can_move: bool,
}

/// What a map looks up: a part without its lowest bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    part: Part,
    family: Option<Family>,
    ignored_bits: u32,
}

/// Numbers that stand for interface names, so that those can be ranges too.
#[derive(Default)]
pub(super) struct InterfaceNumbers {
    numbers: HashMap<String, u128>,
    names: Vec<String>,
}

impl Bounds {
    pub(super) fn of(line: &Line, interfaces: &mut InterfaceNumbers) -> Self {
        let mut bounds = Self {
            hull: [(0, u128::MAX); PARTS],
            ranges: Default::default(),
            can_move: can_move(line),
        };

        for statement in line {
            // What comes after a statement with an effect does not keep packets from that effect.
            let Statement::Match(field, operator, value) = statement else {
                break;
            };

            if let Field::Header(header @ ("ip" | "ip6"), _) = field {
                let family = u128::from(*header == "ip6");
                bounds.narrow(Part::Family, vec![(family, family)]);
            }

            let part = match field {
                _ if *operator != Operator::Is => continue,
                Field::Header("ip" | "ip6", "saddr") => Part::From,
                Field::Header("ip" | "ip6", "daddr") => Part::To,
                Field::Header("th", "dport") => Part::Port,
                Field::Header("th", "sport") => Part::Sport,
                Field::Meta("iifname") => Part::In,
                Field::Meta("oifname") => Part::Out,
                Field::Meta("l4proto") => Part::Protocol,
                Field::Meta("nfproto") => Part::Family,
                _ => continue,
            };

            let values = if let Value::AnyOf(values) = value {
                values
            } else {
                std::slice::from_ref(value)
            };

            let ranges = values.iter().map(|value| range(value, interfaces));
            if let Some(ranges) = ranges.collect() {
                bounds.narrow(part, ranges);
            }
        }

        bounds
    }

    /// Whether some packet may match both.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let mut at = 0;
        while at < PARTS
            && self.hull[at].0 <= other.hull[at].1
            && other.hull[at].0 <= self.hull[at].1
        {
            at += 1;
        }

        at == PARTS
    }

    /// The values that `key` has for the packets that match, if those are few.
    pub(super) fn buckets(&self, key: Key) -> Option<Vec<u128>> {
        let family = key.family.map(|family| family.pick((0, 0), (1, 1)));
        if family.is_some_and(|family| self.hull[Part::Family as usize] != family) {
            return None;
        }

        let mut buckets = Vec::new();
        for (first, last) in self.ranges[key.part as usize].as_ref()? {
            let first = first >> key.ignored_bits;
            let last = last >> key.ignored_bits;
            if last - first >= MAX_BUCKETS_PER_RANGE {
                return None;
            }
            buckets.extend(first..=last);
        }

        buckets.sort_unstable();
        buckets.dedup();
        (buckets.len() <= MAX_BUCKETS).then_some(buckets)
    }

    fn narrow(&mut self, part: Part, ranges: Vec<(u128, u128)>) {
        let first = ranges.iter().map(|range| range.0).min();
        let last = ranges.iter().map(|range| range.1).max();
        if let Some(hull) = first.zip(last) {
            self.hull[part as usize] = hull;
            self.ranges[part as usize] = Some(ranges);
        }
    }
}

/// Whether the line may move to another chain. It may not if it can return, which would mean
/// something else there, or if it has state that its copies would not share.
fn can_move(line: &Line) -> bool {
    let has_state = |statement: &Statement| {
        matches!(statement, Statement::Connections(_) | Statement::Limit(_))
    };

    !line
        .iter()
        .any(|statement| can_return(statement) || has_state(statement))
}

fn range(value: &Value, interfaces: &mut InterfaceNumbers) -> Option<(u128, u128)> {
    let point = match value {
        Value::Number(number) => (*number).into(),
        Value::Address(address) => number(*address),
        Value::Word(family @ ("ipv4" | "ipv6")) => (*family == "ipv6").into(),
        Value::Interface(name) if !name.ends_with('*') => interfaces.number(name),
        Value::Prefix(address, length) => {
            let host_bits = Family::of(*address).bits() - u32::from(*length);
            return Some((number(*address), number(*address) | low_bits(host_bits)));
        }
        Value::Range(ends) => {
            let (first, _) = range(&ends[0], interfaces)?;
            let (_, last) = range(&ends[1], interfaces)?;
            return Some((first, last));
        }
        _ => return None,
    };

    Some((point, point))
}

impl Key {
    /// Every key. Of those for one part, the finest comes first.
    pub(super) fn all() -> Vec<Self> {
        let mut keys = Vec::new();
        for part in [Part::Port, Part::Sport, Part::In, Part::Out, Part::Protocol] {
            keys.push(Self {
                part,
                family: None,
                ignored_bits: 0,
            });
        }

        for family in Family::BOTH {
            let ignored = family.pick(
                &[0, 4, 8, 12, 16, 20, 24, 28][..],
                &[0, 4, 8, 16, 32, 64, 72, 80, 96],
            );

            for part in [Part::From, Part::To] {
                for &ignored_bits in ignored {
                    keys.push(Self {
                        part,
                        family: Some(family),
                        ignored_bits,
                    });
                }
            }
        }

        keys
    }

    /// The family whose packets have the key, if only one does.
    pub(super) fn family(self) -> Option<Family> {
        self.family
    }

    /// Whether the two differ at most in how many bits they ignore.
    pub(super) fn has_same_field(self, other: Self) -> bool {
        (self.part, self.family) == (other.part, other.family)
    }

    pub(super) fn field(self) -> Field {
        let (field, family) = match (self.part, self.family) {
            (Part::From, Some(family)) => (Field::address(family, Side::From), family),
            (_, Some(family)) => (Field::address(family, Side::To), family),
            (Part::In, _) => return Field::Meta("iifname"),
            (Part::Out, _) => return Field::Meta("oifname"),
            (Part::Sport, _) => return Field::SPORT,
            (Part::Protocol, _) => return Field::PROTOCOL,
            _ => return Field::DPORT,
        };

        match self.ignored_bits {
            0 => field,
            bits => field.without_host_bits(family, bits),
        }
    }

    pub(super) fn data_type(self) -> KeyType {
        match (self.part, self.family) {
            (_, Some(family)) => KeyType::address(family),
            (Part::In | Part::Out, _) => KeyType::Interface,
            (Part::Protocol, _) => KeyType::Protocol,
            _ => KeyType::Port,
        }
    }

    pub(super) fn value(self, bucket: u128, interfaces: &InterfaceNumbers) -> Value {
        match (self.part, self.family) {
            (_, Some(family)) => Value::Address(family.address(bucket << self.ignored_bits)),
            (Part::In | Part::Out, _) => {
                Value::Interface(interfaces.names[bucket as usize].clone())
            }
            _ => Value::Number(bucket as u32),
        }
    }
}

impl InterfaceNumbers {
    fn number(&mut self, name: &str) -> u128 {
        *self.numbers.entry(name.into()).or_insert_with(|| {
            self.names.push(name.into());
            self.names.len() as u128 - 1
        })
    }
}
