//! The compact form of an address set, in Base64.
//!
//! For IPv4 and then IPv6: the number of ranges, and for each range its distance from the end of
//! the one before and its last address less its first. Every number is LEB128.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::address::AddressSet;
use crate::ranges::{Ranges, Unsigned};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Packed(pub(super) AddressSet);

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize(&self.0, serializer)
    }
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = STANDARD.decode(String::deserialize(deserializer)?).ok();
        let set = bytes.and_then(|bytes| unpack(&bytes));
        set.map(Self)
            .ok_or_else(|| serde::de::Error::custom("a damaged address list"))
    }
}

pub(super) fn serialize<S: Serializer>(set: &AddressSet, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&STANDARD.encode(pack(set)))
}

pub(super) fn pack(set: &AddressSet) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(4 * set.len());
    write_ranges(&set.v4, &mut bytes);
    write_ranges(&set.v6, &mut bytes);
    bytes
}

fn unpack(mut bytes: &[u8]) -> Option<AddressSet> {
    let set = AddressSet {
        v4: read_ranges(&mut bytes)?,
        v6: read_ranges(&mut bytes)?,
    };
    bytes.is_empty().then_some(set)
}

fn write_ranges<T: Unsigned>(ranges: &Ranges<T>, bytes: &mut Vec<u8>) {
    write_number(ranges.len() as u128, bytes);
    let mut end = 0;
    for (first, last) in ranges.iter() {
        write_number(first.into() - end, bytes);
        end = last.into();
        write_number(end - first.into(), bytes);
    }
}

fn read_ranges<T: Unsigned>(bytes: &mut &[u8]) -> Option<Ranges<T>> {
    let mut end: u128 = 0;
    (0..read_number(bytes)?)
        .map(|_| {
            let first = end.checked_add(read_number(bytes)?)?;
            end = first
                .checked_add(read_number(bytes)?)
                .filter(|&end| end <= T::MAX.into())?;
            Some((T::narrow(first), T::narrow(end)))
        })
        .collect()
}

fn write_number(mut number: u128, bytes: &mut Vec<u8>) {
    // A path without branches for up to four bytes. Nearly every number is this small, and their
    // lengths vary too much for the loop's branches to be predicted.
    if let Ok(small @ ..0x1000_0000) = u32::try_from(number) {
        let length = ((small | 1).ilog2() / 7 + 1) as usize;
        let groups = (0..4)
            .map(|place| (small >> (7 * place) & 0x7f) << (8 * place))
            .sum::<u32>();
        let continued = 0x0080_8080 >> (8 * (4 - length));
        bytes.extend((groups | continued).to_le_bytes());
        bytes.truncate(bytes.len() - (4 - length));
        return;
    }

    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }

    bytes.push(number as u8);
}

fn read_number(bytes: &mut &[u8]) -> Option<u128> {
    let mut number = 0;
    for shift in (0..128).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u128::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }

    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_takes_the_fewest_bytes_and_comes_back() {
        for number in (0..127).flat_map(|bits| [(1 << bits) - 1, 1_u128 << bits]) {
            let mut bytes = Vec::new();
            write_number(number, &mut bytes);
            assert_eq!(bytes.len() as u32, (number | 1).ilog2() / 7 + 1);
            assert_eq!(read_number(&mut &bytes[..]), Some(number));
        }
    }
}
