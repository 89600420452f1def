//! Encodes interface names as numbers. The first byte is the most significant, so that a pattern
//! such as `eth*` is a range.

use super::Value;
use crate::interface::{MAX_NAME, is_name_character};

/// The values that a pattern matches: the first, and the one after the last if there is one.
pub(crate) fn pattern_span(pattern: &str) -> (Value, Option<Value>) {
    // Whatever follows the zero that ends a name is no part of it.
    let (text, fixed) = match pattern.strip_suffix('*') {
        Some(prefix) => (prefix, prefix.len()),
        None => (pattern, pattern.len() + 1),
    };

    let first = value_of(text.as_bytes());
    let size = 1_u128.checked_shl(128 - 8 * fixed.min(16) as u32);
    (
        first,
        size.and_then(|size| first.number().checked_add(size))
            .map(Value::of),
    )
}

pub(super) const fn value_of(name: &[u8]) -> Value {
    let mut bytes = [0; 16];
    let mut at = 0;
    while at < name.len() && at < MAX_NAME {
        bytes[at] = name[at];
        at += 1;
    }
    Value::of(u128::from_be_bytes(bytes))
}

pub(super) fn name_of(value: Value) -> String {
    let bytes = value.number().to_be_bytes();
    bytes
        .into_iter()
        .take_while(|&byte| byte != 0)
        .map(char::from)
        .collect()
}

/// Finds a name that a person could type, from `start` to before `end`.
pub(super) fn name_within(start: Value, end: Option<Value>) -> Option<Value> {
    let stem: String = name_of(start)
        .chars()
        .take_while(|&c| is_name_character(c))
        .collect();

    let longer = (0..=stem.len()).rev().flat_map(|length| {
        let stem = &stem[..length];
        ('0'..='9')
            .chain('a'..='z')
            .chain(['+'])
            .map(move |last| format!("{stem}{last}"))
    });

    let names = [stem.clone()]
        .into_iter()
        .chain(longer)
        .filter(|name| !name.is_empty());

    names
        .map(|name| value_of(name.as_bytes()))
        .find(|&value| start <= value && end.is_none_or(|end| value < end))
}
