//! An operation on a container, and the change that a commit makes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Context, Entries, Entry, Query};

#[derive(Debug)]
#[non_exhaustive]
pub struct Operation {
    pub kind: OperationKind,
    pub container: String,
    /// What to select. Writes ignore it.
    pub query: Query,
    /// What to write. [`Aspect::after`] finds the entries in the outcome instead.
    pub entries: Vec<Entry>,
    pub timeout: Timeout,
    pub(crate) context: Context,
}

impl Operation {
    pub fn context(&self) -> &Context {
        &self.context
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OperationKind {
    Write,
    /// A write that takes the entry with the same key, if there is one, and keeps its place.
    Put,
    Read,
    /// A read of what was last committed, which neither takes locks nor heeds them.
    Peek,
    Take,
}

impl OperationKind {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Put)
    }
}

/// How long an operation may block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout(pub(crate) Option<Duration>);

impl Timeout {
    pub const ZERO: Self = Self(Some(Duration::ZERO));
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
    pub container: Arc<str>,
    pub added: Entries,
    pub removed: Entries,
}
