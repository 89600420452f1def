//! An operation on a container, and the change that a commit makes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Context, Entries, Entry, Query};

/// An operation on a container, as an [`Aspect`](crate::Aspect) sees it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Operation {
    /// What the operation does.
    pub kind: OperationKind,
    /// The container's name in this space.
    pub container: String,
    /// What to select. Writes ignore it.
    pub query: Query,
    /// What to write. [`Aspect::after`](crate::Aspect::after) finds the entries in the outcome
    /// instead.
    pub entries: Vec<Entry>,
    /// How long it may block.
    pub timeout: Timeout,
    pub(crate) context: Context,
}

impl Operation {
    /// Who issues the operation.
    pub fn context(&self) -> &Context {
        &self.context
    }
}

/// What an operation does. Each kind is a method of [`Handle`](crate::Handle).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OperationKind {
    /// Adds entries.
    Write,
    /// A write that takes the entry with the same key, if there is one, and keeps its place.
    Put,
    /// Selects entries, and leaves them in the container.
    Read,
    /// A read of what was last committed, which neither takes locks nor heeds them.
    Peek,
    /// Selects entries, and removes them.
    Take,
}

impl OperationKind {
    /// Whether it is a write or a put.
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Put)
    }
}

/// How long an operation may block. Any [`Duration`] converts into one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout(pub(crate) Option<Duration>);

impl Timeout {
    /// Fail at once instead of blocking.
    pub const ZERO: Self = Self(Some(Duration::ZERO));
    /// Block for as long as it takes.
    pub const FOREVER: Self = Self(None);
}

impl From<Duration> for Timeout {
    fn from(duration: Duration) -> Self {
        Self(Some(duration))
    }
}

/// What one commit did to one container.
#[derive(Debug)]
#[non_exhaustive]
pub struct Change {
    /// The container's name.
    pub container: Arc<str>,
    /// The entries that were written.
    pub added: Entries,
    /// The entries that were taken, were replaced or have expired.
    pub removed: Entries,
}
