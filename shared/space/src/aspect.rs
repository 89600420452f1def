//! Aspects: an application's code that runs around operations.

use crate::{Change, Credential, Entries, Identity, Operation, Result, Space};

/// Extends a space. Aspects run in the order in which they were added, with the space unlocked.
///
/// They may look into containers with [`Space::committed`], and must not block.
pub trait Aspect: Send + Sync {
    /// Finds the identity that a credential belongs to. `None` leaves it to the next aspect, and a
    /// credential that no aspect knows is refused.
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
