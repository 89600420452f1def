//! The intermediate representation: the part of nftables that we use, as values.
//!
//! No text that a user wrote gets here unchecked. Interface names and log prefixes are limited to
//! plain characters.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;

use super::keywords::{ChainType, KeyType, ObjectKind, SetOp};
use crate::address::{AddressRange, Family};
use crate::model::{Connections, Limit, NatOptions, RejectWith, Side, State, Translation, name_in};
use crate::ranges::{low_bits, prefix_length};
use crate::{AddressList, Hook};

/// How many elements packets may add to a dynamic set.
const DYNAMIC_SIZE: usize = 65_535;

/// The contents of our table, by name. All kinds share one namespace.
pub(super) type Objects = BTreeMap<String, Object>;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Object {
    Counter,
    Limit(Limit),
    Helper {
        kind: &'static str,
        protocol: &'static str,
    },
    Set(Set),
    Chain(Chain),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Chain {
    pub(super) base: Option<BaseChain>,
    pub(super) lines: Vec<Line>,
}

/// What attaches a chain to a hook.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct BaseChain {
    pub(super) kind: ChainType,
    pub(super) hook: Hook,
    pub(super) priority: i32,
    /// Whether the policy is `drop`.
    pub(super) drops: bool,
    /// Whether a packet can reach the policy. The last line is the default, so only a `return` or a
    /// `goto` takes it there.
    pub(super) needs_policy: bool,
}

/// One rule in the kernel.
pub(super) type Line = Vec<Statement>;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Set {
    /// The types of the key's parts.
    pub(super) key: Vec<KeyType>,
    pub(super) elements: Elements,
}

/// What a set holds, which also decides its flags.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Elements {
    /// A hash set of the prefixes of one length in a list.
    Addresses(Prefixes),
    /// Addresses, or ranges that do not overlap, each until its expiry.
    Expiring { are_ranges: bool, until: Expiries },
    /// Filled by packets. An element lasts `timeout` seconds after its last packet; 0 is for ever.
    Dynamic { timeout: u64, has_limits: bool },
    /// Filled by packets. An element lasts as long as it has connections.
    Counts,
    /// A hash set that never changes.
    Fixed(Vec<Value>),
    /// An interval set that never changes.
    Ranges(Vec<Value>),
    /// A hash map of verdicts, which never changes.
    Verdicts(Vec<(Value, NftVerdict)>),
}

/// Elements, each with its expiry if it has one.
pub(super) type Expiries = BTreeMap<Value, Option<Timestamp>>;

/// A list's prefixes of one length.
#[derive(Clone, Debug)]
pub(super) struct Prefixes {
    pub(super) family: Family,
    pub(super) length: u8,
    /// Their first addresses, sorted.
    pub(super) firsts: Arc<[u128]>,
    pub(super) list: Arc<AddressList>,
}

/// One statement of a line. One that does not match the packet ends the line.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Statement {
    Match(Field, Operator, Value),
    Counter(String),
    Limit(Limit),
    /// A named limit, which several lines can share.
    SharedLimit(String),
    /// `ct count`.
    Connections(Connections),
    /// Changes the element for `key` in a dynamic set. With `each`, every element has its own limit
    /// or count, and the statement matches as that does.
    Update {
        op: SetOp,
        set: String,
        key: Field,
        each: Option<Box<Statement>>,
    },
    /// Sets the first field to the value of the second.
    Assign(Field, Field),
    Untrack,
    Helper(String),
    Log {
        prefix: String,
        group: Option<u16>,
    },
    Verdict(NftVerdict),
    /// Takes the verdict that a map has for the field's value, if it has one.
    VerdictMap(Field, String),
    Reject(RejectWith),
    Translate(Translation, NatOptions),
}

/// A verdict in nftables' sense, which includes moving between chains.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum NftVerdict {
    Accept,
    Drop,
    Return,
    Jump(String),
    Goto(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Operator {
    Is,
    IsNot,
    /// Has one of the flags.
    Has,
}

/// What a statement reads or sets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Field {
    /// A protocol and a field of its header.
    Header(&'static str, &'static str),
    Meta(&'static str),
    Conntrack(&'static str),
    /// A property of the connection's first packet.
    Original(&'static str),
    /// The inputs of a route's lookup, and what is wanted of it.
    Fib(&'static [&'static str], &'static str),
    Route(&'static str),
    /// The MSS option, or a field of it.
    TcpOption(Option<&'static str>),
    RoutingHeader(&'static str),
    Masked(Box<Field>, Value),
    /// The field with these bits set.
    Or(Box<Field>, u32),
    Concat(Vec<Field>),
    Constant(Value),
}

/// What a field is compared with.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Value {
    Number(u32),
    Word(&'static str),
    Exists(bool),
    Mac(u64),
    Interface(String),
    Address(IpAddr),
    Prefix(IpAddr, u8),
    Range(Box<[Value; 2]>),
    Flags(Vec<&'static str>),
    /// An anonymous set.
    AnyOf(Vec<Value>),
    /// A named set.
    InSet(String),
}

impl Object {
    /// A chain without a hook.
    pub(super) fn regular_chain(lines: Vec<Line>) -> Self {
        Self::Chain(Chain { base: None, lines })
    }

    pub(super) fn kind(&self) -> ObjectKind {
        match self {
            Self::Counter => ObjectKind::Counter,
            Self::Limit(_) => ObjectKind::Limit,
            Self::Helper { .. } => ObjectKind::Helper,
            Self::Set(set) if matches!(set.elements, Elements::Verdicts(_)) => ObjectKind::Map,
            Self::Set(_) => ObjectKind::Set,
            Self::Chain(_) => ObjectKind::Chain,
        }
    }

    pub(super) fn has_hook(&self) -> bool {
        matches!(self, Self::Chain(Chain { base: Some(_), .. }))
    }
}

impl Prefixes {
    /// Whether the whole list has any address of the prefix of this length that starts at `first`.
    pub(super) fn list_overlaps(&self, first: u128) -> bool {
        let last = first | low_bits(self.family.bits() - u32::from(self.length));
        self.list.set().overlaps(AddressRange {
            family: self.family,
            first,
            last,
        })
    }
}

/// Ignores `list`, the rest of which is not in this set.
impl PartialEq for Prefixes {
    fn eq(&self, other: &Self) -> bool {
        (self.family, self.length, &self.firsts) == (other.family, other.length, &other.firsts)
    }
}

impl Statement {
    pub(super) fn is_protocol(protocol: u8) -> Self {
        Field::PROTOCOL.is(Value::Number(protocol.into()))
    }

    pub(super) fn is_family(family: Family) -> Self {
        Field::Meta("nfproto").is(Value::Word(family.pick("ipv4", "ipv6")))
    }
}

impl Field {
    pub(super) const PROTOCOL: Self = Self::Meta("l4proto");
    pub(super) const SPORT: Self = Self::Header("th", "sport");
    pub(super) const DPORT: Self = Self::Header("th", "dport");

    pub(super) fn address(family: Family, side: Side) -> Self {
        let field = match side {
            Side::From => "saddr",
            Side::To => "daddr",
        };
        Self::Header(family.pick("ip", "ip6"), field)
    }

    /// The destination address of the connection's first packet, before any DNAT.
    pub(super) fn original_destination(family: Family) -> Self {
        Self::Original(family.pick("ip daddr", "ip6 daddr"))
    }

    pub(super) fn is(self, value: Value) -> Statement {
        Statement::Match(self, Operator::Is, value)
    }

    pub(super) fn differs_from(self, value: Value) -> Statement {
        Statement::Match(self, Operator::IsNot, value)
    }

    pub(super) fn masked(self, mask: u32) -> Self {
        Self::Masked(Box::new(self), Value::Number(mask))
    }

    /// An address without its lowest `host_bits` bits.
    pub(super) fn without_host_bits(self, family: Family, host_bits: u32) -> Self {
        let mask = family.address(!low_bits(host_bits));
        Self::Masked(Box::new(self), Value::Address(mask))
    }

    /// The field with these bits set.
    pub(super) fn with(self, bits: u32) -> Self {
        if bits == 0 {
            self
        } else {
            Self::Or(Box::new(self), bits)
        }
    }
}

impl Value {
    /// A range, or one number if its ends are equal.
    pub(super) fn numbers(first: impl Into<u32>, last: impl Into<u32>) -> Self {
        match (first.into(), last.into()) {
            (first, last) if first == last => Self::Number(first),
            (first, last) => Self::Range(Box::new([first, last].map(Self::Number))),
        }
    }

    /// An anonymous set, or its only member. `values` must not be empty.
    pub(super) fn any_of(values: impl IntoIterator<Item = Self>) -> Self {
        match <[Self; 1]>::try_from(values.into_iter().collect::<Vec<_>>()) {
            Ok([value]) => value,
            Err(values) => Self::AnyOf(values),
        }
    }
}

impl From<AddressRange> for Value {
    fn from(range: AddressRange) -> Self {
        let AddressRange {
            family,
            first,
            last,
        } = range;
        match prefix_length(first, last, family.bits()) {
            _ if first == last => Self::Address(family.address(first)),
            Some(length) => Self::Prefix(family.address(first), length),
            None => Self::Range(Box::new(
                [first, last].map(|end| Self::Address(family.address(end))),
            )),
        }
    }
}

impl Set {
    pub(super) fn of_addresses(family: Family, elements: Elements) -> Self {
        Self {
            key: vec![KeyType::address(family)],
            elements,
        }
    }

    /// The most elements that the set can hold. Told this, the kernel picks a faster hash table for
    /// a fixed set.
    pub(super) fn size(&self) -> Option<usize> {
        match &self.elements {
            Elements::Dynamic { .. } | Elements::Counts => Some(DYNAMIC_SIZE),
            // Half empty, so that most misses end at an empty place.
            Elements::Fixed(values) => Some(2 * values.len()),
            Elements::Verdicts(pairs) => Some(2 * pairs.len()),
            Elements::Addresses(_) | Elements::Expiring { .. } | Elements::Ranges(_) => None,
        }
    }

    /// The seconds that an element of a dynamic set lasts, unless it lasts for ever.
    pub(super) fn timeout(&self) -> Option<u64> {
        match self.elements {
            Elements::Dynamic { timeout, .. } if timeout > 0 => Some(timeout),
            _ => None,
        }
    }

    pub(super) fn flags(&self) -> &'static [&'static str] {
        match self.elements {
            Elements::Addresses(_)
            | Elements::Counts
            | Elements::Fixed(_)
            | Elements::Verdicts(_) => &[],
            Elements::Ranges(_) => &["interval"],
            Elements::Expiring {
                are_ranges: true, ..
            } => &["interval", "timeout"],
            Elements::Expiring { .. } | Elements::Dynamic { .. } => &["timeout"],
        }
    }
}

/// The match for a packet in one of these connection states. `None` if there are none.
pub(super) fn states(states: impl IntoIterator<Item = State>) -> Option<Statement> {
    let names: Vec<&str> = states
        .into_iter()
        .map(|state| name_in(&State::NAMES, &state))
        .collect();
    if names.is_empty() {
        return None;
    }

    Some(Statement::Match(
        Field::Conntrack("state"),
        Operator::Has,
        Value::Flags(names),
    ))
}
/// The flags of a translation.
pub(super) fn mapping_flags(mapping: NatOptions) -> Vec<&'static str> {
    let mut flags = Vec::new();
    if mapping.random {
        flags.push("fully-random");
    }
    if mapping.persistent {
        flags.push("persistent");
    }

    flags
}

/// The seconds that are left until `expiry`, at least one.
pub(super) fn seconds_left(expiry: Timestamp, now: Timestamp) -> i64 {
    // The kernel refuses timeouts of centuries.
    (expiry.as_second() - now.as_second()).clamp(1, 10 * 365 * 86_400)
}

/// What follows `reject with`: the kind of answer and its code. `None` for a plain `reject`.
pub(super) fn reject_arguments(answer: RejectWith) -> Option<(&'static str, Option<&'static str>)> {
    let (kind, code) = match answer {
        RejectWith::PortUnreachable => return None,
        RejectWith::TcpReset => return Some(("tcp reset", None)),
        RejectWith::HostUnreachable => ("icmpx", "host-unreachable"),
        RejectWith::NetUnreachable => ("icmpx", "no-route"),
        RejectWith::AdminProhibited => ("icmpx", "admin-prohibited"),
        RejectWith::ProtocolUnreachable => ("icmp", "prot-unreachable"),
        RejectWith::NetProhibited => ("icmp", "net-prohibited"),
        RejectWith::HostProhibited => ("icmp", "host-prohibited"),
        RejectWith::PolicyFail => ("icmpv6", "policy-fail"),
        RejectWith::RejectRoute => ("icmpv6", "reject-route"),
    };

    Some((kind, Some(code)))
}
