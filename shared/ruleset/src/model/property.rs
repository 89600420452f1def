//! The properties of a packet that are plain numbers, and tests of them.

use serde::{Deserialize, Serialize};

use super::name_in;
use crate::error::{Flaw, keyword, quoted};
use crate::ranges::{Ranges, low_bits};
use crate::service::{parse_protocol, protocol_name};

/// A packet may lack one: then no test of it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Property {
    /// Only TCP has it.
    TcpFlags,
    /// Only TCP has it. It is 0 without the option.
    Mss,
    /// What routing takes the address for.
    FromType,
    ToType,
    /// As `ToType`, counting only the addresses of the interface that the packet came in on.
    InterfaceToType,
    /// How the link layer addressed it.
    PacketType,
    /// The sender's, on Ethernet.
    Mac,
    /// Of the socket that sent it.
    User,
    UserGroup,
    Mark,
    /// This and the next three need a tracked connection.
    ConnectionMark,
    Direction,
    Dnat,
    Snat,
    HopLimit,
    Dscp,
    Length,
    /// An IPv4 fragment other than the first.
    Fragment,
    /// Only IPv6 has it. It differs from the protocol if there is an extension header.
    NextHeader,
    /// This and the next need an IPv6 routing header.
    RoutingType,
    SegmentsLeft,
    IpsecIn,
    IpsecOut,
    /// A reply would leave by the interface that it came in on.
    ReversePath,
    /// A reply has a route.
    LooseReversePath,
    /// As `ReversePath`, with the packet's mark in the route's lookup.
    MarkedReversePath,
}

/// How a property's values are written.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Number,
    /// Each word stands for its position.
    Words(&'static [&'static str]),
    Boolean,
    TcpFlags,
    Mac,
    Mark,
    Protocol,
}

/// Holds if the packet has the property, and its bits under `mask` are one of `values`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "SerializedMatch", into = "SerializedMatch")]
pub(crate) struct Test {
    pub(crate) property: Property,
    /// Leaves out bits only for marks and TCP flags.
    pub(crate) mask: u64,
    pub(crate) values: Ranges<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SerializedMatch {
    of: Property,
    is: Vec<String>,
}

/// From the lowest bit.
pub(crate) const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];

#[rustfmt::skip]
pub(crate) const ADDRESS_TYPES: [&str; 9] = [
    "unspec", "unicast", "local", "broadcast", "anycast", "multicast", "blackhole", "unreachable",
    "prohibit",
];
pub(crate) const PACKET_TYPES: [&str; 4] = ["host", "broadcast", "multicast", "other"];

impl Property {
    #[rustfmt::skip]
    pub(crate) const NAMES: [(&str, Self); 26] = [
        ("tcp_flags", Self::TcpFlags), ("mss", Self::Mss), ("from_type", Self::FromType),
        ("to_type", Self::ToType), ("interface_to_type", Self::InterfaceToType),
        ("packet_type", Self::PacketType), ("mac", Self::Mac), ("user", Self::User),
        ("user_group", Self::UserGroup), ("mark", Self::Mark),
        ("connection_mark", Self::ConnectionMark), ("direction", Self::Direction),
        ("dnat", Self::Dnat), ("snat", Self::Snat), ("hop_limit", Self::HopLimit),
        ("dscp", Self::Dscp), ("length", Self::Length), ("fragment", Self::Fragment),
        ("next_header", Self::NextHeader), ("routing_type", Self::RoutingType),
        ("segments_left", Self::SegmentsLeft), ("ipsec_in", Self::IpsecIn),
        ("ipsec_out", Self::IpsecOut), ("reverse_path", Self::ReversePath),
        ("loose_reverse_path", Self::LooseReversePath),
        ("marked_reverse_path", Self::MarkedReversePath),
    ];

    /// Its key in a rule.
    pub(crate) fn key(self) -> &'static str {
        name_in(&Self::NAMES, &self)
    }

    pub(crate) fn form(self) -> Form {
        use Property::*;

        match self {
            TcpFlags => Form::TcpFlags,
            FromType | ToType | InterfaceToType => Form::Words(&ADDRESS_TYPES),
            PacketType => Form::Words(&PACKET_TYPES),
            Direction => Form::Words(&["original", "reply"]),
            Mac => Form::Mac,
            Mark | ConnectionMark => Form::Mark,
            NextHeader => Form::Protocol,
            Mss | User | UserGroup | HopLimit | Dscp | Length | RoutingType | SegmentsLeft => {
                Form::Number
            }
            Dnat | Snat | Fragment | IpsecIn | IpsecOut | ReversePath | LooseReversePath
            | MarkedReversePath => Form::Boolean,
        }
    }

    /// Its values run from 0 to this.
    pub(crate) fn most(self) -> u64 {
        let bits = match (self, self.form()) {
            (_, Form::Words(words)) => return words.len() as u64 - 1,
            (_, Form::Boolean) => 1,
            (Self::Dscp, _) => 6,
            (Self::Mss, _) => 16,
            (Self::User | Self::UserGroup | Self::Length, _) | (_, Form::Mark) => 32,
            (Self::Mac, _) => 48,
            _ => 8,
        };

        low_bits(bits) as u64
    }

    /// The bits that a rule may look at.
    pub(crate) fn whole_mask(self) -> u64 {
        let bits = low_bits(self.most().ilog2() + 1) as u64;
        if self == Self::ConnectionMark {
            bits & !u64::from(crate::ENDED_MARK)
        } else {
            bits
        }
    }

    pub(crate) fn needs_tracking(self) -> bool {
        matches!(
            self,
            Self::ConnectionMark | Self::Direction | Self::Dnat | Self::Snat
        )
    }

    /// One value, as a packet has it. TCP flags that are not named are clear.
    pub(crate) fn parse_value(self, text: &str) -> Result<u64, Flaw> {
        match Test::parse(self, text)?.values.iter().collect::<Vec<_>>()[..] {
            [(first, last)] if first == last => Ok(first),
            _ => Err(Flaw::new(format!(
                "{} is more than one value",
                quoted(text)
            ))),
        }
    }

    pub(crate) fn value_name(self, value: u64) -> String {
        match self.form() {
            Form::Number => value.to_string(),
            Form::Words(words) => words
                .get(value as usize)
                .copied()
                .unwrap_or_default()
                .into(),
            Form::Boolean => (value != 0).to_string(),
            Form::TcpFlags if value == 0 => "none".into(),
            Form::TcpFlags => flag_names(value, value),
            Form::Mac => {
                let bytes = value.to_be_bytes().map(|byte| format!("{byte:02x}"));
                bytes[2..].join(":")
            }
            Form::Mark => format!("{value:#x}"),
            Form::Protocol => protocol_name(value as u8),
        }
    }
}

impl Test {
    pub(crate) fn new(property: Property, mask: u64, values: &Ranges<u64>) -> Self {
        let mask = mask & property.whole_mask();
        if property != Property::TcpFlags {
            let all = [(0, property.most())].into_iter().collect();
            return Self {
                property,
                mask,
                values: values.intersection(&all),
            };
        }

        Self::of_flags(|flags| values.contains(flags & mask))
    }

    pub(crate) fn equal(property: Property, value: u64) -> Self {
        Self::new(property, u64::MAX, &Ranges::one(value))
    }

    /// With the fewest bits in its mask.
    pub(crate) fn of_flags(holds: impl Fn(u64) -> bool) -> Self {
        let matters = |bit: &u64| (0..256).any(|flags| holds(flags) != holds(flags ^ bit));
        let mask: u64 = (0..8).map(|bit| 1 << bit).filter(matters).sum();
        let values = (0..256).filter(|&flags| flags & !mask == 0 && holds(flags));
        Self {
            property: Property::TcpFlags,
            mask,
            values: values.map(|one| (one, one)).collect(),
        }
    }

    pub(crate) fn holds(&self, value: u64) -> bool {
        self.values.contains(value & self.mask)
    }

    /// Holds for the other values, and like any test not for a packet that lacks the property.
    pub(crate) fn opposite(&self) -> Self {
        Self::new(self.property, self.mask, &self.values.complement())
    }

    /// Holds for a value that one of `terms` has, and none of those that are marked as excluded.
    pub(crate) fn combine(property: Property, terms: &[(bool, Self)]) -> Result<Self, Flaw> {
        let side = |excluded| {
            terms
                .iter()
                .filter(move |term| term.0 == excluded)
                .map(|term| &term.1)
        };

        if property == Property::TcpFlags {
            let is_in = |excluded, flags| side(excluded).any(|test| test.holds(flags));
            return Ok(Self::of_flags(|flags| {
                is_in(false, flags) && !is_in(true, flags)
            }));
        }

        let narrow = terms
            .iter()
            .filter(|(_, test)| !test.opposite().values.is_empty());
        let mut masks = narrow.map(|(_, test)| test.mask);
        let mask = masks.next().unwrap_or(u64::MAX);

        if masks.any(|other| other != mask) {
            return Err(Flaw::new("the marks of one list need the same mask")
                .help("write a rule for each mask"));
        }

        let [wanted, unwanted]: [Ranges<u64>; 2] = [false, true]
            .map(|excluded| side(excluded).flat_map(|test| test.values.iter()).collect());
        Ok(Self::new(property, mask, &wanted.without(&unwanted)))
    }

    /// One member of a list.
    pub(crate) fn parse(property: Property, text: &str) -> Result<Self, Flaw> {
        let text = text.trim();
        let value = match property.form() {
            _ if text.eq_ignore_ascii_case("any") => {
                return Ok(Self::new(property, u64::MAX, &Ranges::all()));
            }
            Form::TcpFlags => return parse_flags(text),
            Form::Words(words) => {
                let words: Vec<(&str, u64)> = words.iter().copied().zip(0..).collect();
                keyword("value", text, &words)?
            }
            Form::Boolean => keyword("value", text, &[("false", 0), ("true", 1)])?,
            Form::Protocol => parse_protocol(text)?.into(),
            Form::Mac if text.len() <= 17 => parse_mac(text)?,
            Form::Number | Form::Mark | Form::Mac => return parse_range(property, text),
        };

        Ok(Self::equal(property, value))
    }

    /// As a configuration lists it.
    pub(crate) fn names(&self) -> Vec<String> {
        let others = self.opposite();
        if others.values.is_empty() {
            return vec!["any".into()];
        }

        let names = self.plain_names();
        let other_names = others.plain_names();
        if other_names.len() >= names.len() {
            return names;
        }

        let excluded = other_names.into_iter().map(|name| format!("!{name}"));
        ["any".to_owned()].into_iter().chain(excluded).collect()
    }

    fn plain_names(&self) -> Vec<String> {
        let property = self.property;
        let mask = self.mask;
        let each = || self.values.iter().flat_map(|(first, last)| first..=last);

        let range = |(first, last): (u64, u64)| {
            let mut name = property.value_name(first);
            name.extend((first != last).then(|| format!("-{}", property.value_name(last))));
            name.extend((mask != property.whole_mask()).then(|| format!("/{mask:#x}")));
            name
        };

        match property.form() {
            Form::TcpFlags => self
                .flag_patterns()
                .into_iter()
                .map(|(set, mask)| flag_names(set, mask))
                .collect(),
            Form::Number | Form::Mark | Form::Mac => self.values.iter().map(range).collect(),
            _ => each().map(|value| property.value_name(value)).collect(),
        }
    }

    /// Flags with masks that together make up the test, each with as few bits as will do.
    fn flag_patterns(&self) -> Vec<(u64, u64)> {
        let mut patterns: Vec<(u64, u64)> = Vec::new();
        for flags in self.values.iter().flat_map(|(first, last)| first..=last) {
            if patterns.iter().all(|&(set, mask)| flags & mask != set) {
                let is_enough =
                    |mask: &u64| (0..256).all(|all| all & mask != flags & mask || self.holds(all));
                let drop_bit = |mask: u64, bit: u32| {
                    Some(mask & !(1_u64 << bit))
                        .filter(is_enough)
                        .unwrap_or(mask)
                };

                let mask = (0..8).fold(self.mask, drop_bit);
                patterns.push((flags & mask, mask));
            }
        }

        patterns
    }
}

/// The flags that are set, then those of `mask` that are clear: `syn -fin -rst -ack`.
fn flag_names(flags: u64, mask: u64) -> String {
    if (flags, mask) == (0, 0xff) {
        return "none".into();
    }

    let named = |bits: u64, sign: &'static str| {
        let flags = TCP_FLAGS
            .iter()
            .zip(0..)
            .filter(move |(_, bit)| bits >> bit & 1 == 1);
        flags.map(move |(name, _)| format!("{sign}{name}"))
    };

    named(flags, "")
        .chain(named(mask & !flags, "-"))
        .collect::<Vec<_>>()
        .join(" ")
}

fn parse_flags(text: &str) -> Result<Test, Flaw> {
    let bits: Vec<(&str, u64)> = TCP_FLAGS
        .into_iter()
        .zip((0..).map(|bit| 1 << bit))
        .collect();

    let mut set = 0;
    let mut clear = 0;
    for word in text.split([' ', ',']).filter(|word| !word.is_empty()) {
        match word.strip_prefix('-') {
            Some(flag) => clear |= keyword("TCP flag", flag, &bits)?,
            None if word.eq_ignore_ascii_case("none") => clear = 0xff,
            None => set |= keyword("TCP flag", word, &bits)?,
        }
    }

    if set & clear != 0 || set | clear == 0 {
        return Err(
            Flaw::new(format!("no packet has the flags {}", quoted(text)))
                .help("name each flag once, with `-` if it must be clear, as in \"syn -ack\""),
        );
    }

    Ok(Test::new(
        Property::TcpFlags,
        set | clear,
        &Ranges::one(set),
    ))
}

fn parse_mac(text: &str) -> Result<u64, Flaw> {
    let byte = |part: &str| {
        u8::from_str_radix(part, 16)
            .ok()
            .filter(|_| !part.starts_with('+'))
    };

    match text
        .trim()
        .split([':', '-'])
        .map(byte)
        .collect::<Option<Vec<u8>>>()
    {
        Some(bytes) if bytes.len() == 6 => Ok(bytes
            .into_iter()
            .fold(0, |mac, byte| mac << 8 | u64::from(byte))),
        _ => Err(Flaw::new(format!("{} is not a MAC address", quoted(text)))
            .help("write it as in 02:00:5e:10:00:01")),
    }
}

/// Decimal, or hexadecimal after `0x`.
pub(crate) fn parse_bits(text: &str, most: u64) -> Result<u64, Flaw> {
    let number = match text.trim().to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None if text.trim().starts_with('0') => Some(crate::service::parse_number(text, "number")?),
        None => text.trim().parse().ok(),
    };

    number
        .filter(|&number| number <= most)
        .ok_or_else(|| Flaw::new(format!("{} is not a number from 0 to {most}", quoted(text))))
}

/// `FIRST`, `FIRST-LAST`, and for a mark either with `/MASK`.
fn parse_range(property: Property, text: &str) -> Result<Test, Flaw> {
    let (range, mask) = match text
        .split_once('/')
        .filter(|_| property.form() == Form::Mark)
    {
        Some((range, mask)) => (range, parse_bits(mask, property.most())?),
        None => (text, u64::MAX),
    };

    let parse = |end| match property {
        Property::Mac => parse_mac(end),
        _ => parse_bits(end, property.most()),
    };

    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let first = parse(first)?;
    let last = parse(last)?;
    if first > last {
        return Err(Flaw::new(format!("the range {} is reversed", quoted(text))));
    }

    Ok(Test::new(
        property,
        mask,
        &[(first, last)].into_iter().collect(),
    ))
}

impl From<Test> for SerializedMatch {
    fn from(test: Test) -> Self {
        Self {
            of: test.property,
            is: test.names(),
        }
    }
}

impl TryFrom<SerializedMatch> for Test {
    type Error = Flaw;

    fn try_from(SerializedMatch { of, is }: SerializedMatch) -> Result<Self, Flaw> {
        let term = |name: &String| {
            let text = name.strip_prefix('!');
            Ok((text.is_some(), Self::parse(of, text.unwrap_or(name))?))
        };
        Self::combine(of, &is.iter().map(term).collect::<Result<Vec<_>, Flaw>>()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_and_its_opposite_are_read_back_from_their_names() {
        for (property, text, inside, outside) in [
            (Property::TcpFlags, "syn -fin -rst -ack", 0x4a, 0x12),
            (Property::Mac, "02:00:5e:10:00:01", 0x0200_5e10_0001, 0),
            (Property::Mark, "0x10/0xf0", 0x11f, 0x20),
            (
                Property::ConnectionMark,
                "0x1",
                u64::from(crate::ENDED_MARK) | 1,
                2,
            ),
            (Property::HopLimit, "1-5", 5, 6),
            (Property::ToType, "local", 2, 1),
            (Property::NextHeader, "icmpv6", 58, 0),
            (Property::IpsecIn, "true", 1, 0),
        ] {
            let test = Test::parse(property, text).unwrap();
            assert_eq!(test.names(), [text]);
            assert!(test.holds(inside) && !test.holds(outside), "{text}");
            assert!(
                test.opposite().holds(outside) && !test.opposite().holds(inside),
                "{text}"
            );

            for test in [test.opposite(), test] {
                assert_eq!(
                    Test::try_from(SerializedMatch::from(test.clone())).unwrap(),
                    test
                );
            }
        }
    }
}
