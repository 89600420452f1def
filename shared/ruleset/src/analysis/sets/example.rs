//! Picks an example out of a set of packets, and turns it into a [`Packet`] that `trace` takes.

use jiff::{SignedDuration, Timestamp};

use super::interface_names::name_of;
use super::{Budgeted, Field, FieldSet, Level, PacketSets, Point, Set, Value, absent};
use crate::interface::LOOPBACK;
use crate::model::Property;
use crate::service::{TCP, WITH_PORTS};
use crate::{Hook, Packet, State};

impl PacketSets<'_> {
    /// The most plausible packet of `set`, or `None` if it is empty. `set` must lie within
    /// `self.packets`.
    pub(crate) fn pick(&self, mut set: Set) -> Option<Point> {
        let mut point = self.default_point.clone();
        while self.diagrams.level(set) != Level::MAX {
            let value = self.diagrams.choose(set)?;
            point.set(self.diagrams.level(set), value);
            set = self.diagrams.child(set, value);
        }
        (!set.is_empty()).then_some(point)
    }

    /// The set of that one packet, under any values of the unknowns.
    pub(crate) fn singleton(&mut self, point: &Point) -> Budgeted<Set> {
        let mut set = Set::ALL;
        for field in Field::all() {
            let levels = if field.is_mark() { 32 } else { 1 };
            for level in (field.level()..).take(levels) {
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

    /// The time that a value of `Field::Time` stands for.
    pub(crate) fn time(&self, value: Value) -> Timestamp {
        let later = SignedDuration::from_nanos_i128(value.number() as i128);
        self.now.checked_add(later).unwrap_or(self.now)
    }

    /// Turns a point into a packet to show. Beyond addresses, service, state and time it gives the
    /// `used_fields`, where `trace` would not assume the same.
    pub(crate) fn packet(&self, point: &Point, chain: Hook, used_fields: FieldSet) -> Packet {
        let number = |field| point.get(field).number();
        let from = point.get(Field::From).address();
        let to = point.get(Field::To).address();
        let protocol = (number(Field::Service) >> 16) as u8;
        let port = number(Field::Service) as u16;
        let time = self.time(point.get(Field::Time));
        let mut packet = Packet::new(chain, from, to, protocol, port, time);

        packet.state = State::NAMES[number(Field::State) as usize].1;
        if used_fields.has(Field::Sport.level()) && WITH_PORTS.contains(&protocol) {
            packet.sport = Some(number(Field::Sport) as u16);
        }

        let interface = |field: Field| {
            let is_assumed =
                !used_fields.has(field.level()) && !from.is_loopback() && !to.is_loopback();
            Some(name_of(point.get(field))).filter(|name| name == LOOPBACK || !is_assumed)
        };
        if chain != Hook::Output {
            packet.in_interface = interface(Field::In);
        }
        if chain != Hook::Input || used_fields.has(Field::Out.level()) {
            packet.out_interface = interface(Field::Out);
        }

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

/// Whether a property can go unsaid: `trace` assumes this value, or the packet cannot have it.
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
