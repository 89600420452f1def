//! Small objects as one piece of text each, for containers that hold very many.
//!
//! As a [`Value`], an object of eight short fields takes a kilobyte in fifteen allocations.
//! Only the engine holds packed entries: whatever leaves it is unpacked first.

use std::borrow::Cow;
use std::io::Write;
use std::sync::Arc;

use serde_json::Value;

use crate::Entry;

const MAX_PACKED_BYTES: usize = 2048;

/// A line for each field: its name, a tab, and its value as JSON.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packed(Box<str>);

impl Packed {
    fn new(value: &Value) -> Option<Self> {
        let mut buffer = [0; MAX_PACKED_BYTES];
        let mut room = &mut buffer[..];
        for (name, field) in value.as_object()? {
            if name.contains(['\t', '\n']) {
                return None;
            }
            write!(room, "{name}\t").ok()?;
            serde_json::to_writer(&mut room, field).ok()?;
            room.write_all(b"\n").ok()?;
        }
        let length = MAX_PACKED_BYTES - room.len();
        Some(Self(str::from_utf8(&buffer[..length]).ok()?.into()))
    }

    fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.split_terminator('\n').filter_map(|line| line.split_once('\t'))
    }

    pub(crate) fn field(&self, wanted: &str) -> Option<Value> {
        self.fields().find(|(name, _)| *name == wanted)?.1.parse().ok()
    }
}

impl Entry {
    pub(crate) fn pack(entry: &mut Arc<Self>) {
        if let Some(packed) = Packed::new(&entry.value) {
            *entry = Arc::new(Self { packed: Some(packed), ..entry.with_value(Value::Null) });
        }
    }

    pub(crate) fn unpack(entry: &mut Arc<Self>) {
        if entry.packed.is_some() {
            *entry = Arc::new(entry.with_value(entry.whole_value().into_owned()));
        }
    }

    pub(crate) fn whole_value(&self) -> Cow<'_, Value> {
        let Some(packed) = &self.packed else { return Cow::Borrowed(&self.value) };
        let parsed = |(name, json): (&str, &str)| Some((name.to_owned(), json.parse().ok()?));
        Cow::Owned(Value::Object(packed.fields().filter_map(parsed).collect()))
    }

    fn with_value(&self, value: Value) -> Self {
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
