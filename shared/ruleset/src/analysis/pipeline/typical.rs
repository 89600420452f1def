//! The typical packets, which people have in mind when a test or a rule leaves a field out: new
//! connections from another machine, without odd flags or marks.

use super::Matcher;
use super::properties::arriving_with;
use crate::analysis::sets::{Budgeted, Field, FieldSet, PacketSets, Set, absent};
use crate::model::{Match, Property, PropertyMatch};
use crate::ranges::Ranges;
use crate::service::WITH_PORTS;
use crate::{Hook, State};

impl PacketSets<'_> {
    /// New connections that come from, or go to, another machine.
    pub(crate) fn new_connections(&mut self) -> Budgeted<Set> {
        let parts = [
            self.states(|state| state == State::New)?,
            self.non_loopback()?,
        ];
        self.diagrams.and_all(parts)
    }

    /// The packets that have neither a loopback interface nor a loopback address.
    pub(crate) fn non_loopback(&mut self) -> Budgeted<Set> {
        let addresses = ["127.0.0.0/8", "::1"];
        let local = [
            self.loopback(Field::In)?,
            self.loopback(Field::Out)?,
            self.networks(Field::From, &addresses)?,
            self.networks(Field::To, &addresses)?,
        ];

        let local = self.diagrams.or_all(&local)?;
        self.diagrams.minus(self.packets, local)
    }

    /// The packets whose properties among `used_fields` are those of a connection's usual first
    /// packet.
    pub(crate) fn typical_properties(
        &mut self,
        hook: Hook,
        used_fields: FieldSet,
    ) -> Budgeted<Set> {
        let mut set = Set::ALL;
        for (_, property) in Property::NAMES.into_iter().rev() {
            if used_fields.has(Field::Property(property).level()) {
                let typical_value = self.typical_value(property, hook)?;
                set = self.diagrams.and(typical_value, set)?;
            }
        }

        Ok(set)
    }

    fn typical_value(&mut self, property: Property, hook: Hook) -> Budgeted<Set> {
        use Property::*;

        let mut equal = |value| arriving_with(self, &PropertyMatch::equal(property, value));
        match property {
            TcpFlags => equal(2),
            Direction | Dnat | Snat | Fragment | IpsecIn | IpsecOut => equal(0),
            ReversePath | LooseReversePath | MarkedReversePath => equal(1),
            Mark | ConnectionMark => {
                Matcher::new(self, hook).all(&[Match::Property(PropertyMatch::equal(property, 0))])
            }
            RoutingType | SegmentsLeft => {
                let absent = absent(property).unwrap_or_default();
                self.numbers(Field::Property(property), &Ranges::one(absent), absent)
            }
            NextHeader => self.without_extension_header(),
            FromType => self.with_address_type(property, Field::From, hook == Hook::Output),
            ToType | InterfaceToType => {
                self.with_address_type(property, Field::To, hook == Hook::Input)
            }
            PacketType => self.with_address_type(property, Field::To, false),
            Mss | Mac | User | UserGroup | HopLimit | Dscp | Length => Ok(Set::ALL),
        }
    }

    fn without_extension_header(&mut self) -> Budgeted<Set> {
        let mut each = Vec::new();
        for protocol in 0..=u8::MAX {
            let header = arriving_with(
                self,
                &PropertyMatch::equal(Property::NextHeader, protocol.into()),
            )?;
            let protocol = self.protocols(&[protocol])?;
            each.push(self.diagrams.and(header, protocol)?);
        }
        self.diagrams.or_all(&each)
    }

    /// The packets whose address type is the one that their address suggests. `is_own` says that a
    /// unicast address on this side is the host's.
    fn with_address_type(
        &mut self,
        property: Property,
        side: Field,
        is_own: bool,
    ) -> Budgeted<Set> {
        let is_link = property == Property::PacketType;
        let own = if is_link { "host" } else { "local" };
        let kinds = [
            (
                &["0.0.0.0/0", "::/0"][..],
                if is_own || is_link { own } else { "unicast" },
            ),
            (&["127.0.0.0/8", "::1"], own),
            (&["224.0.0.0/4", "ff00::/8"], "multicast"),
            (&["255.255.255.255"], "broadcast"),
        ];

        let mut set = Set::NONE;
        for (networks, word) in kinds {
            let test =
                PropertyMatch::equal(property, property.parse_value(word).unwrap_or_default());
            let networks = self.networks(side, networks)?;
            let with_address_type = arriving_with(self, &test)?;
            set = self.if_then_else(networks, with_address_type, set)?;
        }

        Ok(set)
    }

    /// The packets that have no ports, or a source port that Linux would choose.
    pub(crate) fn ephemeral_source_port(&mut self) -> Budgeted<Set> {
        let ports = [(32_768_u16, 60_999)].into_iter().collect();
        let ports = self.numbers(Field::Sport, &ports, u16::MAX)?;
        let with_ports = self.protocols(&WITH_PORTS)?;
        self.if_then_else(with_ports, ports, Set::ALL)
    }

    /// Narrows `set` to each of `preferences` in turn, skipping those that would leave nothing.
    pub(crate) fn prefer(&mut self, mut set: Set, preferences: &[Set]) -> Budgeted<Set> {
        for &preference in preferences {
            let part = self.diagrams.and(set, preference)?;
            if !part.is_empty() {
                set = part;
            }
        }
        Ok(set)
    }
}
