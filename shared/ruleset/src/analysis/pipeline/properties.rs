//! Matches on a packet's properties (marks, TCP flags, DSCP and so on), and the effects that change
//! them.
//!
//! Every set is of packets as they arrive, so an effect changes no set. It is recorded in the
//! matcher's `changes`, and a later match on that property is put in terms of arriving packets.
//! After "set mark 1 on tcp/80", "mark is 1" means "tcp/80, or arrived with mark 1".

use super::Matcher;
use super::changes::{Bits, Rewrite};
use super::nat_view::{Address, Port};
use crate::address::{AddressSet, Family};
use crate::analysis::sets::{Budgeted, Field, PacketSets, Set, absent};
use crate::model::{Effect, NewMark, Property, PropertyMatch, Role};
use crate::ranges::Ranges;
use crate::service::{Services, TCP, WITH_PORTS};
use crate::{ENDED_MARK, Hook};

impl Matcher<'_, '_> {
    /// Records that `effect` is applied to `packets`.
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

    /// The packets that pass a match on a property, after the effects so far.
    pub(super) fn property(&mut self, test: &PropertyMatch) -> Budgeted<Set> {
        use Property::*;

        self.used_fields = self.used_fields.with(Field::Property(test.property));

        let value = match test.property {
            Mark | ConnectionMark => self.mark_holds(test)?,
            Dscp | HopLimit | Mss => self.rewritten_holds(test)?,
            _ => arriving_with(self.sets, test)?,
        };

        // For the `exempt` packets the arriving value does not count, and `holds` is the answer.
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

    /// The packets whose destination address or port a translation has changed.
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

    /// The address type of a translated destination.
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

    /// As `property`, for a header field that earlier rules may have overwritten.
    fn rewritten_holds(&mut self, test: &PropertyMatch) -> Budgeted<Set> {
        // A router takes one off the hop limit after prerouting.
        let has_hopped = test.property == Property::HopLimit
            && self.view.chain == Hook::Forward
            && !self.is_before_routing();
        let mut set = if has_hopped {
            let earlier = (0..=255_u64).filter(|hops| test.holds(hops.saturating_sub(1)));
            let values = earlier.map(|hops| (hops, hops)).collect();
            arriving_with(
                self.sets,
                &PropertyMatch {
                    values,
                    ..test.clone()
                },
            )?
        } else {
            arriving_with(self.sets, test)?
        };

        for rewrite in self.changes.rewrites.clone() {
            if rewrite.property != test.property {
                continue;
            }

            let lost = u64::from(has_hopped && rewrite.is_before_routing);
            let holding = match rewrite.value {
                Some(value) => Set::of(test.holds(value.saturating_sub(lost))),
                None if test.values.is_empty() || test.opposite().values.is_empty() => continue,
                None => self.unknown(format!("{test:?}"))?,
            };
            set = self.sets.if_then_else(rewrite.packets, holding, set)?;
        }

        Ok(set)
    }

    /// The current bits of the packet's or the connection's mark.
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

    /// As `property`, for a mark. Its ranges of values are cut into prefixes, each of which fixes
    /// some bits.
    fn mark_holds(&mut self, test: &PropertyMatch) -> Budgeted<Set> {
        let mut bits = *self.mark(test.property)?;
        for bit in (0..32).filter(|bit| test.mask >> bit & 1 == 0) {
            bits[bit] = Set::NONE;
        }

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

/// The packets that arrive with a value that passes the match. The property must not be a mark.
pub(super) fn arriving_with(sets: &mut PacketSets<'_>, test: &PropertyMatch) -> Budgeted<Set> {
    let field = Field::Property(test.property);
    let most = test.property.max_value();
    if test.property != Property::TcpFlags {
        return sets.numbers(field, &test.values, absent(test.property).unwrap_or(most));
    }
    let passing = (0..=most).filter(|&flags| test.holds(flags));
    sets.numbers(field, &passing.map(|flags| (flags, flags)).collect(), most)
}
