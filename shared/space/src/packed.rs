//! Small objects as one piece of text each, for containers that hold very many.
//!
//! As a [`Value`], an object of eight short fields takes a kilobyte in fifteen allocations.
//! Only the engine holds packed entries: whatever leaves it is unpacked first.

use serde_json::Value;

/// An object whose text is this long stays unpacked.
const MAX_PACKED_BYTES: usize = 2048;

/// The object as JSON, with a line for each field, so that one can be found without a parser.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packed(Box<str>);

impl Packed {
    /// None unless `value` is a small object that has fields, none of whose names needs escaping.
    pub(crate) fn new(value: &Value) -> Option<Self> {
        let fields = value.as_object().filter(|fields| !fields.is_empty())?;
        let mut json = Vec::with_capacity(MAX_PACKED_BYTES);
        for (name, field) in fields {
            let needs_escaping = |byte| byte < b' ' || byte == b'"' || byte == b'\\';
            if name.bytes().any(needs_escaping) {
                return None;
            }

            json.extend(if json.is_empty() { b"{\"" } else { b",\"" });
            json.extend(name.as_bytes());
            json.extend(b"\":");
            serde_json::to_writer(&mut json, field).ok()?;
            json.push(b'\n');

            if json.len() >= MAX_PACKED_BYTES {
                return None;
            }
        }

        json.push(b'}');
        Some(Self(str::from_utf8(&json).ok()?.into()))
    }

    /// Parses one top-level field.
    pub(crate) fn field(&self, wanted: &str) -> Option<Value> {
        // Each line is `{"name":value` or `,"name":value`.
        let mut fields = self
            .0
            .split('\n')
            .filter_map(|line| line.get(2..)?.split_once('"'));
        let (_, colon_and_value) = fields.find(|(name, _)| *name == wanted)?;
        colon_and_value.get(1..)?.parse().ok()
    }

    pub(crate) fn json(&self) -> &str {
        &self.0
    }
}
