//! Protocols, ports and ICMP types.

use serde::{Deserialize, Serialize};

use crate::address::Family;
use crate::error::{Flaw, keyword, quoted};
use crate::ranges::Ranges;

pub(crate) const ICMPV4: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(crate) const ICMPV6: u8 = 58;

/// The protocols that have ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
pub(crate) const WITH_PORTS: [u8; 5] = [TCP, UDP, 33, 132, 136];

/// Protocols by name. Of several names for a number, we print the first.
#[rustfmt::skip]
const PROTOCOLS: [(&str, u8); 19] = [
    ("icmpv4", ICMPV4), ("igmp", 2), ("ipip", 4), ("tcp", TCP), ("udp", UDP), ("dccp", 33),
    ("6in4", 41), ("gre", 47), ("esp", 50), ("ah", 51), ("icmpv6", ICMPV6), ("ipv6-icmp", ICMPV6),
    ("ospf", 89), ("pim", 103), ("vrrp", 112), ("l2tp", 115), ("sctp", 132), ("udplite", 136),
    ("icmp", ICMPV4),
];

#[rustfmt::skip]
const ICMPV4_TYPES: [(&str, u8); 15] = [
    ("echo-reply", 0), ("destination-unreachable", 3), ("source-quench", 4), ("redirect", 5),
    ("echo-request", 8), ("router-advertisement", 9), ("router-solicitation", 10),
    ("time-exceeded", 11), ("parameter-problem", 12), ("timestamp-request", 13),
    ("timestamp-reply", 14), ("info-request", 15), ("info-reply", 16),
    ("address-mask-request", 17), ("address-mask-reply", 18),
];

#[rustfmt::skip]
const ICMPV6_TYPES: [(&str, u8); 18] = [
    ("destination-unreachable", 1), ("packet-too-big", 2), ("time-exceeded", 3),
    ("parameter-problem", 4), ("echo-request", 128), ("echo-reply", 129),
    ("mld-listener-query", 130), ("mld-listener-report", 131), ("mld-listener-done", 132),
    ("nd-router-solicit", 133), ("nd-router-advert", 134), ("nd-neighbor-solicit", 135),
    ("nd-neighbor-advert", 136), ("nd-redirect", 137), ("router-renumbering", 138),
    ("ind-neighbor-solicit", 141), ("ind-neighbor-advert", 142), ("mld2-listener-report", 143),
];

/// A set of protocols with their destination ports, as numbers `protocol << 16 | port`.
///
/// For ICMP, the port is `type << 8 | code`. Any other protocol without ports is in the set with
/// all of them or with none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct Services(pub(crate) Ranges<u32>);

/// A set of ports.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct Ports(pub(crate) Ranges<u16>);

/// A protocol and port as a member of [`Services`].
pub(crate) fn service_number(protocol: u8, port: u16) -> u32 {
    u32::from(protocol) << 16 | u32::from(port)
}

/// The family that a protocol belongs to, if only to one.
pub(crate) fn family_of(protocol: u8) -> Option<Family> {
    match protocol {
        ICMPV4 => Some(Family::Ipv4),
        ICMPV6 => Some(Family::Ipv6),
        _ => None,
    }
}

pub(crate) fn protocol_names() -> impl Iterator<Item = &'static str> {
    PROTOCOLS.iter().map(|(name, _)| *name)
}

/// A protocol's name or number.
pub(crate) fn parse_protocol(text: &str) -> Result<u8, Flaw> {
    if text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
        parse_number(text, "protocol")
    } else {
        keyword("protocol", text, &PROTOCOLS)
    }
}

pub(crate) fn protocol_name(protocol: u8) -> String {
    let known = PROTOCOLS.iter().find(|(_, number)| *number == protocol);
    known.map_or_else(|| protocol.to_string(), |(name, _)| (*name).to_owned())
}

/// How a configuration would name one packet's service: `tcp/22`, `icmpv6/echo-request`, `gre`.
/// For ICMP, `port` is `type << 8 | code`.
pub fn service_name(protocol: u8, port: u16) -> String {
    match family_of(protocol) {
        Some(_) if port & 0xff == 0 => names(protocol, port, port | 0xff),
        None if !WITH_PORTS.contains(&protocol) => names(protocol, 0, u16::MAX),
        _ => names(protocol, port, port),
    }
    .concat()
}

impl Services {
    pub(crate) fn of(protocol: u8, first: u16, last: u16) -> Self {
        let range = (
            service_number(protocol, first),
            service_number(protocol, last),
        );
        Self(Ranges::from_iter([range]))
    }

    pub(crate) fn protocols(protocols: &[u8]) -> Self {
        let whole = |&protocol: &u8| {
            (
                service_number(protocol, 0),
                service_number(protocol, u16::MAX),
            )
        };
        Self(protocols.iter().map(whole).collect())
    }

    /// A set that is written out in our own code.
    pub(crate) fn constant(terms: &[&str]) -> Self {
        terms
            .iter()
            .filter_map(|term| Self::parse(term).ok())
            .collect()
    }

    pub(crate) fn parse(text: &str) -> Result<Self, Flaw> {
        let (name, detail) = match text.split_once('/') {
            Some((name, detail)) => (name.trim(), Some(detail.trim())),
            None => (text.trim(), None),
        };

        let protocol = match (name.to_ascii_lowercase().as_str(), detail) {
            ("any", None) => return Ok(Self::all()),
            ("icmp", None) => return Ok(Self::protocols(&[ICMPV4, ICMPV6])),
            ("icmp", Some(detail)) => return parse_icmp_of_both(detail),
            ("proto", Some(number)) => {
                return Ok(Self::protocols(&[parse_number(number, "protocol")?]));
            }
            _ if name.starts_with(|first: char| first.is_ascii_digit()) && name != "6in4" => {
                return Err(
                    Flaw::new(format!("{} does not start with a protocol", quoted(text)))
                        .help("write a port as tcp/80, or a protocol number as proto/47"),
                );
            }
            _ => keyword("protocol", name, &PROTOCOLS)?,
        };

        let (first, last) = match (detail, family_of(protocol)) {
            (None, _) => (0, u16::MAX),
            (Some(detail), Some(family)) => parse_icmp(detail, family)?,
            (Some(detail), None) if WITH_PORTS.contains(&protocol) => parse_range(detail, "port")?,
            (Some(_), None) => return Err(Flaw::new(format!("{} has no ports", quoted(name)))),
        };

        Ok(Self::of(protocol, first, last))
    }

    /// Each protocol in the set, with its ports.
    pub(crate) fn by_protocol(&self) -> Vec<(u8, Ranges<u16>)> {
        // A range can span several protocols, so it is cut where each ends.
        let mut pieces: Vec<(u8, (u16, u16))> = Vec::new();
        for (first, last) in self.0.iter() {
            for protocol in first >> 16..=(last >> 16).min(255) {
                let first_port = first.max(protocol << 16) as u16;
                let last_port = last.min(protocol << 16 | 0xffff) as u16;
                pieces.push((protocol as u8, (first_port, last_port)));
            }
        }

        let protocols = pieces.chunk_by(|a, b| a.0 == b.0);
        protocols
            .map(|pieces| (pieces[0].0, pieces.iter().map(|piece| piece.1).collect()))
            .collect()
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let mut all = Vec::new();
        for (protocol, ports) in self.by_protocol() {
            for (first, last) in ports.iter() {
                all.extend(names(protocol, first, last));
            }
        }

        all
    }

    pub(crate) fn all() -> Self {
        Self(Ranges::from_iter([(0, service_number(u8::MAX, u16::MAX))]))
    }

    pub(crate) fn complement(&self) -> Self {
        Self(Self::all().0.without(&self.0))
    }
}

impl FromIterator<Self> for Services {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        let sets: Vec<Self> = sets.into_iter().collect();
        Self(sets.iter().flat_map(|set| set.0.iter()).collect())
    }
}

/// Parses what follows `icmp/`. A name means that message in each family that has it, and a number
/// is an ICMPv4 type.
fn parse_icmp_of_both(detail: &str) -> Result<Services, Flaw> {
    let of = |protocol, family| {
        parse_icmp(detail, family).map(|(first, last)| Services::of(protocol, first, last))
    };
    let numbered = detail.contains('/') || detail.starts_with(|first: char| first.is_ascii_digit());

    match (of(ICMPV4, Family::Ipv4), of(ICMPV6, Family::Ipv6)) {
        (Ok(v4), Ok(v6)) if !numbered => Ok([v4, v6].into_iter().collect()),
        (Err(_), Ok(v6)) => Ok(v6),
        (v4, _) => v4,
    }
}

/// `TYPE`, `TYPE-TYPE`, `TYPE/CODE` or `TYPE/CODE-CODE`.
fn parse_icmp(detail: &str, family: Family) -> Result<(u16, u16), Flaw> {
    let (kind, code) = detail
        .split_once('/')
        .map_or((detail, None), |(kind, code)| (kind, Some(code)));
    let (first, last): (u8, u8) = if kind.starts_with(|first: char| first.is_ascii_digit()) {
        parse_range(kind, "ICMP type")?
    } else {
        let kind = keyword(
            "ICMP type",
            kind,
            family.pick(&ICMPV4_TYPES[..], &ICMPV6_TYPES),
        )?;
        (kind, kind)
    };

    let (low, high): (u8, u8) = match code {
        Some(_) if first != last => return Err(Flaw::new("an ICMP code belongs to a single type")),
        Some(code) => parse_range(code, "ICMP code")?,
        None => (0, u8::MAX),
    };

    Ok((
        u16::from_be_bytes([first, low]),
        u16::from_be_bytes([last, high]),
    ))
}

pub(crate) fn parse_number<T: std::str::FromStr>(text: &str, what: &str) -> Result<T, Flaw> {
    let text = text.trim();
    if text.len() > 1 && text.starts_with('0') {
        return Err(Flaw::new(format!(
            "{} has a leading zero, which some tools read as octal",
            quoted(text)
        )));
    }

    let most = crate::ranges::low_bits(8 * size_of::<T>() as u32);
    text.parse().map_err(|_| {
        Flaw::new(format!("{} is not a valid {what}", quoted(text)))
            .help(format!("write one number from 0 to {most}"))
    })
}

pub(crate) fn parse_range<T: std::str::FromStr + Ord>(
    text: &str,
    what: &str,
) -> Result<(T, T), Flaw> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let first = parse_number(first, what)?;
    let last = parse_number(last, what)?;
    if first > last {
        return Err(Flaw::new(format!("the range {} is reversed", quoted(text))));
    }
    Ok((first, last))
}

fn range_name(first: u16, last: u16) -> String {
    if first == last {
        first.to_string()
    } else {
        format!("{first}-{last}")
    }
}

/// Splits a range of ICMP "ports" into ranges of types with ranges of codes.
pub(crate) fn icmp_parts(first: u16, last: u16) -> Vec<((u16, u16), (u16, u16))> {
    let mut parts: Vec<((u16, u16), (u16, u16))> = Vec::new();
    for kind in first >> 8..=last >> 8 {
        let codes = (
            first.max(kind << 8) & 0xff,
            last.min(kind << 8 | 0xff) & 0xff,
        );

        match parts.last_mut() {
            Some((kinds, (0, 0xff))) if codes == (0, 0xff) => kinds.1 = kind,
            _ => parts.push(((kind, kind), codes)),
        }
    }

    parts
}

fn names(protocol: u8, first: u16, last: u16) -> Vec<String> {
    let Some((name, _)) = PROTOCOLS.iter().find(|(_, number)| *number == protocol) else {
        return vec![format!("proto/{protocol}")];
    };

    if (first, last) == (0, u16::MAX) {
        return vec![(*name).to_owned()];
    }

    let Some(family) = family_of(protocol) else {
        return vec![format!("{name}/{}", range_name(first, last))];
    };

    let known = family.pick(&ICMPV4_TYPES[..], &ICMPV6_TYPES);
    let part_name = |(kinds, codes): ((u16, u16), (u16, u16))| {
        let kind = known
            .iter()
            .find(|(_, number)| kinds == (u16::from(*number), u16::from(*number)));
        let kind = kind.map_or_else(
            || range_name(kinds.0, kinds.1),
            |(kind, _)| (*kind).to_owned(),
        );

        match codes {
            (0, 0xff) => format!("{name}/{kind}"),
            (low, high) => format!("{name}/{kind}/{}", range_name(low, high)),
        }
    };

    icmp_parts(first, last).into_iter().map(part_name).collect()
}

impl TryFrom<Vec<String>> for Services {
    type Error = Flaw;

    fn try_from(terms: Vec<String>) -> Result<Self, Flaw> {
        terms.iter().map(|term| Self::parse(term)).collect()
    }
}

impl From<Services> for Vec<String> {
    fn from(services: Services) -> Self {
        services.names()
    }
}

impl Ports {
    pub(crate) fn parse(text: &str) -> Result<Self, Flaw> {
        if text.trim().eq_ignore_ascii_case("any") {
            return Ok(Self(Ranges::all()));
        }
        Ok(Self([parse_range(text, "port")?].into_iter().collect()))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.0
            .iter()
            .map(|(first, last)| range_name(first, last))
            .collect()
    }
}

impl TryFrom<Vec<String>> for Ports {
    type Error = Flaw;

    fn try_from(terms: Vec<String>) -> Result<Self, Flaw> {
        terms
            .iter()
            .map(|term| parse_range(term, "port"))
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl From<Ports> for Vec<String> {
    fn from(ports: Ports) -> Self {
        ports.names()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_are_read_in_any_case_and_named_back() {
        for (text, names) in [
            ("TCP/80", &["tcp/80"][..]),
            (" udp / 8000-8099", &["udp/8000-8099"]),
            ("proto/47", &["gre"]),
            ("icmp", &["icmpv4", "icmpv6"]),
            (
                "icmp/echo-request",
                &["icmpv4/echo-request", "icmpv6/echo-request"],
            ),
            ("icmp/packet-too-big", &["icmpv6/packet-too-big"]),
            ("icmp/3/4", &["icmpv4/destination-unreachable/4"]),
        ] {
            let services = Services::parse(text).unwrap();
            assert_eq!(services.names(), names);
            let rest = services.complement();
            assert_eq!(Services::try_from(rest.names()).unwrap(), rest);
        }

        assert_eq!(Services::parse("any").unwrap(), Services::all());
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "80",
            "80/tcp",
            "tcp/",
            "tcp/65536",
            "tcp/9-1",
            "gre/1",
            "tpc/1",
            "tcp/022",
            "icmp/x",
        ] {
            assert!(Services::parse(text).is_err(), "{text}");
        }
    }
}
