//! The packets that people have in mind when they leave something unsaid.

use super::Matcher;
use super::carried::stated;
use crate::analysis::sets::{Budgeted, Field, Levels, Set, Space, absent};
use crate::model::{Match, Property, Test};
use crate::ranges::Ranges;
use crate::service::WITH_PORTS;
use crate::{Hook, State};

impl Space<'_> {
    /// New connections that come from, or go to, another machine.
    pub(crate) fn connections(&mut self) -> Budgeted<Set> {
        let sets = [self.states(|state| state == State::New)?, self.remote()?];
        self.sets.and_all(sets)
    }

    /// The packets that have nothing to do with the loopback.
    pub(crate) fn remote(&mut self) -> Budgeted<Set> {
        let addresses = ["127.0.0.0/8", "::1"];
        let local = [
            self.loopback(Field::In)?,
            self.loopback(Field::Out)?,
            self.networks(Field::From, &addresses)?,
            self.networks(Field::To, &addresses)?,
        ];

        let local = self.sets.or_all(&local)?;
        self.sets.minus(self.packets, local)
    }

    /// The packets whose `tested` properties are those of an ordinary first packet.
    pub(crate) fn plain(&mut self, hook: Hook, tested: Levels) -> Budgeted<Set> {
        let mut set = Set::ALL;
        for (_, property) in Property::NAMES.into_iter().rev() {
            if tested.has(Field::Property(property).level()) {
                let usual = self.usual(property, hook)?;
                set = self.sets.and(usual, set)?;
            }
        }

        Ok(set)
    }

    fn usual(&mut self, property: Property, hook: Hook) -> Budgeted<Set> {
        use Property::*;

        let mut equal = |value| stated(self, &Test::equal(property, value));
        match property {
            TcpFlags => equal(2),
            Direction | Dnat | Snat | Fragment | IpsecIn | IpsecOut => equal(0),
            ReversePath | LooseReversePath | MarkedReversePath => equal(1),
            Mark | ConnectionMark => {
                Matcher::new(self, hook).all(&[Match::Property(Test::equal(property, 0))])
            }
            RoutingType | SegmentsLeft => {
                let absent = absent(property).unwrap_or_default();
                self.numbers(Field::Property(property), &Ranges::one(absent), absent)
            }
            NextHeader => self.without_extension_header(),
            FromType => self.typed(property, Field::From, hook == Hook::Output),
            ToType | InterfaceToType => self.typed(property, Field::To, hook == Hook::Input),
            PacketType => self.typed(property, Field::To, false),
            Mss | Mac | User | UserGroup | HopLimit | Dscp | Length => Ok(Set::ALL),
        }
    }

    fn without_extension_header(&mut self) -> Budgeted<Set> {
        let mut each = Vec::new();
        for protocol in 0..=u8::MAX {
            let header = stated(self, &Test::equal(Property::NextHeader, protocol.into()))?;
            let protocol = self.protocols(&[protocol])?;
            each.push(self.sets.and(header, protocol)?);
        }
        self.sets.or_all(&each)
    }

    /// The packets whose type is the one that their address suggests.
    fn typed(&mut self, property: Property, side: Field, is_own: bool) -> Budgeted<Set> {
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
            let test = Test::equal(property, property.parse_value(word).unwrap_or_default());
            let networks = self.networks(side, networks)?;
            let typed = stated(self, &test)?;
            set = self.choice(networks, typed, set)?;
        }

        Ok(set)
    }

    /// The packets that have no ports, or a source port that Linux would choose.
    pub(crate) fn ephemeral(&mut self) -> Budgeted<Set> {
        let ports = [(32_768_u16, 60_999)].into_iter().collect();
        let ports = self.numbers(Field::Sport, &ports, u16::MAX)?;
        let with_ports = self.protocols(&WITH_PORTS)?;
        self.choice(with_ports, ports, Set::ALL)
    }

    /// `set`, cut down to each of `wishes` in turn where that leaves something.
    pub(crate) fn narrowed(&mut self, mut set: Set, wishes: &[Set]) -> Budgeted<Set> {
        for &wish in wishes {
            let part = self.sets.and(set, wish)?;
            set = if part.is_empty() { set } else { part };
        }
        Ok(set)
    }
}
