//! A single packet as the diagrams see it, and the values that are preferred for one.

use super::interface_names::{name_within, value_of};
use super::{Diagrams, Field, Level, Set, Value};
use crate::address::Family;
use crate::model::Property;

/// One packet: a value for each field and for each unknown.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    values: [Value; Field::COUNT],

    true_unknowns: Vec<Level>,
}

/// A range of values, from the first to before the second.
type Window = (Value, Value);

const fn numbers(first: u128, end: u128) -> Window {
    (Value::of(first), Value::of(end))
}

const fn ipv6(first: u128, end: u128) -> Window {
    (
        Value::in_family(Family::Ipv6, first),
        Value::in_family(Family::Ipv6, end),
    )
}

const fn interface(name: &[u8]) -> Window {
    (value_of(name), Value::of(value_of(name).number() + 1))
}

/// The preferred addresses: those of a documentation network, then any unicast address, first in
/// IPv4 and then in IPv6.
const fn addresses(documentation: u128) -> [Window; 5] {
    [
        numbers(documentation + 1, documentation + 255),
        numbers(0x0100_0001, 0x7f00_0000),
        numbers(0x8000_0001, 0xe000_0000),
        ipv6(
            (0x2001_0db8 << 96) + (documentation >> 24),
            0x2001_0db9 << 96,
        ),
        ipv6(0x2000 << 112, 0xff00 << 112),
    ]
}

/// The values that make a plausible example, best first.
fn preferred(field: Field) -> &'static [Window] {
    const TCP_UDP_PING: [Window; 5] = [
        numbers(0x06_0050, 0x07_0000),
        numbers(0x06_0001, 0x06_0050),
        numbers(0x11_0001, 0x12_0000),
        numbers(0x01_0800, 0x01_0801),
        numbers(0x3a_8000, 0x3a_8001),
    ];

    match field {
        Field::In => const { &[interface(b"eth0")] },
        Field::Out => const { &[interface(b"eth1")] },
        Field::Service => &TCP_UDP_PING,
        Field::Sport => const { &[numbers(40_000, 65_536), numbers(1, 40_000)] },
        Field::To => const { &addresses(0xc000_0200) },
        Field::From => const { &addresses(0xcb00_7100) },
        Field::Property(Property::TcpFlags) => const { &[numbers(2, 3)] },
        Field::Property(Property::HopLimit | Property::Length) => const { &[numbers(64, 256)] },
        Field::State | Field::Property(_) | Field::Time => const { &[numbers(0, 1)] },
    }
}

impl Point {
    pub(crate) fn get(&self, field: Field) -> Value {
        self.values[field.index()]
    }

    /// The value at one level. For a mark, that is one bit.
    pub(crate) fn at(&self, level: Level) -> Value {
        match Field::at(level) {
            Some(field) if field.is_mark() => {
                Value::of(self.get(field).number() >> Field::bit(level) & 1)
            }
            Some(field) => self.get(field),
            None => Value::of(self.true_unknowns.contains(&level).into()),
        }
    }

    pub(super) fn set(&mut self, level: Level, value: Value) {
        match Field::at(level) {
            Some(field) if field.is_mark() => {
                let bits = self.get(field).number() | value.number() << Field::bit(level);
                self.values[field.index()] = Value::of(bits);
            }
            Some(field) => self.values[field.index()] = value,
            None if value != Value::ZERO => self.true_unknowns.push(level),
            None => {}
        }
    }

    /// The packet that has the most preferred value in every field.
    pub(super) fn preferred() -> Self {
        let mut values = [Value::ZERO; Field::COUNT];
        for field in Field::all() {
            values[field.index()] = preferred(field)[0].0;
        }

        Self {
            values,
            true_unknowns: Vec::new(),
        }
    }
}

impl Diagrams {
    pub(crate) fn contains(&self, mut set: Set, point: &Point) -> bool {
        while self.level(set) != Level::MAX {
            set = self.child(set, point.at(self.level(set)));
        }
        !set.is_empty()
    }

    /// The most preferred value that does not lead to `NONE` from the first node of `set`.
    pub(super) fn choose(&self, set: Set) -> Option<Value> {
        let edges = self.edges(set);
        let field = Field::at(self.level(set));
        for &(first, end) in field.map_or(&[][..], preferred) {
            let from = edges.partition_point(|edge| edge.start <= first) - 1;
            let mut inside = edges[from..].iter().take_while(|edge| edge.start < end);
            let Some(edge) = inside.find(|edge| !edge.child.is_empty()) else {
                continue;
            };

            // A network's first address looks odd as a host's.
            if matches!(field, Some(Field::From | Field::To))
                && let Some(second) = edge.start.next_address()
                && self.child(set, second) == edge.child
            {
                return Some(second.max(first));
            }

            return Some(edge.start.max(first));
        }

        if matches!(field, Some(Field::In | Field::Out)) {
            let name = self
                .spans(set)
                .find_map(|(start, end)| name_within(start, end));
            if name.is_some() {
                return name;
            }
        }

        self.spans(set).next().map(|(start, _)| start)
    }
}
