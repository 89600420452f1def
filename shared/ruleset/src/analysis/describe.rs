//! Describes the values of a packet's fields in words, at a bounded length.

use std::fmt::Display;

use super::sets::{Budgeted, Field, Level, PacketSets, Set, Value, absent, pattern_span};
use crate::State;
use crate::address::{AddressSet, Family};
use crate::model::{Property, PropertyMatch};
use crate::ranges::{self, Ranges, low_bits};
use crate::service::{Ports, Services};

/// The most items that a list in a sentence names.
const MAX_NAMED: usize = 6;

/// Joins the first few items and counts the rest, as in "a, b, c and 12 more".
pub(super) fn short_list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let named: Vec<String> = items
        .by_ref()
        .take(MAX_NAMED)
        .map(|item| item.to_string())
        .collect();

    match items.count() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// Whether the addresses come to at least a quarter of IPv4, or of IPv6's global unicast. Findings
/// call that "the world".
pub(super) fn is_most_of_internet(addresses: &AddressSet) -> bool {
    let global = AddressSet::constant(&["2000::/3"]).v6;
    let ipv4: u64 = addresses
        .v4
        .iter()
        .map(|(first, last)| u64::from(last - first) + 1)
        .sum();

    let ipv6: u128 = addresses
        .v6
        .intersection(&global)
        .iter()
        .map(|(a, b)| b - a + 1)
        .sum();

    ipv4 >= 1 << 30 || ipv6 >= 1 << 123
}

impl PacketSets<'_> {
    /// Describes a set that restricts only `field`, as in "from 10.0.0.0/8".
    pub(super) fn describe(&mut self, field: Field, set: Set) -> Budgeted<String> {
        Ok(match field {
            Field::Service => {
                let services = Services(self.to_numbers(set, 0xff_ffff));
                let names = services.names();
                let others = services.complement().names();
                match others.len() {
                    0 => "everything".into(),
                    count if count < names.len() => {
                        format!("everything but {}", short_list(others))
                    }
                    _ => short_list(names),
                }
            }
            Field::From => format!("from {}", addresses(&self.to_addresses(set))),
            Field::To => format!("to {}", addresses(&self.to_addresses(set))),
            Field::Sport => {
                format!(
                    "with source port {}",
                    short_list(Ports(self.to_numbers(set, u16::MAX)).names())
                )
            }
            Field::In => format!("arriving on {}", self.interface_names(set)),
            Field::Out => format!("leaving by {}", self.interface_names(set)),
            Field::State => {
                let wanted = self.to_numbers(set, u8::MAX);
                let states = (0..)
                    .zip(State::NAMES)
                    .filter(|(at, _)| wanted.contains(*at));
                format!("in state {}", short_list(states.map(|(_, (name, _))| name)))
            }
            Field::Property(property) if field.is_mark() => {
                let others = self.diagrams.not(set)?;
                let negated = || Some(format!("other than {}", self.mark_name(others)?));
                let name = self.mark_name(set).or_else(negated);
                format!(
                    "with {} {}",
                    property.key(),
                    name.as_deref().unwrap_or("of some values")
                )
            }
            Field::Property(property) => {
                format!(
                    "with {} {}",
                    property.key(),
                    self.property_values(property, set)
                )
            }
            Field::Time => {
                let time = |value: Value| self.time(value).to_string();
                short_list(self.diagrams.spans(set).map(|span| match span {
                    (Value::ZERO, Some(end)) => format!("until {}", time(end)),
                    (start, Some(end)) => format!("between {} and {}", time(start), time(end)),
                    (start, None) => format!("from {} on", time(start)),
                }))
            }
        })
    }

    /// The values of a set that restricts only one numeric field, whose last value is `most`.
    fn to_numbers<T: ranges::Unsigned>(&self, set: Set, most: T) -> Ranges<T> {
        if set == Set::ALL {
            return [(T::narrow(0), most)].into_iter().collect();
        }

        let range = |(start, end): (Value, Option<Value>)| {
            (
                T::narrow(start.number()),
                end.map_or(most, |end| T::narrow(end.number() - 1)),
            )
        };

        self.diagrams.spans(set).map(range).collect()
    }

    /// Describes a set of interfaces by the patterns that the rules use, as in "wg* but wg9". A
    /// pattern is named where the set treats it differently from the next wider one.
    fn interface_names(&self, set: Set) -> String {
        // The last value under a prefix is matched by no longer pattern, so it speaks for the rest.
        let has = |pattern: &str| {
            let last = pattern_span(pattern)
                .1
                .map_or(Value::of(u128::MAX), Value::previous);
            !self.diagrams.child(set, last).is_empty()
        };

        let mut wanted = Vec::new();
        let mut unwanted = Vec::new();
        if has("*") {
            wanted.push("any interface");
        }

        for pattern in &self.patterns {
            let stem = pattern.trim_end_matches('*');
            let mut wider = (0..=stem.len())
                .rev()
                .map(|length| format!("{}*", &stem[..length]));
            let parent = wider.find(|wider| wider != pattern && self.patterns.contains(wider));

            match (has(pattern), has(parent.as_deref().unwrap_or("*"))) {
                (true, false) => wanted.push(pattern),
                (false, true) => unwanted.push(pattern),
                _ => {}
            }
        }

        but(short_list(wanted), short_list(unwanted))
    }

    fn property_values(&self, property: Property, set: Set) -> String {
        let values = self.to_numbers(set, absent(property).unwrap_or(property.max_value()));
        let test = PropertyMatch::new(property, u64::MAX, &values);
        let mut names = if test.values.is_empty() {
            Vec::new()
        } else {
            test.names()
        };

        let unwanted: Vec<String> = names.extract_if(.., |name| name.starts_with('!')).collect();

        if absent(property).is_some_and(|none| values.contains(none)) {
            names.push("none".into());
        }

        but(
            short_list(names),
            short_list(unwanted.iter().map(|name| &name[1..])),
        )
    }

    /// Writes a set of marks as `VALUE/MASK`, if one such pair describes it.
    fn mark_name(&self, mut set: Set) -> Option<String> {
        let mut value = 0_u32;
        let mut mask = 0_u32;
        while self.diagrams.level(set) != Level::MAX {
            let [clear, raised] = [0, 1].map(|bit| self.diagrams.child(set, Value::of(bit)));
            let bit = 1 << Field::bit(self.diagrams.level(set));
            mask |= bit;

            set = match (clear, raised) {
                (Set::NONE, raised) => {
                    value |= bit;
                    raised
                }
                (clear, Set::NONE) => clear,
                _ => return None,
            };
        }

        Some(if mask == u32::MAX {
            format!("{value:#x}")
        } else {
            format!("{value:#x}/{mask:#x}")
        })
    }
}

/// Lists the addresses, or the gaps between them, as in "anywhere but 10.0.0.0/8".
fn addresses(set: &AddressSet) -> String {
    // A family whose first and last addresses are both there is best described by its gaps.
    let spanned = Family::BOTH.into_iter().filter(|&family| {
        [0, low_bits(family.bits())]
            .into_iter()
            .all(|end| set.contains(family.address(end)))
    });

    let spanned: Vec<&str> = spanned
        .map(|family| family.pick("0.0.0.0/0", "::/0"))
        .collect();
    let whole = AddressSet::constant(&spanned);

    let wanted = if whole.is_all() {
        "anywhere".into()
    } else {
        short_list(whole.union(set).ranges())
    };

    but(wanted, short_list(whole.without(set).ranges()))
}

fn but(wanted: String, unwanted: String) -> String {
    if unwanted.is_empty() {
        wanted
    } else {
        format!("{wanted} but {unwanted}")
    }
}
