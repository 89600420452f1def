//! Builds the set of packets for each value of a configuration: addresses, services, interfaces,
//! states and times.

use std::collections::BTreeSet;

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use super::diagram::Checkpoint;
use super::{
    Budgeted, Diagrams, Field, FieldSet, Level, OverBudget, Point, Set, Value, pattern_span,
};
use crate::address::{AddressRange, AddressSet, Family};
use crate::interface::{Interfaces, LOOPBACK};
use crate::model::Addresses;
use crate::ranges::{self, Ranges};
use crate::service::{ICMPV4, ICMPV6, Services};
use crate::{Digest, Lists, State};

/// Identifies an unknown. Two rule sets that have the same key are taken to get the same answer.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct UnknownKey {
    /// The match that depends on run-time state, as text.
    pub(crate) question: String,
    /// The services of its rule.
    pub(crate) services: Option<Services>,
    /// How often the pipeline has asked the same, this time included.
    pub(crate) count: usize,
}

/// The packet sets of one analysis, and the means to build more. Nothing is shared between
/// analyses.
pub(crate) struct PacketSets<'a> {
    pub(crate) diagrams: Diagrams,
    pub(crate) lists: &'a Lists,
    pub(crate) now: Timestamp,
    /// Every valid packet: its addresses, and its ICMP, are of one family.
    pub(crate) packets: Set,
    /// The interface patterns seen so far, by which sets of interfaces are described.
    pub(crate) patterns: BTreeSet<String>,
    /// The values that an example has in the fields that its set leaves free.
    pub(super) default_point: Point,
    /// The set of each address list, as a source or a destination.
    list_cache: FxHashMap<(Digest, Level), Set>,
    unknowns: FxHashMap<UnknownKey, Level>,
}

impl<'a> PacketSets<'a> {
    /// Starts an analysis with a budget of `steps`.
    pub(crate) fn new(lists: &'a Lists, now: Timestamp, steps: usize) -> Budgeted<Self> {
        let mut sets = Self {
            diagrams: Diagrams::new(steps),
            lists,
            now,
            packets: Set::NONE,
            patterns: BTreeSet::new(),
            default_point: Point::preferred(),
            list_cache: FxHashMap::default(),
            unknowns: FxHashMap::default(),
        };

        for family in Family::BOTH {
            let other_icmp = sets.protocols(&[family.pick(ICMPV6, ICMPV4)])?;
            let sides = [
                sets.family(Field::From, family)?,
                sets.family(Field::To, family)?,
            ];

            let both = sets.diagrams.and_all(sides)?;
            let packets = sets.diagrams.minus(both, other_icmp)?;
            sets.packets = sets.diagrams.or(sets.packets, packets)?;
        }

        Ok(sets)
    }

    /// May free the sets made since `checkpoint`, so the caller must hold none of them.
    pub(crate) fn free_since(&mut self, checkpoint: Checkpoint) {
        if self.diagrams.free_since(checkpoint) {
            self.list_cache.retain(|_, set| set.is_before(checkpoint));
        }
    }

    /// The packets whose `field` is one of `numbers`. `most` is the field's last value.
    pub(crate) fn numbers<T: ranges::Unsigned>(
        &mut self,
        field: Field,
        numbers: &Ranges<T>,
        most: T,
    ) -> Budgeted<Set> {
        let span = |(first, last): (T, T)| {
            (
                Value::of(first.into()),
                (last < most).then(|| Value::of(last.into() + 1)),
            )
        };
        self.diagrams
            .within(field.level(), numbers.iter().map(span))
    }

    pub(crate) fn services(&mut self, services: &Services) -> Budgeted<Set> {
        self.numbers(Field::Service, &services.0, 0xff_ffff)
    }

    pub(crate) fn protocols(&mut self, protocols: &[u8]) -> Budgeted<Set> {
        self.services(&Services::protocols(protocols))
    }

    pub(crate) fn states(&mut self, is_wanted: impl Fn(State) -> bool) -> Budgeted<Set> {
        let wanted = (0_u8..)
            .zip(State::NAMES)
            .filter(|(_, (_, state))| is_wanted(*state));
        let wanted = wanted.map(|(at, _)| (at, at)).collect();
        self.numbers(Field::State, &wanted, State::NAMES.len() as u8 - 1)
    }

    pub(crate) fn family(&mut self, side: Field, family: Family) -> Budgeted<Set> {
        let span = family.pick(
            (Value::ZERO, Some(Value::FIRST_IPV6)),
            (Value::FIRST_IPV6, None),
        );
        self.diagrams.within(side.level(), [span])
    }

    pub(crate) fn address_set(&mut self, side: Field, set: &AddressSet) -> Budgeted<Set> {
        let span = |range: AddressRange| {
            let first = Value::in_family(range.family, range.first);
            let last = Value::in_family(range.family, range.last);
            (first, last.next_address())
        };

        self.diagrams.within(side.level(), set.ranges().map(span))
    }

    pub(crate) fn networks(&mut self, side: Field, networks: &[&str]) -> Budgeted<Set> {
        self.address_set(side, &AddressSet::constant(networks))
    }

    /// The packets that have one of `addresses` on this side.
    ///
    /// A list that is missing leaves the analysis undecided, as one that is too long does.
    pub(crate) fn addresses(&mut self, side: Field, addresses: &Addresses) -> Budgeted<Set> {
        let set = addresses.set(self.lists).map_err(|_| OverBudget)?;
        let Addresses::List { digest, .. } = addresses else {
            return self.address_set(side, set);
        };

        if let Some(&known) = self.list_cache.get(&(*digest, side.level())) {
            return Ok(known);
        }

        let set = self.address_set(side, set)?;
        self.list_cache.insert((*digest, side.level()), set);
        Ok(set)
    }

    /// The addresses of a set that restricts only the source, or only the destination.
    pub(crate) fn to_addresses(&self, set: Set) -> AddressSet {
        if set == Set::ALL {
            return AddressSet::all();
        }

        let mut ranges = Vec::new();
        for (start, end) in self.diagrams.spans(set) {
            for family in Family::BOTH {
                let first = start.max(Value::in_family(family, 0));
                let last = match end {
                    Some(end) if end <= first => continue,
                    Some(end) if end.family() == family => end.number() - 1,
                    _ => ranges::low_bits(family.bits()),
                };

                if first.family() == family {
                    ranges.push(AddressRange {
                        family,
                        first: first.number(),
                        last,
                    });
                }
            }
        }

        ranges.into_iter().collect()
    }

    pub(crate) fn interfaces(&mut self, side: Field, interfaces: &Interfaces) -> Budgeted<Set> {
        let patterns = interfaces.patterns();
        for pattern in patterns {
            if !self.patterns.contains(pattern) {
                self.patterns.insert(pattern.clone());
            }
        }

        self.diagrams.within(
            side.level(),
            patterns.iter().map(|pattern| pattern_span(pattern)),
        )
    }

    pub(crate) fn loopback(&mut self, side: Field) -> Budgeted<Set> {
        self.interfaces(side, &Interfaces::new(vec![LOOPBACK.into()]))
    }

    /// The packets that are sent before `time`.
    pub(crate) fn before(&mut self, time: Timestamp) -> Budgeted<Set> {
        match u128::try_from(time.duration_since(self.now).as_nanos()) {
            Ok(0) | Err(_) => Ok(Set::NONE),
            Ok(left) => self
                .diagrams
                .within(Field::Time.level(), [(Value::ZERO, Some(Value::of(left)))]),
        }
    }

    /// The packets that are sent now, before any further rule expires.
    pub(crate) fn at_present(&mut self) -> Budgeted<Set> {
        self.diagrams
            .within(Field::Time.level(), [(Value::ZERO, Some(Value::of(1)))])
    }

    /// The packets for which a level that is 0 or 1 is 1.
    pub(crate) fn flag(&mut self, level: Level) -> Budgeted<Set> {
        self.diagrams.within(level, [(Value::of(1), None)])
    }

    /// The packets for which the unknown is true. A new key gets a new level.
    pub(crate) fn unknown(&mut self, key: UnknownKey) -> Budgeted<Set> {
        let next = Field::FIRST_UNKNOWN + self.unknowns.len() as Level;
        let level = *self.unknowns.entry(key).or_insert(next);
        self.flag(level)
    }

    /// The packets that are in `set` for some values of the unknowns.
    pub(crate) fn possible(&mut self, set: Set) -> Budgeted<Set> {
        if !self.diagrams.splits_at_or_after(set, Field::FIRST_UNKNOWN) {
            return Ok(set);
        }
        self.diagrams.project(set, Set::ALL, FieldSet::PACKET)
    }

    /// The addresses that the packets of `set` have on one side.
    pub(crate) fn addresses_in(&mut self, set: Set, side: Field) -> Budgeted<AddressSet> {
        let addresses = self
            .diagrams
            .project(set, Set::ALL, FieldSet::of(&[side]))?;
        self.diagrams.spend(self.diagrams.edges(addresses).len())?;
        Ok(self.to_addresses(addresses))
    }

    /// `then` within `guard`, and `otherwise` outside it.
    pub(crate) fn if_then_else(&mut self, guard: Set, then: Set, otherwise: Set) -> Budgeted<Set> {
        let inside = self.diagrams.and(guard, then)?;
        let outside = self.diagrams.minus(otherwise, guard)?;
        self.diagrams.or(inside, outside)
    }
}
