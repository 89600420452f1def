//! One packet out of a set.

use jiff::{SignedDuration, Timestamp};

use super::interface_names::{name_of, name_within, value_of};
use super::{Budgeted, Diagrams, Field, FieldSet, Level, PacketSets, Set, Value, absent};
use crate::address::Family;
use crate::interface::LOOPBACK;
use crate::model::Property;
use crate::service::{TCP, WITH_PORTS};
use crate::{Hook, Packet, State};

/// A packet, with an answer for each unknown.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    values: [Value; Field::COUNT],
    /// The unknowns that hold.
    true_unknowns: Vec<Level>,
}

/// From the first value to before the second.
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

/// The documentation networks, then unicast addresses.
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

/// The values that make a natural example, best first.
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

    pub(crate) fn at(&self, level: Level) -> Value {
        match Field::at(level) {
            Some(field) if field.is_mark() => {
                Value::of(self.get(field).number() >> Field::bit(level) & 1)
            }
            Some(field) => self.get(field),
            None => Value::of(self.true_unknowns.contains(&level).into()),
        }
    }

    fn set(&mut self, level: Level, value: Value) {
        match Field::at(level) {
            Some(field) if field.is_mark() => {
                let bits = self.get(field).number() | value.number() << Field::bit(level);
                self.values[field.index()] = Value::of(bits);
            }
            Some(field) => self.values[field.index()] = value,
            None => self
                .true_unknowns
                .extend((value != Value::ZERO).then_some(level)),
        }
    }

    pub(super) fn preferred() -> Self {
        let mut values = [Value::ZERO; Field::COUNT];
        Field::all().for_each(|field| values[field.index()] = preferred(field)[0].0);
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

    /// A value that leads somewhere from the first node of `set`.
    fn choose(&self, set: Set) -> Option<Value> {
        let edges = self.edges(set);
        let field = Field::at(self.level(set));
        for &(first, end) in field.map_or(&[][..], preferred) {
            let from = edges.partition_point(|edge| edge.start <= first) - 1;
            let mut inside = edges[from..].iter().take_while(|edge| edge.start < end);
            let Some(edge) = inside.find(|edge| !edge.child.is_empty()) else {
                continue;
            };

            // A network's first address looks odd as a host's.
            let is_address = matches!(field, Some(Field::From | Field::To));
            let second = edge.start.next_address().filter(|_| is_address);
            let second = second.filter(|&second| self.child(set, second) == edge.child);
            return Some(second.unwrap_or(edge.start).max(first));
        }

        let is_name = matches!(field, Some(Field::In | Field::Out));
        let mut names = self.spans(set).take_while(|_| is_name);
        let name = names.find_map(|(start, end)| name_within(start, end));
        name.or_else(|| self.spans(set).next().map(|(start, _)| start))
    }
}

impl PacketSets<'_> {
    /// The most natural packet of a set that lies within `self.packets`.
    pub(crate) fn pick(&self, mut set: Set) -> Option<Point> {
        let mut point = self.default_point.clone();
        while self.diagrams.level(set) != Level::MAX {
            let value = self.diagrams.choose(set)?;
            point.set(self.diagrams.level(set), value);
            set = self.diagrams.child(set, value);
        }
        (!set.is_empty()).then_some(point)
    }

    /// The set of that one packet, under any answers to the unknowns.
    pub(crate) fn singleton(&mut self, point: &Point) -> Budgeted<Set> {
        let mut set = Set::ALL;
        for field in Field::all() {
            for level in (field.level()..).take(if field.is_mark() { 32 } else { 1 }) {
                let value = point.at(level);
                let next = match field {
                    Field::From | Field::To => value.next_address(),
                    _ => value.number().checked_add(1).map(Value::of),
                };
                let alone = self.diagrams.within(level, [(value, next)])?;
                set = self.diagrams.and(set, alone)?;
            }
        }

        Ok(set)
    }

    pub(crate) fn time(&self, value: Value) -> Timestamp {
        let later = SignedDuration::from_nanos_i128(value.number() as i128);
        self.now.checked_add(later).unwrap_or(self.now)
    }

    /// States the `used_fields` fields, where `trace` would not assume the same.
    pub(crate) fn packet(&self, point: &Point, chain: Hook, used_fields: FieldSet) -> Packet {
        let number = |field| point.get(field).number();
        let from = point.get(Field::From).address();
        let to = point.get(Field::To).address();
        let protocol = (number(Field::Service) >> 16) as u8;
        let port = number(Field::Service) as u16;
        let time = self.time(point.get(Field::Time));
        let mut packet = Packet::new(chain, from, to, protocol, port, time);

        packet.state = State::NAMES[number(Field::State) as usize].1;
        packet.sport = Some(number(Field::Sport) as u16)
            .filter(|_| used_fields.has(Field::Sport.level()) && WITH_PORTS.contains(&protocol));

        let interface = |field: Field| {
            let is_assumed =
                !used_fields.has(field.level()) && !from.is_loopback() && !to.is_loopback();
            Some(name_of(point.get(field))).filter(|name| name == LOOPBACK || !is_assumed)
        };
        packet.in_interface = interface(Field::In).filter(|_| chain != Hook::Output);
        packet.out_interface = interface(Field::Out)
            .filter(|_| chain != Hook::Input || used_fields.has(Field::Out.level()));

        for (_, property) in Property::NAMES {
            let field = Field::Property(property);
            let value = Some(number(field) as u64).filter(|&value| Some(value) != absent(property));
            if used_fields.has(field.level()) && !is_assumed(property, value, &packet) {
                packet.properties.insert(property, value);
            }
        }

        packet
    }
}

fn is_assumed(property: Property, value: Option<u64>, packet: &Packet) -> bool {
    use Property::*;

    let is_new = packet.state == State::New;
    match property {
        TcpFlags | Mss if packet.protocol != TCP => true,
        NextHeader | RoutingType | SegmentsLeft if packet.from.is_ipv4() => true,
        TcpFlags => is_new && value == Some(2),
        ConnectionMark | Direction | Dnat | Snat => is_new && value == Some(0),
        Mark | Fragment | IpsecIn | IpsecOut => value == Some(0),
        NextHeader => value == Some(packet.protocol.into()),
        RoutingType | SegmentsLeft => value.is_none(),
        _ => false,
    }
}
