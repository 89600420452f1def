//! Aspects: code that runs around operations, and the operations as they see them.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Context, Credential, Entries, Entry, Identity, Query, Result, Space};

/// Extends a space. Aspects run in the order in which they were added, with the space unlocked.
///
/// They may look into containers with [`Space::committed`], and must not block.
pub trait Aspect: Send + Sync {
    /// Says whose a credential is. `None` leaves it to the next aspect, and a credential that no
    /// aspect knows is refused.
    fn authenticate(&self, _space: &Space, _credential: &Credential) -> Option<Result<Identity>> {
        None
    }

    /// The attributes that `authenticate` may grant besides `userId`, `role` and `affiliation`.
    /// A client's context can never supply them, not even for a peer that lacks them.
    fn attribute_names(&self) -> &[String] {
        &[]
    }

    /// Runs before the access rules are checked. It may change the operation or refuse it.
    fn before(&self, _space: &Space, _operation: &mut Operation) -> Result<()> {
        Ok(())
    }

    /// Runs before the commit, with the entries selected or written. Turning a success into an
    /// error undoes the operation, and rolls back the transaction that it is part of.
    fn after(&self, _space: &Space, _operation: &Operation, _outcome: &mut Result<Entries>) {}

    /// Runs once a change is stored and visible, before it is acknowledged.
    fn committed(&self, _space: &Space, _change: &Change) {}
}

/// Names an aspect for [`Space::remove_aspect`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AspectId(pub(crate) u64);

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
