//! Entries: a typed JSON value with its coordination data.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Error, Result};

const MAX_NAME_BYTES: usize = 1024;
const MAX_LABELS: usize = 256;
/// Half of what the JSON parser takes, so that an entry can still be read inside any envelope.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    #[serde(rename = "type")]
    pub type_name: String,
    #[serde(default)]
    pub value: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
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
}

impl Entry {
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
        }
    }

    pub fn encode(type_name: impl Into<String>, value: &impl Serialize) -> Result<Self> {
        Ok(Self::new(type_name, serde_json::to_value(value).map_err(Error::invalid)?))
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.value)
            .map_err(|error| Error::invalid(format!("malformed {}: {error}", self.type_name)))
    }

    #[must_use]
    pub fn with_key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    #[must_use]
    pub fn with_label(mut self, label: impl Into<String>) -> Self {
        self.labels.push(label.into());
        self
    }

    #[must_use]
    pub fn expiring_in(self, lifetime: Duration) -> Self {
        let expires = since_1970().saturating_add(lifetime).as_millis();
        Self { expires: Some(u64::try_from(expires).unwrap_or(u64::MAX)), ..self }
    }

    pub(crate) fn check_limits(&self) -> Result<()> {
        let mut names = self.labels.iter().chain(&self.key).chain([&self.type_name]);
        if names.any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(Error::invalid(format!(
                "a type, key or label has at most {MAX_NAME_BYTES} bytes"
            )));
        }
        if self.labels.len() > MAX_LABELS {
            return Err(Error::invalid(format!("an entry has at most {MAX_LABELS} labels")));
        }
        if !self.data.values().chain([&self.value]).all(|value| fits(value, MAX_DEPTH)) {
            return Err(Error::invalid(format!("a value nests at most {MAX_DEPTH} deep")));
        }
        Ok(())
    }
}

fn fits(value: &Value, depth: usize) -> bool {
    match value {
        Value::Array(items) => depth > 0 && items.iter().all(|item| fits(item, depth - 1)),
        Value::Object(fields) => depth > 0 && fields.values().all(|item| fits(item, depth - 1)),
        _ => true,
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

pub(crate) fn since_1970() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
