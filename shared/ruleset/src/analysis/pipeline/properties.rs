//! Tests of a packet's properties, and the rules that change them on its way.

use super::Matcher;
use super::nat_view::{Address, Port};
use crate::address::{AddressSet, Family};
use crate::analysis::sets::{Budgeted, Field, PacketSets, Set, absent};
use crate::model::{Effect, NewMark, Property, Role, Test};
use crate::ranges::Ranges;
use crate::service::{Services, TCP, WITH_PORTS};
use crate::{ENDED_MARK, Hook};

/// For each bit of a mark, the packets in which it is set.
type Bits = [Set; 32];

/// What the rules so far have done, each to the packets that met it.
pub(super) struct PacketChanges {
    pub(super) untracked: Set,
    /// The packet's and the connection's, once a rule has looked at them.
    marks: [Option<Bits>; 2],
    rewrites: Vec<Rewrite>,
}

#[derive(Clone, Copy)]
struct Rewrite {
    property: Property,
    packets: Set,
    /// `None` is unknown.
    value: Option<u64>,
    is_before_routing: bool,
}

impl PacketChanges {
    pub(super) fn new() -> Self {
        Self {
            untracked: Set::NONE,
            marks: [None; 2],
            rewrites: Vec::new(),
        }
    }

    pub(super) fn is_changed_by(effect: &Effect) -> bool {
        !matches!(
            effect,
            Effect::Helper(_) | Effect::Remember { .. } | Effect::Forget { .. } | Effect::Trace
        )
    }
}

impl Matcher<'_, '_> {
    pub(super) fn apply(&mut self, effect: &Effect, packets: Set) -> Budgeted<()> {
        let (property, value) = match *effect {
            Effect::Untrack => {
                self.changes.untracked = self.sets.diagrams.or(self.changes.untracked, packets)?;
                return Ok(());
            }
            Effect::Mark { mask, to } => return self.set_mark(Property::Mark, mask, to, packets),
            Effect::ConnectionMark { mask, to } => {
                return self.set_mark(Property::ConnectionMark, mask, to, packets);
            }
            Effect::Dscp(value) => (Property::Dscp, Some(value.into())),
            Effect::HopLimit(value) => (Property::HopLimit, Some(value.into())),
            Effect::ClampMss(_) => (Property::Mss, None),
            Effect::Helper(_) | Effect::Remember { .. } | Effect::Forget { .. } | Effect::Trace => {
                return Ok(());
            }
        };

        let is_before_routing = self.is_before_routing();
        self.changes.rewrites.push(Rewrite {
            property,
            packets,
            value,
            is_before_routing,
        });

        Ok(())
    }

    pub(super) fn property(&mut self, test: &Test) -> Budgeted<Set> {
        use Property::*;

        self.used_fields = self.used_fields.with(Field::Property(test.property));

        let value = match test.property {
            Mark | ConnectionMark => self.mark_holds(test)?,
            Dscp | HopLimit | Mss => self.rewritten_holds(test)?,
            _ => arriving_with(self.sets, test)?,
        };

        // The packets for which the value is beside the point, and what holds for them.
        let (exempt, holds) = match test.property {
            TcpFlags | Mss => (
                self.sets
                    .services(&Services::protocols(&[TCP]).complement())?,
                false,
            ),
            NextHeader | RoutingType | SegmentsLeft => {
                (self.sets.family(Field::To, Family::Ipv4)?, false)
            }
            Fragment => (self.sets.family(Field::To, Family::Ipv6)?, test.holds(0)),
            User | UserGroup => (Set::of(self.view.chain == Hook::Forward), false),
            Snat => (self.translated(Field::From, self.view.from)?, test.holds(1)),
            Dnat => (self.translated_destination()?, test.holds(1)),
            ToType => {
                let kind = test.property.parse_value(self.destination_type());
                (
                    self.translated(Field::To, self.view.to)?,
                    kind.is_ok_and(|kind| test.holds(kind)),
                )
            }
            FromType | InterfaceToType | PacketType | Mac | Mark | ConnectionMark | Direction
            | HopLimit | Dscp | Length | IpsecIn | IpsecOut | ReversePath | LooseReversePath
            | MarkedReversePath => (Set::NONE, false),
        };

        let set = self.sets.if_then_else(exempt, Set::of(holds), value)?;
        if test.property.needs_tracking() {
            self.if_tracked(set)
        } else {
            Ok(set)
        }
    }

    fn is_before_routing(&self) -> bool {
        matches!(
            self.role,
            Role::Extra {
                hook: Hook::Prerouting,
                ..
            } | Role::Nat {
                hook: Hook::Prerouting
            }
        )
    }

    /// The packets whose address a translation has changed.
    fn translated(&mut self, side: Field, seen: Address) -> Budgeted<Set> {
        let same: AddressSet = match seen {
            Address::Original => return Ok(Set::NONE),
            Address::Unknown => return Ok(Set::ALL),
            Address::Known(address) => [address].into_iter().collect(),
            Address::Localhost => AddressSet::constant(&["127.0.0.1", "::1"]),
        };

        self.sets
            .address_set(side, &AddressSet::all().without(&same))
    }

    fn translated_destination(&mut self) -> Budgeted<Set> {
        let translated = self.translated(Field::To, self.view.to)?;
        let Port::Known(port) = self.view.port else {
            return Ok(translated);
        };

        let same: Services = WITH_PORTS
            .map(|protocol| Services::of(protocol, port, port))
            .into_iter()
            .collect();

        let other_port = self.sets.services(&same.complement())?;
        self.sets.diagrams.or(translated, other_port)
    }

    fn destination_type(&self) -> &'static str {
        match self.view.to {
            Address::Known(address) if address.is_multicast() => "multicast",
            Address::Known(address) if address == std::net::Ipv4Addr::BROADCAST => "broadcast",
            Address::Known(address) if !address.is_loopback() && self.view.chain != Hook::Input => {
                "unicast"
            }
            _ => "local",
        }
    }

    fn rewritten_holds(&mut self, test: &Test) -> Budgeted<Set> {
        // A router takes one off the hop limit after prerouting.
        let has_hopped = test.property == Property::HopLimit
            && self.view.chain == Hook::Forward
            && !self.is_before_routing();
        let mut set = if has_hopped {
            let earlier = (0..=255_u64).filter(|hops| test.holds(hops.saturating_sub(1)));
            let values = earlier.map(|hops| (hops, hops)).collect();
            arriving_with(
                self.sets,
                &Test {
                    values,
                    ..test.clone()
                },
            )?
        } else {
            arriving_with(self.sets, test)?
        };

        for rewrite in self.changes.rewrites.clone() {
            let lost = u64::from(has_hopped && rewrite.is_before_routing);
            let holding = match rewrite.value {
                _ if rewrite.property != test.property => continue,
                Some(value) => Set::of(test.holds(value.saturating_sub(lost))),
                None if test.values.is_empty() || test.opposite().values.is_empty() => continue,
                None => self.unknown(format!("{test:?}"))?,
            };
            set = self.sets.if_then_else(rewrite.packets, holding, set)?;
        }

        Ok(set)
    }

    fn mark(&mut self, property: Property) -> Budgeted<&mut Bits> {
        self.used_fields = self.used_fields.with(Field::Property(property));
        let known = &mut self.changes.marks[usize::from(property == Property::ConnectionMark)];
        let mut bits = known.unwrap_or([Set::NONE; 32]);
        if known.is_none() {
            for (level, bit) in (Field::Property(property).level()..).zip(&mut bits) {
                *bit = self.sets.flag(level)?;
            }
        }

        Ok(known.insert(bits))
    }

    fn set_mark(
        &mut self,
        property: Property,
        mask: u32,
        to: NewMark,
        packets: Set,
    ) -> Budgeted<()> {
        let (new, packets) = match (to, property) {
            (NewMark::Value(value), _) => (
                std::array::from_fn(|bit| Set::of(value >> bit & 1 == 1)),
                packets,
            ),
            (NewMark::Other, Property::Mark) => {
                let mut copied = *self.mark(Property::ConnectionMark)?;
                copied[ENDED_MARK.ilog2() as usize] = Set::NONE;
                (copied, self.if_tracked(packets)?)
            }
            (NewMark::Other, _) => (*self.mark(Property::Mark)?, packets),
        };

        let mut bits = *self.mark(property)?;
        for bit in (0..32).filter(|bit| mask >> bit & 1 == 1) {
            bits[bit] = self.sets.if_then_else(packets, new[bit], bits[bit])?;
        }

        *self.mark(property)? = bits;

        Ok(())
    }

    fn mark_holds(&mut self, test: &Test) -> Budgeted<Set> {
        let mut bits = *self.mark(test.property)?;
        (0..32)
            .filter(|bit| test.mask >> bit & 1 == 0)
            .for_each(|bit| bits[bit] = Set::NONE);

        let values: Ranges<u32> = test
            .values
            .iter()
            .map(|(first, last)| (first as u32, last as u32))
            .collect();

        let diagrams = &mut self.sets.diagrams;
        let mut prefixes = Vec::new();
        for (first, length) in values.prefixes() {
            let mut set = Set::ALL;
            for bit in (32 - usize::from(length)..32).rev() {
                let is_set = first >> bit & 1 == 1;
                set = if is_set {
                    diagrams.and(set, bits[bit])?
                } else {
                    diagrams.minus(set, bits[bit])?
                };
            }

            prefixes.push(set);
        }

        diagrams.or_all(&prefixes)
    }
}

/// The packets that arrive with a value that passes the test, for a property that is no mark.
pub(super) fn arriving_with(sets: &mut PacketSets<'_>, test: &Test) -> Budgeted<Set> {
    let field = Field::Property(test.property);
    let most = test.property.most();
    if test.property != Property::TcpFlags {
        return sets.numbers(field, &test.values, absent(test.property).unwrap_or(most));
    }
    let passing = (0..=most).filter(|&flags| test.holds(flags));
    sets.numbers(field, &passing.map(|flags| (flags, flags)).collect(), most)
}
