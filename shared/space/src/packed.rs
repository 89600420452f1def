//! Small objects as one piece of text each, for containers that hold very many.
//!
//! As a [`Value`], an object of eight short fields takes a kilobyte in fifteen allocations.
//! Only the engine holds packed entries: whatever leaves it is unpacked first.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;

use crate::Entry;

const MAX_PACKED_BYTES: usize = 2048;

/// The object as JSON, with a line for each field, so that one can be found without a parser.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packed(Box<str>);

impl Packed {
    fn new(value: &Value) -> Option<Self> {
        let fields = value.as_object().filter(|fields| !fields.is_empty())?;
        let mut json = Vec::with_capacity(MAX_PACKED_BYTES);
        for (name, field) in fields {
            if name
                .bytes()
                .any(|byte| byte < b' ' || byte == b'"' || byte == b'\\')
            {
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

    pub(crate) fn field(&self, wanted: &str) -> Option<Value> {
        let mut fields = self
            .0
            .split('\n')
            .filter_map(|line| line.get(2..)?.split_once('"'));

        fields
            .find(|(name, _)| *name == wanted)?
            .1
            .get(1..)?
            .parse()
            .ok()
    }

    pub(crate) fn json(&self) -> &str {
        &self.0
    }
}

impl Entry {
    /// None if it is not a small object.
    pub(crate) fn to_packed(&self) -> Option<Arc<Self>> {
        let packed = Some(Packed::new(&self.value)?);
        Some(Arc::new(Self {
            packed,
            ..self.with_value(Value::Null)
        }))
    }

    pub(crate) fn unpack(entry: &mut Arc<Self>) {
        if entry.packed.is_some() {
            *entry = Arc::new(entry.with_value(entry.whole_value().into_owned()));
        }
    }

    pub(crate) fn whole_value(&self) -> Cow<'_, Value> {
        let Some(packed) = &self.packed else {
            return Cow::Borrowed(&self.value);
        };
        Cow::Owned(packed.0.parse().unwrap_or_default())
    }

    pub(crate) fn with_value(&self, value: Value) -> Self {
        Self {
            type_name: self.type_name.clone(),
            key: self.key.clone(),
            labels: self.labels.clone(),
            data: self.data.clone(),
            value,
            packed: None,
            ..*self
        }
    }
}
