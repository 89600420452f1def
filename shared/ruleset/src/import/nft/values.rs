//! Parses the right-hand sides of nft's JSON: numbers, words, flags, ranges and prefixes.

use serde_json::Value as Json;

use super::json::{members, tagged};
use crate::address::{AddressRange, AddressSet, parse_address};
use crate::error::{Flaw, quoted};
use crate::import::keywords;
use crate::import::parsed::unsupported;
use crate::model::parse_bits;
use crate::ranges::Ranges;

/// Gives the number for a word.
pub(super) type Words<'a> = &'a dyn Fn(&str) -> Result<u64, Flaw>;

/// An element of a set, without its comment and timeout.
pub(super) fn element_value(element: &Json) -> &Json {
    element["elem"].get("val").unwrap_or(element)
}

/// The reason for a gap that quotes the value.
pub(super) fn unsupported_value(value: &Json) -> Flaw {
    unsupported(quoted(&value.to_string().replace('"', "")))
}

/// Parses a name from `table`, which is as [`keywords::look_up`] takes it, or a number.
pub(super) fn word_in(table: &str, word: &str) -> Result<u64, Flaw> {
    keywords::look_up(table, word).map_or_else(
        || parse_bits(word, u64::MAX).map_err(|_| unsupported(quoted(word))),
        Ok,
    )
}

/// Parses one number. A list of flags gives all their bits.
pub(super) fn number(value: &Json, words: Words<'_>) -> Result<u64, Flaw> {
    let flags = |flags: &Json| {
        members(flags)
            .iter()
            .try_fold(0, |all, flag| Ok(all | number(flag, words)?))
    };

    match element_value(value) {
        Json::Number(number) => number.as_u64().ok_or_else(|| unsupported_value(value)),
        Json::Bool(is_set) => Ok((*is_set).into()),
        Json::String(word) => words(word),
        list @ Json::Array(_) => flags(list),
        other => other
            .get("|")
            .map_or_else(|| Err(unsupported_value(value)), flags),
    }
}

pub(super) fn numbers<'a>(
    values: impl Iterator<Item = &'a Json>,
    words: Words<'_>,
) -> Result<Ranges<u64>, Flaw> {
    let range = |value: &Json| match members(&element_value(value)["range"]) {
        _ if element_value(value) == "*" => Ok((0, u64::MAX)),
        [first, last] => Ok((number(first, words)?, number(last, words)?)),
        _ => number(value, words).map(|one| (one, one)),
    };
    values.map(range).collect()
}

pub(super) fn addresses<'a>(values: impl Iterator<Item = &'a Json>) -> Result<AddressSet, Flaw> {
    let address =
        |value: &Json| parse_address(value.as_str().ok_or_else(|| unsupported_value(value))?);
    let range = |value: &Json| match tagged(element_value(value)) {
        Some(("prefix", prefix)) => {
            let length = prefix["len"]
                .as_u64()
                .and_then(|length| length.try_into().ok());
            let network = length
                .and_then(|length| ipnet::IpNet::new(address(&prefix["addr"]).ok()?, length).ok());

            network
                .map(AddressRange::from)
                .ok_or_else(|| unsupported_value(value))
        }
        Some(("range", ends)) => AddressRange::between(address(&ends[0])?, address(&ends[1])?),
        _ => address(element_value(value)).map(AddressRange::from),
    };

    values.map(range).collect()
}

/// A JSON number that fits in `T`.
pub(super) fn integer<T: TryFrom<u64>>(value: &Json) -> Result<T, Flaw> {
    value
        .as_u64()
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| unsupported_value(value))
}
