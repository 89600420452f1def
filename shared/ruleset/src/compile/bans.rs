//! The sets of banned addresses, and the matches that look in them.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::Host;
use super::ir::{Elements, Field, Object, Objects, Set, Statement, Value};
use crate::Hook;
use crate::address::{AddressRange, AddressSet, Family};
use crate::model::Side;

/// Adds the sets of banned hosts and networks. An agent has them even when they are empty, so that
/// a ban changes no rule.
pub(super) fn add_sets(host: &Host, objects: &mut Objects) {
    let live = host
        .bans
        .iter()
        .filter(|ban| ban.expires.is_none_or(|expiry| expiry > host.now));

    let mut bans: Vec<_> = live
        .map(|ban| (ban.expires, AddressRange::from(ban.addresses)))
        .collect();

    // Longest lasting first: where prefixes overlap, that one holds.
    bans.sort_by_key(|(expires, _)| std::cmp::Reverse(expires.unwrap_or(Timestamp::MAX)));

    for family in Family::BOTH {
        let mut singles = BTreeMap::new();
        let mut ranges = BTreeMap::new();
        let mut covered = AddressSet::default();
        for &(expires, range) in bans.iter().filter(|(_, range)| range.family == family) {
            if range.first == range.last {
                singles.entry(Value::from(range)).or_insert(expires);
            } else {
                let prefix: AddressSet = [range].into_iter().collect();
                let rest = prefix.without(&covered);
                ranges.extend(rest.ranges().map(|part| (Value::from(part), expires)));
                covered = covered.union(&prefix);
            }
        }

        for (are_ranges, until) in [(false, singles), (true, ranges)] {
            let set = Set::of_addresses(family, Elements::Expiring { are_ranges, until });
            objects.insert(set_name(family, are_ranges), Object::Set(set));
        }
    }
}

/// The matches for a packet from a banned address, or to one. Without the latter, a stream that
/// needs no answers would go on.
pub(super) fn matches(hook: Hook) -> Vec<Statement> {
    let sides: &[Side] = match hook {
        Hook::Input => &[Side::From],
        Hook::Output => &[Side::To],
        _ => &[Side::From, Side::To],
    };

    let mut matches = Vec::new();
    for &side in sides {
        for family in Family::BOTH {
            for are_ranges in [false, true] {
                let set = Value::InSet(set_name(family, are_ranges));
                matches.push(Field::address(family, side).is(set));
            }
        }
    }

    matches
}

fn set_name(family: Family, are_ranges: bool) -> String {
    let kind = if are_ranges { "networks" } else { "hosts" };
    format!("banned_{kind}_{}", family.pick("v4", "v6"))
}
