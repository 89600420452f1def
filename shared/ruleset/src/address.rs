//! Sets of IPv4 and IPv6 addresses, and how people write them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::error::{Flaw, quoted};
use crate::ranges::{Ranges, low_bits, prefix_length};

/// An address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub(crate) const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub(crate) fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::Ipv4
        } else {
            Self::Ipv6
        }
    }

    /// Whichever of the two values is for this family.
    pub(crate) fn pick<T>(self, ipv4: T, ipv6: T) -> T {
        if self == Self::Ipv4 { ipv4 } else { ipv6 }
    }

    pub(crate) fn bits(self) -> u32 {
        self.pick(32, 128)
    }

    /// The address that has this number. It is the inverse of [`number`].
    pub(crate) fn address(self, number: u128) -> IpAddr {
        self.pick(
            Ipv4Addr::from(number as u32).into(),
            Ipv6Addr::from(number).into(),
        )
    }
}

/// An address as a number.
pub(crate) fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

pub(crate) fn localhost(family: Family) -> IpAddr {
    family.pick(Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into())
}

/// An address, a prefix or a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AddressRange {
    pub(crate) family: Family,
    pub(crate) first: u128,
    pub(crate) last: u128,
}

impl AddressRange {
    pub(crate) fn parse(text: &str) -> Result<Self, Flaw> {
        if let Some((first, last)) = text.split_once('-') {
            return Self::between(parse_address(first)?, parse_address(last)?);
        }

        let Some((address, length)) = text.split_once('/') else {
            return Ok(parse_address(text)?.into());
        };

        let address = parse_address(address)?;
        let family = Family::of(address);
        let first = number(address);
        let length = parse_length(length.trim(), family)?;
        let host_bits = low_bits(family.bits() - length);

        if first & host_bits != 0 {
            let network = family.address(first & !host_bits);
            return Err(
                Flaw::new(format!("{} has host bits set", quoted(text))).help(format!(
                    "write {network}/{length} for the network, or {address} for the host"
                )),
            );
        }

        Ok(Self {
            family,
            first,
            last: first | host_bits,
        })
    }

    pub(crate) fn between(first: IpAddr, last: IpAddr) -> Result<Self, Flaw> {
        if Family::of(first) != Family::of(last) {
            return Err(Flaw::new(format!(
                "the range {first}-{last} mixes IPv4 and IPv6"
            )));
        }

        if first > last {
            return Err(Flaw::new(format!("the range {first}-{last} is reversed"))
                .help(format!("write {last}-{first}")));
        }

        Ok(Self {
            family: Family::of(first),
            first: number(first),
            last: number(last),
        })
    }
}

impl From<IpAddr> for AddressRange {
    fn from(address: IpAddr) -> Self {
        Self {
            family: Family::of(address),
            first: number(address),
            last: number(address),
        }
    }
}

impl From<ipnet::IpNet> for AddressRange {
    fn from(net: ipnet::IpNet) -> Self {
        let family = Family::of(net.addr());
        Self {
            family,
            first: number(net.network()),
            last: number(net.broadcast()),
        }
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.family.address(self.first);
        match prefix_length(self.first, self.last, self.family.bits()) {
            _ if self.first == self.last => write!(formatter, "{first}"),
            Some(length) => write!(formatter, "{first}/{length}"),
            None => write!(formatter, "{first}-{}", self.family.address(self.last)),
        }
    }
}

pub(crate) fn parse_address(text: &str) -> Result<IpAddr, Flaw> {
    let text = text.trim();
    text.parse().map_err(|_| {
        let padded = |part: &str| part.len() > 1 && part.starts_with('0');
        if text.contains('.') && text.split('.').any(padded) {
            Flaw::new(format!(
                "{} has a leading zero, which some tools read as octal",
                quoted(text)
            ))
            .help("write each number in decimal, without leading zeros")
        } else {
            Flaw::new(format!("{} is not an IP address", quoted(text)))
                .help("write an address, a prefix such as 192.0.2.0/24, or a range FIRST-LAST")
        }
    })
}

/// A prefix length, or an IPv4 netmask.
fn parse_length(text: &str, family: Family) -> Result<u32, Flaw> {
    let netmask = text.parse::<Ipv4Addr>().ok().map(Ipv4Addr::to_bits);
    let length = match netmask {
        Some(mask) if family == Family::Ipv4 => {
            let is_contiguous = mask.leading_ones() == mask.count_ones();
            is_contiguous.then_some(mask.count_ones())
        }
        _ => text.parse().ok().filter(|&length| length <= family.bits()),
    };

    length.ok_or_else(|| {
        Flaw::new(format!(
            "{} is not a prefix length from 0 to {}",
            quoted(text),
            family.bits()
        ))
    })
}

/// Any set of addresses, in canonical form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct AddressSet {
    pub(crate) v4: Ranges<u32>,
    pub(crate) v6: Ranges<u128>,
}

impl AddressSet {
    pub(crate) fn all() -> Self {
        Self {
            v4: Ranges::all(),
            v6: Ranges::all(),
        }
    }

    /// A set that is written out in our own code.
    pub(crate) fn constant(ranges: &[&str]) -> Self {
        ranges
            .iter()
            .filter_map(|range| AddressRange::parse(range).ok())
            .collect()
    }

    pub(crate) fn ranges(&self) -> impl Iterator<Item = AddressRange> + '_ {
        let v4 = self
            .v4
            .iter()
            .map(|(first, last)| (Family::Ipv4, first.into(), last.into()));

        let v6 = self
            .v6
            .iter()
            .map(|(first, last)| (Family::Ipv6, first, last));

        v4.chain(v6).map(|(family, first, last)| AddressRange {
            family,
            first,
            last,
        })
    }

    pub(crate) fn of_family(&self, family: Family) -> impl Iterator<Item = AddressRange> + '_ {
        self.ranges().filter(move |range| range.family == family)
    }

    /// Whether it has every address of the family.
    pub(crate) fn has_whole(&self, family: Family) -> bool {
        family.pick(self.v4.is_all(), self.v6.is_all())
    }

    /// The number of ranges.
    pub(crate) fn len(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn is_all(&self) -> bool {
        self.v4.is_all() && self.v6.is_all()
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(address) => self.v4.contains(address.to_bits()),
            IpAddr::V6(address) => self.v6.contains(address.to_bits()),
        }
    }

    pub(crate) fn overlaps(&self, range: AddressRange) -> bool {
        match range.family {
            Family::Ipv4 => self.v4.overlaps(range.first as u32, range.last as u32),
            Family::Ipv6 => self.v6.overlaps(range.first, range.last),
        }
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        Self {
            v4: self.v4.union(&other.v4),
            v6: self.v6.union(&other.v6),
        }
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        Self {
            v4: self.v4.intersection(&other.v4),
            v6: self.v6.intersection(&other.v6),
        }
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        Self {
            v4: self.v4.without(&other.v4),
            v6: self.v6.without(&other.v6),
        }
    }
}

impl<R: Into<AddressRange>> FromIterator<R> for AddressSet {
    fn from_iter<I: IntoIterator<Item = R>>(ranges: I) -> Self {
        let mut v4 = Vec::new();
        let mut v6 = Vec::new();
        for range in ranges {
            let range: AddressRange = range.into();
            match range.family {
                Family::Ipv4 => v4.push((range.first as u32, range.last as u32)),
                Family::Ipv6 => v6.push((range.first, range.last)),
            }
        }

        Self {
            v4: v4.into_iter().collect(),
            v6: v6.into_iter().collect(),
        }
    }
}

impl TryFrom<Vec<String>> for AddressSet {
    type Error = Flaw;

    fn try_from(ranges: Vec<String>) -> Result<Self, Flaw> {
        ranges
            .iter()
            .map(|range| AddressRange::parse(range))
            .collect()
    }
}

impl From<AddressSet> for Vec<String> {
    fn from(set: AddressSet) -> Self {
        set.ranges().map(|range| range.to_string()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_set_are_equal() {
        let set = AddressSet::constant(&[
            "10.0.0.0/255.255.255.0",
            "10.0.1.0 - 10.0.1.255",
            "10.0.0.7",
        ]);
        assert_eq!(Vec::from(set), ["10.0.0.0/23"]);
        assert!(AddressSet::constant(&["0.0.0.0/0", "::/0"]).is_all());
    }

    #[test]
    fn an_ambiguous_form_is_refused_with_its_cause() {
        for (text, cause) in [
            ("010.1.1.1", "octal"),
            (
                "10.0.0.5/24",
                "write 10.0.0.0/24 for the network, or 10.0.0.5 for the host",
            ),
            ("10.0.0.9-10.0.0.1", "reversed"),
            ("10.0.0.1-::1", "mixes"),
            ("10.0.0.0/33", "prefix length"),
            ("10.0.0.0/255.0.255.0", "prefix length"),
        ] {
            let flaw = AddressRange::parse(text).unwrap_err().to_string();
            assert!(flaw.contains(cause), "{text}: {flaw}");
        }
    }
}
