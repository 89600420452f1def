//! How property values and matches are written, in a configuration and in a serialised rule set.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::property::{Property, PropertyMatch, TCP_FLAGS, ValueFormat};
use crate::error::{Flaw, keyword, quoted};
use crate::ranges::Ranges;
use crate::service::{parse_protocol, protocol_name};

impl Property {
    /// Parses one value, as a packet has it. TCP flags that are not named are clear.
    pub(crate) fn parse_value(self, text: &str) -> Result<u64, Flaw> {
        let ranges: Vec<(u64, u64)> = PropertyMatch::parse(self, text)?.values.iter().collect();
        match ranges[..] {
            [(first, last)] if first == last => Ok(first),
            _ => Err(Flaw::new(format!(
                "{} is more than one value",
                quoted(text)
            ))),
        }
    }

    pub(crate) fn value_name(self, value: u64) -> String {
        match self.value_format() {
            ValueFormat::Number => value.to_string(),
            ValueFormat::Words(words) => words
                .get(value as usize)
                .copied()
                .unwrap_or_default()
                .into(),
            ValueFormat::Boolean => (value != 0).to_string(),
            ValueFormat::TcpFlags if value == 0 => "none".into(),
            ValueFormat::TcpFlags => flag_names(value, value),
            ValueFormat::Mac => {
                let bytes = value.to_be_bytes().map(|byte| format!("{byte:02x}"));
                bytes[2..].join(":")
            }
            ValueFormat::Mark => format!("{value:#x}"),
            ValueFormat::Protocol => protocol_name(value as u8),
        }
    }
}

impl PropertyMatch {
    /// Parses one member of a list.
    pub(crate) fn parse(property: Property, text: &str) -> Result<Self, Flaw> {
        let text = text.trim();
        let value = match property.value_format() {
            _ if text.eq_ignore_ascii_case("any") => {
                return Ok(Self::new(property, u64::MAX, &Ranges::all()));
            }
            ValueFormat::TcpFlags => return parse_flags(text),
            ValueFormat::Words(words) => {
                let words: Vec<(&str, u64)> = words.iter().copied().zip(0..).collect();
                keyword("value", text, &words)?
            }
            ValueFormat::Boolean => keyword("value", text, &[("false", 0), ("true", 1)])?,
            ValueFormat::Protocol => parse_protocol(text)?.into(),
            ValueFormat::Mac if text.len() <= 17 => parse_mac(text)?,
            ValueFormat::Number | ValueFormat::Mark | ValueFormat::Mac => {
                return parse_range(property, text);
            }
        };

        Ok(Self::equal(property, value))
    }

    /// The match as a configuration lists it, with exclusions if that is shorter.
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
            if first != last {
                name += &format!("-{}", property.value_name(last));
            }
            if mask != property.whole_mask() {
                name += &format!("/{mask:#x}");
            }
            name
        };

        match property.value_format() {
            ValueFormat::TcpFlags => self
                .flag_patterns()
                .into_iter()
                .map(|(set, mask)| flag_names(set, mask))
                .collect(),
            ValueFormat::Number | ValueFormat::Mark | ValueFormat::Mac => {
                self.values.iter().map(range).collect()
            }
            _ => each().map(|value| property.value_name(value)).collect(),
        }
    }

    /// Pairs of flags and mask that together make up the match, each with as few bits as will do.
    fn flag_patterns(&self) -> Vec<(u64, u64)> {
        let mut patterns: Vec<(u64, u64)> = Vec::new();
        for flags in self.values.iter().flat_map(|(first, last)| first..=last) {
            if patterns.iter().any(|&(set, mask)| flags & mask == set) {
                continue;
            }

            // Leaves out each bit in turn, if all the flags that then fit the pattern still match.
            let mut mask = self.mask;
            for bit in 0..8 {
                let wider = mask & !(1_u64 << bit);
                if (0..256).all(|other| other & wider != flags & wider || self.holds(other)) {
                    mask = wider;
                }
            }
            patterns.push((flags & mask, mask));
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

fn parse_flags(text: &str) -> Result<PropertyMatch, Flaw> {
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

    Ok(PropertyMatch::new(
        Property::TcpFlags,
        set | clear,
        &Ranges::one(set),
    ))
}

fn parse_mac(text: &str) -> Result<u64, Flaw> {
    let byte = |part: &str| {
        if part.starts_with('+') {
            return None;
        }
        u8::from_str_radix(part, 16).ok()
    };
    let bytes: Option<Vec<u8>> = text.trim().split([':', '-']).map(byte).collect();

    match bytes {
        Some(bytes) if bytes.len() == 6 => Ok(bytes
            .into_iter()
            .fold(0, |mac, byte| mac << 8 | u64::from(byte))),
        _ => Err(Flaw::new(format!("{} is not a MAC address", quoted(text)))
            .help("write it as in 02:00:5e:10:00:01")),
    }
}

/// Parses a number of at most `most`: decimal, or hexadecimal after `0x`.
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
fn parse_range(property: Property, text: &str) -> Result<PropertyMatch, Flaw> {
    let (range, mask) = match text.split_once('/') {
        Some((range, mask)) if property.value_format() == ValueFormat::Mark => {
            (range, parse_bits(mask, property.max_value())?)
        }
        _ => (text, u64::MAX),
    };

    let parse = |end| match property {
        Property::Mac => parse_mac(end),
        _ => parse_bits(end, property.max_value()),
    };

    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let first = parse(first)?;
    let last = parse(last)?;
    if first > last {
        return Err(Flaw::new(format!("the range {} is reversed", quoted(text))));
    }

    Ok(PropertyMatch::new(
        property,
        mask,
        &[(first, last)].into_iter().collect(),
    ))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SerializedMatch {
    of: Property,
    is: Vec<String>,
}

impl Serialize for PropertyMatch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        SerializedMatch::from(self.clone()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PropertyMatch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let serialized = SerializedMatch::deserialize(deserializer)?;
        Self::try_from(serialized).map_err(serde::de::Error::custom)
    }
}

impl From<PropertyMatch> for SerializedMatch {
    fn from(property_match: PropertyMatch) -> Self {
        Self {
            of: property_match.property,
            is: property_match.names(),
        }
    }
}

impl TryFrom<SerializedMatch> for PropertyMatch {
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
    fn a_match_and_its_opposite_are_read_back_from_their_names() {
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
            let property_match = PropertyMatch::parse(property, text).unwrap();
            assert_eq!(property_match.names(), [text]);
            assert!(
                property_match.holds(inside) && !property_match.holds(outside),
                "{text}"
            );
            assert!(
                property_match.opposite().holds(outside)
                    && !property_match.opposite().holds(inside),
                "{text}"
            );

            for property_match in [property_match.opposite(), property_match] {
                assert_eq!(
                    PropertyMatch::try_from(SerializedMatch::from(property_match.clone())).unwrap(),
                    property_match
                );
            }
        }
    }
}
