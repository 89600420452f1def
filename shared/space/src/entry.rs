//! Entries: a typed JSON value with its coordination data.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::packed::Packed;
use crate::time::since_1970;
use crate::{Error, Result};

/// The longest type, key or label.
const MAX_NAME_BYTES: usize = 1024;
/// Labels on one entry.
const MAX_LABELS: usize = 256;
/// Levels of arrays and objects in a value. It is half of what the JSON parser takes, so that an
/// entry can still be read inside any envelope.
const MAX_DEPTH: usize = 64;
/// The largest entry, as JSON. It leaves room in a frame for the envelope.
const MAX_ENTRY_BYTES: usize = 120 << 20;
/// A prefix that no field's name may have. serde_json takes such a field as an instruction, and so
/// cannot read it back.
pub(crate) const RESERVED_FIELD: &str = "$serde_json::private::";

/// What a container holds: a typed JSON value with its coordination data.
///
/// A write is refused unless each entry keeps to these fixed limits: about 120 MiB as JSON, 64
/// levels of nesting, 256 labels, and 1,024 bytes for the type, the key and each label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// What the `type` coordinator selects by. In JSON it is `type`.
    #[serde(rename = "type")]
    pub type_name: String,
    /// The content, which the `linda` and `query` coordinators look into.
    #[serde(default)]
    pub value: Value,
    /// What the `key` coordinator selects by. It is unique in a container that has that
    /// coordinator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// What the `label` coordinator selects by. Entries may share labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<String>,
    /// Coordination data for custom coordinators, by their names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub data: BTreeMap<String, Value>,
    /// When the space removes the entry, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    /// Kept in memory only, even in a durable container.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub volatile: bool,
    /// The entry's place in FIFO order, set by the space. It is the time of the write in
    /// microseconds, made unique; a counter would tell readers how much they are not shown.
    #[serde(default)]
    pub seq: u64,
    /// Stands in for `value` inside a packed container.
    #[serde(skip)]
    pub(crate) packed: Option<Packed>,
}

impl Entry {
    /// An entry with no key, no label and no expiry.
    pub fn new(type_name: impl Into<String>, value: Value) -> Self {
        Self {
            type_name: type_name.into(),
            value,
            key: None,
            labels: Vec::new(),
            data: BTreeMap::new(),
            expires: None,
            volatile: false,
            seq: 0,
            packed: None,
        }
    }

    /// As [`Entry::new`], with `value` serialised. Fails if JSON cannot represent it.
    pub fn encode(type_name: impl Into<String>, value: &impl Serialize) -> Result<Self> {
        let value = serde_json::to_value(value).map_err(Error::invalid)?;
        Ok(Self::new(type_name, value))
    }

    /// Deserialises the value. Fails with [`ErrorKind::Invalid`](crate::ErrorKind::Invalid) if it
    /// is no `T`.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.value)
            .map_err(|error| Error::invalid(format!("malformed {}: {error}", self.type_name)))
    }

    /// Sets the key.
    #[must_use]
    pub fn with_key(self, key: impl Into<String>) -> Self {
        Self {
            key: Some(key.into()),
            ..self
        }
    }

    /// Adds a label.
    #[must_use]
    pub fn with_label(mut self, label: impl Into<String>) -> Self {
        self.labels.push(label.into());
        self
    }

    /// Sets the entry to expire `lifetime` from now, by this machine's clock.
    #[must_use]
    pub fn expiring_in(self, lifetime: Duration) -> Self {
        let expires = since_1970().saturating_add(lifetime).as_millis();
        Self {
            expires: Some(u64::try_from(expires).unwrap_or(u64::MAX)),
            ..self
        }
    }

    pub(crate) fn check_limits(&self) -> Result<()> {
        let mut names = self.labels.iter().chain(&self.key).chain([&self.type_name]);
        if names.any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(Error::invalid(format!(
                "a type, key or label has at most {MAX_NAME_BYTES} bytes"
            )));
        }

        if self.labels.len() > MAX_LABELS {
            return Err(Error::invalid(format!(
                "an entry has at most {MAX_LABELS} labels"
            )));
        }

        for value in self.data.values().chain([&self.value]) {
            check_value(value, MAX_DEPTH)?;
        }

        if self.size() > MAX_ENTRY_BYTES {
            let limit = MAX_ENTRY_BYTES >> 20;
            return Err(Error::invalid(format!("an entry has at most {limit} MiB")));
        }

        Ok(())
    }

    /// About how long the entry is as JSON, without the work of writing it.
    pub(crate) fn size(&self) -> usize {
        /// About the length of the field names and punctuation.
        const OVERHEAD: usize = 40;

        let names = self.labels.iter().chain(&self.key).chain([&self.type_name]);
        let name_bytes: usize = names.chain(self.data.keys()).map(String::len).sum();
        let value_bytes: usize = self.data.values().chain([&self.value]).map(size).sum();
        OVERHEAD + name_bytes + value_bytes
    }
}

impl Entry {
    /// A copy with its value packed. None if the value is not a small object.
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

    /// The value, parsed first if it is packed.
    pub(crate) fn whole_value(&self) -> Cow<'_, Value> {
        let Some(packed) = &self.packed else {
            return Cow::Borrowed(&self.value);
        };
        Cow::Owned(packed.json().parse().unwrap_or_default())
    }

    /// An unpacked copy with another value.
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

/// Refuses a value that nests more than `depth` deep, or that has a reserved field.
fn check_value(value: &Value, depth: usize) -> Result<()> {
    match value {
        Value::Array(_) | Value::Object(_) if depth == 0 => {
            return Err(Error::invalid(format!(
                "a value nests at most {MAX_DEPTH} deep"
            )));
        }
        Value::Array(items) => {
            for item in items {
                check_value(item, depth - 1)?;
            }
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                if name.starts_with(RESERVED_FIELD) {
                    return Err(Error::invalid(format!(
                        "no field may begin `{RESERVED_FIELD}`"
                    )));
                }
                check_value(field, depth - 1)?;
            }
        }
        _ => {}
    }

    Ok(())
}

fn size(value: &Value) -> usize {
    2 + match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(fields) => fields
            .iter()
            .map(|(name, field)| name.len() + 3 + size(field))
            .sum(),
        _ => 0,
    }
}

/// Names an entry within its container. Ids sort in FIFO order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId {
    pub(crate) seq: u64,
    /// A replacement keeps the place of the entry before it, and both exist until the commit.
    pub(crate) version: u64,
}

impl EntryId {
    pub(crate) fn first(seq: u64) -> Self {
        Self { seq, version: 0 }
    }
}
