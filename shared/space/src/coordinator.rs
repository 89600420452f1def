//! How a container is set up, and how to add a coordination law.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Entry, EntryId};

/// The coordinators of the paper's Table 1.
pub(crate) const BUILT_IN: &[&str] = &["any", "key", "label", "fifo", "type", "linda", "query"];

/// A custom coordination law, added with [`Builder::coordinator`](crate::Builder::coordinator).
///
/// Its methods run while the space is locked: they must be quick and must not call the space.
pub trait Coordinator: Send {
    /// Adds an entry to this coordinator's view, or refuses the write with a reason. An entry
    /// that is taken or replaced stays registered until the commit.
    fn register(&mut self, _id: EntryId, _entry: &Entry) -> Result<(), String> {
        Ok(())
    }

    /// Removes an entry that was registered.
    fn unregister(&mut self, _id: EntryId, _entry: &Entry) {}

    /// Filters and orders `input`, which holds only what the caller may have. `None` means too
    /// few entries, so that the operation fails or blocks. Ids from outside `input` are ignored.
    fn select(&self, arguments: &[Value], input: &[(EntryId, &Entry)]) -> Option<Vec<EntryId>>;
}

/// A container's name and fixed properties.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ContainerSpec {
    /// From 1 to 128 ASCII letters, digits, `_`, `-` or `.`. By custom it ends in `C`.
    pub name: String,
    /// The names of the coordinators that its queries may use, besides `any`, which every container
    /// has.
    pub coordinators: Vec<String>,
    /// Whether entries are stored before they are acknowledged. True by default.
    pub durable: bool,
    /// The most entries that it may hold. A write blocks if it would go past that. By default there
    /// is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub capacity: Option<usize>,
    /// Whether small objects are held as text. See [`ContainerSpec::packed`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub packed: bool,
}

impl ContainerSpec {
    /// A durable container with these coordinators, and no limit on its size.
    pub fn new<C: Into<String>>(
        name: impl Into<String>,
        coordinators: impl IntoIterator<Item = C>,
    ) -> Self {
        let coordinators = coordinators.into_iter().map(Into::into).collect();
        Self {
            name: name.into(),
            coordinators,
            durable: true,
            capacity: None,
            packed: false,
        }
    }

    /// A durable container with all the built-in coordinators.
    pub fn standard(name: impl Into<String>) -> Self {
        Self::new(name, BUILT_IN.iter().copied())
    }

    /// Keeps the entries in memory only. The container itself is still stored.
    #[must_use]
    pub fn volatile(self) -> Self {
        Self {
            durable: false,
            ..self
        }
    }

    /// Limits the container to `capacity` entries.
    #[must_use]
    pub fn bounded(self, capacity: usize) -> Self {
        Self {
            capacity: Some(capacity),
            ..self
        }
    }

    /// Holds small objects as text, for a container that has very many.
    ///
    /// They take about a third of the memory, and are parsed each time that they are selected. It
    /// has no effect with a custom coordinator.
    #[must_use]
    pub fn packed(self) -> Self {
        Self {
            packed: true,
            ..self
        }
    }

    pub(crate) fn has(&self, coordinator: &str) -> bool {
        coordinator == "any" || self.coordinators.iter().any(|name| name == coordinator)
    }
}
