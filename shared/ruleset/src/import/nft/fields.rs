//! The left-hand sides of nft's JSON, such as `tcp dport`, and the matches on them.

use serde_json::Value as Json;

use super::json::{members, tagged, word};
use super::values::{self, element_value, unsupported_value, word_in};
use crate::address::{AddressRange, AddressSet, Family, number, parse_address};
use crate::import::keywords;
use crate::import::parsed::unsupported;
use crate::import::traffic::{Addresses, Traffic, as_ports};
use crate::interface::LOOPBACK;
use crate::model::{Property, PropertyMatch, Side};
use crate::ranges::{Ranges, low_bits};
use crate::service::TCP;
use crate::{Flaw, State};

const STATES: &str = "invalid=1 established=2 related=4 new=8 untracked=64";
const TCP_FLAGS: &str = "fin=1 syn=2 rst=4 psh=8 ack=16 urg=32 ecn=64 ece=64 cwr=128";
const ICMPV4_CODES: &str = "net-unreachable=0 host-unreachable=1 prot-unreachable=2 port-unreachable=3 \
    frag-needed=4 net-prohibited=9 host-prohibited=10 admin-prohibited=13";
const ICMPV6_CODES: &str = "no-route=0 admin-prohibited=1 addr-unreachable=3 port-unreachable=4 policy-fail=5 reject-route=6";
const IPV6_EXTENSIONS: [u64; 5] = [0, 43, 44, 51, 60];
const SOURCE_TRANSLATED: u64 = 0x10;
const DESTINATION_TRANSLATED: u64 = 0x20;
const LOOPBACK_TYPE: u64 = 772;

/// Something about a packet that an nft rule reads.
#[derive(Clone)]
pub(super) struct Field {
    pub(super) key: Key,
    /// The packets that have it.
    pub(super) within: Traffic,
    /// The value after `&`, if it is read under a mask.
    pub(super) mask: Option<Json>,
}

/// Which field it is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Key {
    Address(Side, Family),
    OriginalTo(Family),
    Interface(Side),
    InterfaceType(Side),
    Port(Side),
    OriginalPort,
    Protocol,
    IcmpType(Family),
    IcmpCode(Family),
    Family,
    State,
    Status,
    FragmentOffset,
    /// Whether there is an IPv6 routing header.
    HasRouting,
    Property(Property),
}

/// How a value must stand to the right-hand side.
enum Relation {
    Among(Ranges<u64>),
    /// It has at least one of these bits if true, and none of them if false.
    Bits(u64, bool),
}

impl Field {
    /// Parses the left-hand side of a match, in a table of this `family`.
    pub(super) fn new(left: &Json, family: Option<Family>) -> Result<Self, Flaw> {
        let (kind, inner) = tagged(left).ok_or_else(|| unsupported_value(left))?;
        if kind == "&" {
            let field = Self::new(&inner[0], family)?;
            if field.mask.is_some() {
                return Err(unsupported_value(left));
            }
            return Ok(Self {
                mask: Some(inner[1].clone()),
                ..field
            });
        }

        let parts: Vec<&str> = match kind {
            "payload" => vec![word(&inner["protocol"]), word(&inner["field"])],
            "fib" => members(&inner["flags"])
                .iter()
                .chain([&inner["result"]])
                .map(word)
                .collect(),
            _ => ["dir", "family", "key", "name", "field"]
                .iter()
                .map(|key| word(&inner[key]))
                .collect(),
        };

        let prefix = (kind != "payload").then_some(kind);
        let words: Vec<&str> = prefix
            .into_iter()
            .chain(parts)
            .filter(|part| !part.is_empty())
            .collect();

        let name = words.join(" ");
        let key = key(&name, family).ok_or_else(|| match words[..] {
            [] => unsupported("a test of raw bytes"),
            _ => unsupported(format!("`{name}`")),
        })?;

        let within = match (key, words[0]) {
            (Key::Address(_, family) | Key::OriginalTo(family), _) => Traffic::family(family),
            (_, "ip") => Traffic::family(Family::Ipv4),
            (_, "ip6" | "exthdr") => Traffic::family(Family::Ipv6),
            (Key::Property(Property::Mss), _) => Traffic::protocols(&Ranges::one(TCP.into())),
            (_, header @ ("tcp" | "udp" | "udplite" | "sctp" | "dccp")) => {
                Traffic::protocols(&Ranges::one(keywords::protocol(header)?))
            }
            _ => Traffic::default(),
        };

        Ok(Self {
            key,
            within,
            mask: None,
        })
    }

    /// The packets whose field stands to one of `values` as `operator` says.
    pub(super) fn matching(&self, operator: &str, values: &[&Json]) -> Result<Traffic, Flaw> {
        let wanted = operator != "!=";
        let is_equality = matches!(operator, "==" | "!=" | "in");
        let traffic = match self.key {
            Key::Address(side, family) if is_equality => {
                let set = self.addresses(family, values)?;
                Traffic::address(side, Addresses::Literal(set), wanted)
            }
            Key::OriginalTo(family) if is_equality => {
                let set = self.addresses(family, values)?;
                Traffic::original_to(set, wanted)
            }
            Key::Interface(side) if is_equality && self.mask.is_none() => {
                let name = |value: &&Json| {
                    let name = element_value(value)
                        .as_str()
                        .filter(|name| name.parse::<u32>().is_err());
                    name.map(String::from)
                        .ok_or_else(|| unsupported("an interface given by its number"))
                };

                Traffic::interface(
                    side,
                    &values.iter().map(name).collect::<Result<Vec<_>, _>>()?,
                    wanted,
                )?
            }
            Key::Address(..) | Key::OriginalTo(_) | Key::Interface(_) => {
                return Err(unsupported(format!("`{operator}` on an address or a name")));
            }
            _ => self.numeric(self.relation(operator, values)?)?,
        };

        self.within.with(&traffic)
    }

    pub(super) fn number(&self, value: &Json) -> Result<u64, Flaw> {
        values::number(value, &|word| self.key.number(word))
    }

    fn relation(&self, operator: &str, values: &[&Json]) -> Result<Relation, Flaw> {
        let are_flags = matches!(
            self.key,
            Key::State | Key::Status | Key::Property(Property::TcpFlags)
        );

        let among = || values::numbers(values.iter().copied(), &|word| self.key.number(word));
        let up_to = |last| -> Ranges<u64> { [(0, last)].into_iter().collect() };
        let from = |first| -> Ranges<u64> { [(first, u64::MAX)].into_iter().collect() };
        Ok(match (operator, values) {
            ("in" | "!", [flags]) if are_flags => {
                Relation::Bits(self.number(flags)?, operator == "in")
            }
            ("==" | "in", _) => Relation::Among(among()?),
            ("!=", _) => Relation::Among(among()?.complement()),
            ("<=", [value]) => Relation::Among(up_to(self.number(value)?)),
            (">=", [value]) => Relation::Among(from(self.number(value)?)),
            ("<", [value]) => Relation::Among(from(self.number(value)?).complement()),
            (">", [value]) => Relation::Among(up_to(self.number(value)?).complement()),
            _ => return Err(unsupported(format!("the operator `{operator}` here"))),
        })
    }

    /// The packets in which a numeric field, under its mask, stands in this relation.
    fn numeric(&self, relation: Relation) -> Result<Traffic, Flaw> {
        let mask = self
            .mask
            .as_ref()
            .map_or(Ok(u64::MAX), |mask| self.number(mask))?;

        let holds = |value: u64| relation.holds(value & mask);
        let seen = match relation {
            Relation::Bits(bits, _) => bits & mask,
            Relation::Among(_) => mask,
        };

        let flag = |property, bit| {
            Ok(one_of_two(holds(0), holds(bit), |is_set| {
                Traffic::flag(property, is_set)
            }))
        };

        match (self.key, &relation) {
            (Key::State, _) => {
                let bit = |state: State| keywords::look_up(STATES, &state.to_string());
                Ok(Traffic::states(|state| bit(state).is_some_and(holds)))
            }
            (Key::Property(Property::TcpFlags), _) => {
                Ok(Traffic::test(PropertyMatch::of_flags(holds)))
            }
            (Key::Status, _) if seen == SOURCE_TRANSLATED => flag(Property::Snat, seen),
            (Key::Status, _) if seen == DESTINATION_TRANSLATED => flag(Property::Dnat, seen),
            (Key::FragmentOffset, _)
                if mask == 0x1fff && (1..=mask).all(|offset| holds(offset) == holds(1)) =>
            {
                flag(Property::Fragment, 1)
            }
            (
                Key::Property(mark @ (Property::Mark | Property::ConnectionMark)),
                Relation::Among(values),
            ) => Traffic::property(mark, mask, values),
            (_, Relation::Among(values)) if self.mask.is_none() => self.unmasked(values),
            _ => Err(unsupported("this test of a field's bits")),
        }
    }

    /// The packets in which the whole field is one of `values`.
    fn unmasked(&self, values: &Ranges<u64>) -> Result<Traffic, Flaw> {
        let mask = u64::MAX;
        let holds = |value| values.contains(value);

        let is_alone = |value| [values.clone(), values.complement()].contains(&Ranges::one(value));
        match self.key {
            Key::Port(side) => Ok(Traffic::ports(side, values)),
            Key::OriginalPort => Ok(Traffic {
                original_port: Some(as_ports(values)),
                ..Traffic::default()
            }),
            Key::Protocol => Ok(Traffic::protocols(values)),
            Key::IcmpType(family) => Ok(Traffic::icmp(family, values, &Ranges::all())),
            Key::IcmpCode(family) => Ok(Traffic::icmp(family, &Ranges::all(), values)),
            Key::Family => {
                let has =
                    |numbers: [u64; 2]| numbers.into_iter().filter(|&number| holds(number)).count();

                // Each family has one number for `nfproto` and one for `protocol`. A plain match
                // holds for one of the two if it takes the family, and a negated one for both.
                let v4 = has([2, 0x0800]);
                let v6 = has([10, 0x86dd]);
                let least = if holds(u64::MAX) { 2 } else { 1 };
                Ok(one_of_two(v4 >= least, v6 >= least, |is_v6| {
                    Traffic::family(if is_v6 { Family::Ipv6 } else { Family::Ipv4 })
                }))
            }
            Key::InterfaceType(side) if is_alone(LOOPBACK_TYPE) => {
                Traffic::interface(side, &[LOOPBACK.into()], holds(LOOPBACK_TYPE))
            }
            Key::HasRouting if !holds(0) => {
                Traffic::property(Property::RoutingType, mask, &Ranges::all())
            }
            Key::Property(Property::NextHeader) => {
                let header = Traffic::property(Property::NextHeader, mask, values)?;
                let is_protocol = !IPV6_EXTENSIONS.into_iter().any(holds);
                header.with(&if is_protocol {
                    Traffic::protocols(values)
                } else {
                    Traffic::default()
                })
            }
            // Without the option, nft's match fails.
            Key::Property(Property::Mss) => {
                Traffic::property(Property::Mss, mask, &values.without(&Ranges::one(0)))
            }
            Key::Property(property)
                if property.max_value() == 1 && !is_alone(0) && !is_alone(1) =>
            {
                Err(unsupported("this test of a route"))
            }
            Key::Property(property) => Traffic::property(property, mask, values),
            _ => Err(unsupported("this test")),
        }
    }

    /// Parses the addresses that the field is compared with. Under a mask, each stands for its
    /// network.
    fn addresses(&self, family: Family, values: &[&Json]) -> Result<AddressSet, Flaw> {
        let set = values::addresses(values.iter().copied())?;
        let host_bits =
            low_bits(family.bits() - self.prefix(family)?.map_or(family.bits(), u32::from));
        let networks = set.ranges().filter_map(|range| {
            let first = range.first.checked_add(host_bits)? & !host_bits;
            (first <= range.last).then_some(AddressRange {
                first,
                last: range.last | host_bits,
                ..range
            })
        });

        Ok(networks.collect())
    }

    /// The length of the mask on an address.
    pub(super) fn prefix(&self, family: Family) -> Result<Option<u8>, Flaw> {
        let Some(mask) = &self.mask else {
            return Ok(None);
        };

        let bits = number(parse_address(word(mask))?) << (128 - family.bits());
        if bits.leading_ones() != bits.count_ones() {
            return Err(unsupported("a mask that is no prefix"));
        }

        Ok(Some(bits.count_ones().min(family.bits()) as u8))
    }
}

impl Relation {
    fn holds(&self, value: u64) -> bool {
        match self {
            Self::Among(values) => values.contains(value),
            Self::Bits(bits, wanted) => (value & bits != 0) == *wanted,
        }
    }
}

/// The traffic for a field that has two values, of which a match takes the `first`, the `second`,
/// both or neither. `only` makes the traffic for just one, and is told whether it is the second.
fn one_of_two(first: bool, second: bool, only: impl Fn(bool) -> Traffic) -> Traffic {
    match (first, second) {
        (false, false) => Traffic::nothing(),
        (true, true) => Traffic::default(),
        _ => only(second),
    }
}

impl Key {
    fn number(self, word: &str) -> Result<u64, Flaw> {
        match self {
            Self::Port(_) | Self::OriginalPort => keywords::port(word),
            Self::Protocol | Self::Property(Property::NextHeader) => keywords::protocol(word),
            Self::IcmpType(family) => keywords::icmp(word, family).map(|(kind, _)| kind),
            Self::IcmpCode(family) => icmp_code(word, family),
            Self::Family => word_in("ipv4=2 ipv6=10 ip=2048 ip6=34525 arp=2054", word),
            Self::State => word_in(STATES, word),
            Self::Status => word_in("snat=16 dnat=32", word),
            Self::InterfaceType(_) => word_in("loopback=772", word),
            Self::Property(Property::TcpFlags) => word_in(TCP_FLAGS, word),
            Self::Property(Property::Dscp) => keywords::dscp(word),
            Self::Property(Property::User | Property::UserGroup) => keywords::user(word),
            Self::Property(Property::PacketType) if word == "unicast" => Ok(0),
            Self::Property(property) => word_in("", word).or_else(|_| property.parse_value(word)),
            _ => word_in("", word),
        }
    }
}

pub(super) fn icmp_code(word: &str, family: Family) -> Result<u64, Flaw> {
    word_in(family.pick(ICMPV4_CODES, ICMPV6_CODES), word)
}

/// The field that has this name in nft's syntax, such as `ip saddr`.
fn key(name: &str, family: Option<Family>) -> Option<Key> {
    use Property::*;

    let last = name.rsplit_once(' ').map(|(_, last)| last);
    let side = match last {
        Some("saddr" | "sport" | "iif" | "iifname" | "iiftype") => Side::From,
        _ => Side::To,
    };

    Some(Key::Property(match name {
        "ip saddr" | "ip daddr" => return Some(Key::Address(side, Family::Ipv4)),
        "ip6 saddr" | "ip6 daddr" => return Some(Key::Address(side, Family::Ipv6)),
        "ct original ip daddr" => return Some(Key::OriginalTo(Family::Ipv4)),
        "ct original ip6 daddr" => return Some(Key::OriginalTo(Family::Ipv6)),
        "ct original daddr" => return family.map(Key::OriginalTo),
        "ct original proto-dst" => return Some(Key::OriginalPort),
        "meta iif" | "meta iifname" | "meta oif" | "meta oifname" => {
            return Some(Key::Interface(side));
        }
        "meta iiftype" | "meta oiftype" => return Some(Key::InterfaceType(side)),
        "meta l4proto" | "ip protocol" => return Some(Key::Protocol),
        "meta nfproto" | "meta protocol" => return Some(Key::Family),
        "icmp type" => return Some(Key::IcmpType(Family::Ipv4)),
        "icmp code" => return Some(Key::IcmpCode(Family::Ipv4)),
        "icmpv6 type" => return Some(Key::IcmpType(Family::Ipv6)),
        "icmpv6 code" => return Some(Key::IcmpCode(Family::Ipv6)),
        "ct state" => return Some(Key::State),
        "ct status" => return Some(Key::Status),
        "ip frag-off" => return Some(Key::FragmentOffset),
        "exthdr rt" => return Some(Key::HasRouting),
        _ if matches!(last, Some("sport" | "dport")) => return Some(Key::Port(side)),
        "tcp flags" => TcpFlags,
        "tcp option maxseg size" => Mss,
        "fib saddr type" => FromType,
        "fib daddr type" => ToType,
        "fib daddr iif type" => InterfaceToType,
        "fib saddr iif oif" => ReversePath,
        "fib saddr oif" => LooseReversePath,
        "fib saddr mark iif oif" => MarkedReversePath,
        "meta pkttype" => PacketType,
        "ether saddr" => Mac,
        "meta skuid" => User,
        "meta skgid" => UserGroup,
        "meta mark" => Mark,
        "ct mark" => ConnectionMark,
        "ct direction" => Direction,
        "ip ttl" | "ip6 hoplimit" => HopLimit,
        "ip dscp" | "ip6 dscp" => Dscp,
        "meta length" | "ip length" => Length,
        "ip6 nexthdr" => NextHeader,
        "exthdr rt type" => RoutingType,
        "exthdr rt seg-left" => SegmentsLeft,
        "meta ipsec" | "meta secpath" => IpsecIn,
        "rt ipsec" => IpsecOut,
        _ => return None,
    }))
}
