//! Turns matches of a packet's properties into statements.

use super::alternative::Alternative;
use super::ir::{Field, Operator, Statement, Value};
use crate::address::Family;
use crate::model::{Property, PropertyMatch, ValueFormat};
use crate::ranges::Ranges;
use crate::service::TCP;

/// The bits of `ct status`.
const SOURCE_TRANSLATED: u32 = 0x10;
const DESTINATION_TRANSLATED: u32 = 0x20;

const FRAGMENT_OFFSET: u32 = 0x1fff;

/// The alternatives in which the match holds. The kernel ends a line at a field that the packet
/// lacks.
pub(super) fn alternatives(property_match: &PropertyMatch) -> Vec<Alternative> {
    let of_family = |family| Alternative::in_family(family, Vec::new());
    let of_tcp = || Alternative::in_protocols(Ranges::one(TCP));
    let anywhere = |field| vec![(Alternative::any(), field)];

    let in_header = |v4, v6| {
        let fields = [Field::Header("ip", v4), Field::Header("ip6", v6)];
        Family::BOTH
            .map(of_family)
            .into_iter()
            .zip(fields)
            .collect()
    };

    let status = |bit| anywhere(Field::Conntrack("status").masked(bit));

    let mut choices = Vec::new();
    let places: Vec<(Alternative, Field)> = match property_match.property {
        Property::TcpFlags => vec![(of_tcp(), Field::Header("tcp", "flags"))],
        Property::Mss => {
            // A packet without the option counts as having 0.
            if property_match.holds(0) {
                let lacks_option = Alternative::of(Field::TcpOption(None).is(Value::Exists(false)));
                choices.extend(of_tcp().and(&lacks_option));
            }
            vec![(of_tcp(), Field::TcpOption(Some("size")))]
        }
        Property::FromType => anywhere(Field::Fib(&["saddr"], "type")),
        Property::ToType => anywhere(Field::Fib(&["daddr"], "type")),
        Property::InterfaceToType => anywhere(Field::Fib(&["daddr", "iif"], "type")),
        Property::PacketType => anywhere(Field::Meta("pkttype")),
        Property::Mac => anywhere(Field::Header("ether", "saddr")),
        Property::User => anywhere(Field::Meta("skuid")),
        Property::UserGroup => anywhere(Field::Meta("skgid")),
        Property::Mark => anywhere(Field::Meta("mark")),
        Property::ConnectionMark => anywhere(Field::Conntrack("mark")),
        Property::Direction => anywhere(Field::Conntrack("direction")),
        Property::Dnat => status(DESTINATION_TRANSLATED),
        Property::Snat => status(SOURCE_TRANSLATED),
        Property::HopLimit => in_header("ttl", "hoplimit"),
        Property::Dscp => in_header("dscp", "dscp"),
        Property::Length => anywhere(Field::Meta("length")),
        Property::Fragment => {
            if property_match.holds(0) {
                choices.push(of_family(Family::Ipv6));
            }
            let offset = Field::Header("ip", "frag-off").masked(FRAGMENT_OFFSET);
            vec![(of_family(Family::Ipv4), offset)]
        }
        Property::NextHeader => vec![(of_family(Family::Ipv6), Field::Header("ip6", "nexthdr"))],
        Property::RoutingType => vec![(of_family(Family::Ipv6), Field::RoutingHeader("type"))],
        Property::SegmentsLeft => vec![(of_family(Family::Ipv6), Field::RoutingHeader("seg-left"))],
        Property::IpsecIn => anywhere(Field::Meta("ipsec")),
        Property::IpsecOut => anywhere(Field::Route("ipsec")),
        Property::ReversePath => anywhere(Field::Fib(&["saddr", "iif"], "oif")),
        Property::LooseReversePath => anywhere(Field::Fib(&["saddr"], "oif")),
        Property::MarkedReversePath => anywhere(Field::Fib(&["saddr", "mark", "iif"], "oif")),
    };

    for (place, field) in places {
        for comparison in comparisons(property_match, field) {
            choices.extend(place.and(&Alternative::of(comparison)));
        }
    }

    choices
}

/// Comparisons of which a matching value passes exactly one. Ranges stay out of sets, where nft
/// 1.0.6 gets their byte order wrong.
fn comparisons(property_match: &PropertyMatch, field: Field) -> Vec<Statement> {
    let form = property_match.property.value_format();

    if form == ValueFormat::Boolean {
        let compare = |value| compare_boolean(&field, value == 1);
        return all_values(property_match)
            .into_iter()
            .map(compare)
            .collect();
    }

    let is_masked = form == ValueFormat::TcpFlags
        || form == ValueFormat::Mark && property_match.mask != u64::from(u32::MAX);
    let field = if is_masked {
        field.masked(property_match.mask as u32)
    } else {
        field
    };

    let value = |number: u64| match form {
        ValueFormat::Words(words) => Value::Word(words[number as usize]),
        ValueFormat::Mac => Value::Mac(number),
        _ => Value::Number(number as u32),
    };

    let among = |operator, numbers: Vec<u64>| {
        let values = (!numbers.is_empty()).then(|| Value::any_of(numbers.into_iter().map(value)));
        values.map(|values| Statement::Match(field.clone(), operator, values))
    };

    let others = property_match.opposite();

    let is_shorter_negated =
        (1..value_count(property_match).min(256)).contains(&value_count(&others));
    if is_shorter_negated {
        return among(Operator::IsNot, all_values(&others))
            .into_iter()
            .collect();
    }

    if matches!(form, ValueFormat::Words(_) | ValueFormat::TcpFlags) {
        return among(Operator::Is, all_values(property_match))
            .into_iter()
            .collect();
    }

    let (singles, ranges): (Vec<_>, Vec<_>) =
        property_match.values.iter().partition(|(a, b)| a == b);
    let ranges = ranges.into_iter().map(|(first, last)| {
        field
            .clone()
            .is(Value::Range(Box::new([first, last].map(value))))
    });

    let singles = among(
        Operator::Is,
        singles.into_iter().map(|(one, _)| one).collect(),
    );

    singles.into_iter().chain(ranges).collect()
}

fn compare_boolean(field: &Field, wanted: bool) -> Statement {
    match field {
        Field::Masked(..) if wanted => field.clone().differs_from(Value::Number(0)),
        Field::Masked(..) => field.clone().is(Value::Number(0)),
        _ => field.clone().is(Value::Exists(wanted)),
    }
}

fn all_values(property_match: &PropertyMatch) -> Vec<u64> {
    property_match
        .values
        .iter()
        .flat_map(|(first, last)| first..=last)
        .collect()
}

fn value_count(property_match: &PropertyMatch) -> u64 {
    property_match
        .values
        .iter()
        .map(|(first, last)| last - first + 1)
        .sum()
}
