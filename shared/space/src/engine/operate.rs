//! One try at an operation: it either takes its locks or changes nothing.

use std::collections::HashSet;
use std::sync::Arc;

use super::commit::Lock;
use super::container::View;
use super::{State, TransactionId};
use crate::{Action, Entries, EntryId, Error, ErrorKind, Operation, OperationKind, Result};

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

pub(crate) enum BlockReason {
    TooFew,
    KeyHeld(String),
    Full,
}

impl BlockReason {
    /// The answer if time runs out.
    pub(crate) fn error(
        self,
        Operation {
            kind,
            container,
            query,
            ..
        }: &Operation,
    ) -> Error {
        match self {
            Self::TooFew => {
                let message = format!("too few entries in `{container}` match `{query}`");
                Error::new(ErrorKind::TooFew, message)
            }
            Self::KeyHeld(key) if *kind == OperationKind::Put => {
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
    Free(EntryId),
    Locked,
    Forbidden,
}

impl State {
    /// `now` is in microseconds since 1970.
    pub(crate) fn attempt(&mut self, task: &mut Task, now: u64) -> Result<Attempt> {
        task.operation.context.check_session()?;

        // Another space works for many users.
        match task
            .operation
            .context
            .session
            .clone()
            .filter(|peer| !peer.identity.may_delegate)
        {
            Some(peer) => peer.quota.meter(|| self.attempt_unmetered(task, now)),
            None => self.attempt_unmetered(task, now),
        }
    }

    fn attempt_unmetered(&mut self, task: &mut Task, now: u64) -> Result<Attempt> {
        if !task.implicit && !self.is_open(task.transaction) {
            return Err(Error::rolled_back());
        }

        let savepoint = (!task.implicit).then(|| self.savepoint(task.transaction));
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
            OperationKind::Read => (
                Action::Read,
                View::Readable(own),
                (!task.implicit).then_some(Lock::Read),
            ),
            _ => (Action::Read, View::Committed(Some(own)), None),
        };

        let access = self.access_check(context, container, action, Some(own));
        let view = if access.permits_nothing() {
            View::Nothing
        } else {
            view
        };

        let selected =
            container.select(query, context, view, |id, entry| access.permits(id, entry));
        let Some(selected) = selected.map(|all| all.map(|(id, entry)| (id, entry.clone())).unzip())
        else {
            return Ok(Attempt::Blocked(BlockReason::TooFew));
        };

        let (ids, entries): (Vec<EntryId>, Entries) = selected;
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
            self.undo_to(task.transaction, savepoint, task.implicit);
        }
        outcome
    }

    fn predecessors(&self, task: &Task) -> Result<Vec<Predecessor>> {
        let Operation {
            kind,
            container,
            context,
            ..
        } = &*task.operation;

        let container = self.container(container)?;
        let mut keys = HashSet::new();
        let mut all_keys = task.entries.iter().filter_map(|entry| entry.key.as_ref());
        if let Some(key) = all_keys.find(|&key| container.spec.has("key") && !keys.insert(key)) {
            return Err(Error::invalid(format!(
                "two of the entries have the key `{key}`"
            )));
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

    /// Puts the entries in place, because scopes judge the container as it would be. Permission
    /// comes before every other verdict, so that a denied writer learns nothing from the error.
    fn write_tentatively(
        &mut self,
        task: &mut Task,
        predecessors: &[Predecessor],
        now: u64,
    ) -> Result<Attempt> {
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
            refusal = refusal.or(container.insert(id, entry.clone(), Some(own)).err());
            ids.push(id);
        }

        let grows = replaced.len() < ids.len();

        self.lock(own, name, replaced, Lock::Take);
        self.lock(own, name, ids.iter().copied(), Lock::Write);

        let container = self.container(name)?;
        let access =
            self.access_check(&task.operation.context, container, Action::Write, Some(own));
        let permitted = ids
            .iter()
            .zip(&task.entries)
            .all(|(&id, entry)| access.permits(id, entry));

        if !permitted
            || predecessors
                .iter()
                .any(|found| matches!(found, Predecessor::Forbidden))
        {
            return Err(denied(name));
        }

        if let Some(reason) = refusal {
            return Err(Error::invalid(reason));
        }

        let clash = task
            .entries
            .iter()
            .find(|entry| container.key_holders(entry, own).nth(1).is_some());

        let overflows = |capacity: usize| {
            container.slots.len() > capacity
                && container.slots.len() - self.taken_by(own, name) > capacity
        };

        Ok(match clash.and_then(|entry| entry.key.clone()) {
            Some(key) => Attempt::Blocked(BlockReason::KeyHeld(key)),
            None if grows && container.spec.capacity.is_some_and(overflows) => {
                Attempt::Blocked(BlockReason::Full)
            }
            None => Attempt::Done(task.entries.clone()),
        })
    }
}

pub(crate) fn denied(container: &str) -> Error {
    Error::new(
        ErrorKind::Denied,
        format!("the policy does not permit this write to `{container}`"),
    )
}
