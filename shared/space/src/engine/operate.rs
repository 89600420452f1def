//! One try at an operation: it either takes its locks or changes nothing.

use std::collections::HashSet;
use std::sync::Arc;

use super::commit::Lock;
use super::container::View;
use super::{State, TransactionId};
use crate::{Action, Entries, Entry, EntryId, Error, ErrorKind, Operation, OperationKind, Result};

/// An operation as the engine attempts it, perhaps several times.
pub(crate) struct Task {
    pub(crate) operation: Arc<Operation>,
    /// What a write writes.
    pub(crate) entries: Entries,
    pub(crate) transaction: TransactionId,
    /// The transaction is this operation's alone, and begins with its first lock.
    pub(crate) implicit: bool,
}

pub(crate) enum Attempt {
    Done(Entries),
    /// Worth another try when something changes.
    Blocked(BlockReason),
}

/// Why an operation cannot go ahead yet.
pub(crate) enum BlockReason {
    TooFew,
    KeyHeld(String),
    Full,
}

impl BlockReason {
    /// The answer if time runs out.
    pub(crate) fn error(self, operation: &Operation) -> Error {
        let container = &operation.container;
        match self {
            Self::TooFew => {
                let query = &operation.query;
                let message = format!("too few entries in `{container}` match `{query}`");
                Error::new(ErrorKind::TooFew, message)
            }
            Self::KeyHeld(key) if operation.kind == OperationKind::Put => {
                Error::busy(format!("the entry `{key}` of `{container}` is locked"))
            }
            Self::KeyHeld(key) => Error::new(
                ErrorKind::Conflict,
                format!("the key `{key}` is taken in `{container}`"),
            ),
            Self::Full => Error::busy(format!("`{container}` is full")),
        }
    }
}

/// What a put finds under an entry's key.
enum Predecessor {
    None,
    /// An entry that it may replace now.
    Free(EntryId),
    Locked,
    /// An entry that the policy does not let it take.
    Forbidden,
}

/// A write's entries, once they are in their container.
struct Inserted {
    ids: Vec<EntryId>,
    /// Whether any of them replaces nothing.
    grows: bool,
    /// Why a custom coordinator refused one of them, the first time that one did.
    refusal: Option<String>,
}

impl State {
    /// Tries the operation once. `now` is in microseconds since 1970.
    pub(crate) fn attempt(&mut self, task: &mut Task, now: u64) -> Result<Attempt> {
        task.operation.context.check_session()?;

        // A peer that may delegate is another space, which works for many users and is not metered.
        match task.operation.context.session.clone() {
            Some(peer) if !peer.identity.may_delegate => {
                peer.quota.meter(|| self.attempt_unmetered(task, now))
            }
            _ => self.attempt_unmetered(task, now),
        }
    }

    fn attempt_unmetered(&mut self, task: &mut Task, now: u64) -> Result<Attempt> {
        if !task.implicit && !self.is_open(task.transaction) {
            return Err(Error::rolled_back());
        }

        let savepoint = if task.implicit {
            None
        } else {
            Some(self.savepoint(task.transaction))
        };
        let attempt = if task.operation.kind.writes() {
            self.write(task, now)?
        } else {
            self.select(task)?
        };

        if let Some(savepoint) = savepoint {
            // The commit may be far off, and the transaction's other operations see this now.
            self.wake_since(task.transaction, savepoint);
        }

        Ok(attempt)
    }

    fn select(&mut self, task: &Task) -> Result<Attempt> {
        let Operation {
            kind,
            query,
            context,
            ..
        } = &*task.operation;

        let own = task.transaction;
        let container = self.container(&task.operation.container)?;
        container.check(query, context)?;

        let (action, view, lock) = match kind {
            OperationKind::Take => (Action::Take, View::Takeable(own), Some(Lock::Take)),
            // A read by itself commits at once, and so needs no lock.
            OperationKind::Read if task.implicit => (Action::Read, View::Readable(own), None),
            OperationKind::Read => (Action::Read, View::Readable(own), Some(Lock::Read)),
            _ => (Action::Read, View::Committed(Some(own)), None),
        };

        let access = self.access_check(context, container, action, Some(own));
        let view = if access.permits_nothing() {
            View::Nothing
        } else {
            view
        };

        let permitted = |id, entry: &Entry| access.permits(id, entry);
        let Some(selected) = container.select(query, context, view, permitted) else {
            return Ok(Attempt::Blocked(BlockReason::TooFew));
        };
        let (ids, entries): (Vec<EntryId>, Entries) =
            selected.map(|(id, entry)| (id, entry.clone())).unzip();
        if let Some(lock) = lock {
            self.lock(own, &task.operation.container, ids, lock);
        }

        Ok(Attempt::Done(entries))
    }

    fn write(&mut self, task: &mut Task, now: u64) -> Result<Attempt> {
        let predecessors = self.predecessors(task)?;
        let savepoint = self.savepoint(task.transaction);
        let outcome = self.write_tentatively(task, &predecessors, now);
        if !matches!(outcome, Ok(Attempt::Done(_))) {
            self.undo_to(task.transaction, savepoint);
            if task.implicit {
                self.transactions.remove(&task.transaction);
            }
        }
        outcome
    }

    /// What each of the task's entries would replace. Fails if two of them share a key.
    fn predecessors(&self, task: &Task) -> Result<Vec<Predecessor>> {
        let Operation {
            kind,
            container,
            context,
            ..
        } = &*task.operation;

        let container = self.container(container)?;
        let mut keys = HashSet::new();
        for key in task.entries.iter().filter_map(|entry| entry.key.as_ref()) {
            if container.spec.has("key") && !keys.insert(key) {
                return Err(Error::invalid(format!(
                    "two of the entries have the key `{key}`"
                )));
            }
        }

        if *kind == OperationKind::Write {
            return Ok(task.entries.iter().map(|_| Predecessor::None).collect());
        }

        let access = self.access_check(context, container, Action::Take, Some(task.transaction));
        let found = task.entries.iter().map(|entry| {
            match container.key_holders(entry, task.transaction).next() {
                None => Predecessor::None,
                // It can be judged once its writer has committed it.
                Some((_, slot)) if !slot.is_in(View::Committed(Some(task.transaction))) => {
                    Predecessor::Locked
                }
                Some((id, slot)) if !access.permits(id, &slot.entry) => Predecessor::Forbidden,
                Some((id, slot)) if slot.is_in(View::Takeable(task.transaction)) => {
                    Predecessor::Free(id)
                }
                Some(_) => Predecessor::Locked,
            }
        });

        Ok(found.collect())
    }

    /// Inserts the entries and then judges them, because scopes see the container as it would be.
    /// The caller undoes this unless it is done.
    ///
    /// Permission is checked before anything else, so that a denied writer learns nothing from the
    /// error.
    fn write_tentatively(
        &mut self,
        task: &mut Task,
        predecessors: &[Predecessor],
        now: u64,
    ) -> Result<Attempt> {
        let Inserted {
            ids,
            grows,
            refusal,
        } = self.insert_and_lock(task, predecessors, now)?;

        let name = task.operation.container.as_str();
        let own = task.transaction;
        let container = self.container(name)?;
        let access =
            self.access_check(&task.operation.context, container, Action::Write, Some(own));
        let may_write = ids
            .iter()
            .zip(&task.entries)
            .all(|(&id, entry)| access.permits(id, entry));
        let is_forbidden = |found: &Predecessor| matches!(found, Predecessor::Forbidden);
        if !may_write || predecessors.iter().any(is_forbidden) {
            return Err(denied(name));
        }

        if let Some(reason) = refusal {
            return Err(Error::invalid(reason));
        }

        let clash = task
            .entries
            .iter()
            .find(|entry| container.key_holders(entry, own).nth(1).is_some());
        if let Some(key) = clash.and_then(|entry| entry.key.clone()) {
            return Ok(Attempt::Blocked(BlockReason::KeyHeld(key)));
        }

        let overflows = |capacity: usize| {
            container.slots.len() > capacity
                && container.slots.len() - self.taken_by(own, name) > capacity
        };
        if grows && container.spec.capacity.is_some_and(overflows) {
            return Ok(Attempt::Blocked(BlockReason::Full));
        }

        Ok(Attempt::Done(task.entries.clone()))
    }

    /// Numbers the task's entries, inserts them, and locks them and those that they replace.
    fn insert_and_lock(
        &mut self,
        task: &mut Task,
        predecessors: &[Predecessor],
        now: u64,
    ) -> Result<Inserted> {
        let name = task.operation.container.as_str();
        let own = task.transaction;
        let container = self
            .containers
            .get_mut(name)
            .ok_or_else(|| Error::no_container(name))?;

        let mut ids = Vec::new();
        let mut replaced = Vec::new();
        let mut refusal = None;
        for (entry, predecessor) in task.entries.iter_mut().zip(predecessors) {
            let id = match *predecessor {
                Predecessor::Free(old) => {
                    replaced.push(old);
                    EntryId {
                        version: old.version + 1,
                        ..old
                    }
                }
                _ => EntryId::first(now.max(container.last_seq + 1)),
            };

            Arc::make_mut(entry).seq = id.seq;
            container.last_seq = container.last_seq.max(id.seq);
            if let Err(reason) = container.insert(id, entry.clone(), Some(own)) {
                refusal.get_or_insert(reason);
            }
            ids.push(id);
        }

        let grows = replaced.len() < ids.len();
        self.lock(own, name, replaced, Lock::Take);
        self.lock(own, name, ids.iter().copied(), Lock::Write);

        Ok(Inserted {
            ids,
            grows,
            refusal,
        })
    }
}

/// The one error for every write that the policy denies, so that it reveals nothing.
pub(crate) fn denied(container: &str) -> Error {
    Error::new(
        ErrorKind::Denied,
        format!("the policy does not permit this write to `{container}`"),
    )
}
