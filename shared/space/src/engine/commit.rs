//! Transactions: their locks, commit and rollback.

use std::sync::Arc;

use super::container::{Container, View};
use super::{State, Ticket, TransactionId};
use crate::store::{Row, Write};
use crate::{Change, Entries, Entry, EntryId, Error, POLICY, Result};

/// What one transaction has done so far.
#[derive(Default)]
pub(super) struct TransactionLog {
    locks: Vec<HeldLock>,
    /// Its changes are with the store, and only the store's answer can end it.
    committing: bool,
    /// While it commits, the packed form of each lock's entry. It is made once, for the store too.
    packed: Vec<Option<Arc<Entry>>>,
    /// The tickets of its operations that may still be blocked.
    pub(super) tickets: Vec<Ticket>,
}

/// A lock that a transaction holds on one entry.
struct HeldLock {
    container: Arc<str>,
    id: EntryId,
    kind: Lock,
}

/// A point in a transaction's life, as the number of locks that it held then.
#[derive(Clone, Copy)]
pub(super) struct Savepoint(usize);

impl Savepoint {
    pub(super) const START: Self = Self(0);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lock {
    Read,
    Take,
    Write,
}

impl TransactionLog {
    pub(super) fn touches(&self, container: &str) -> bool {
        self.locks.iter().any(|lock| &*lock.container == container)
    }
}

impl State {
    pub(crate) fn begin(&mut self, transaction: TransactionId) {
        self.transactions
            .insert(transaction, TransactionLog::default());
    }

    pub(super) fn is_open(&self, transaction: TransactionId) -> bool {
        self.transactions
            .get(&transaction)
            .is_some_and(|log| !log.committing)
    }

    /// Locks entries for `own`, which begins here if it is implicit. The caller has checked that
    /// they are free.
    pub(super) fn lock(
        &mut self,
        own: TransactionId,
        container: &str,
        ids: impl IntoIterator<Item = EntryId>,
        lock: Lock,
    ) {
        let log = self.transactions.entry(own).or_default();

        let Some(container) = self.containers.get_mut(container) else {
            return;
        };

        for id in ids {
            let Some(slot) = container.slots.get_mut(&id) else {
                continue;
            };

            match lock {
                Lock::Read if slot.readers.contains(&own) => continue,
                Lock::Read => slot.readers.push(own),
                Lock::Take => slot.taker = Some(own),
                Lock::Write => slot.writer = Some(own),
            }

            log.locks.push(HeldLock {
                container: container.name.clone(),
                id,
                kind: lock,
            });
        }
    }

    pub(super) fn savepoint(&self, transaction: TransactionId) -> Savepoint {
        match self.transactions.get(&transaction) {
            Some(log) => Savepoint(log.locks.len()),
            None => Savepoint::START,
        }
    }

    /// How many entries of a container the transaction has taken.
    pub(super) fn taken_by(&self, transaction: TransactionId, container: &str) -> usize {
        let Some(log) = self.transactions.get(&transaction) else {
            return 0;
        };

        let is_take = |lock: &&HeldLock| lock.kind == Lock::Take && &*lock.container == container;
        log.locks.iter().filter(is_take).count()
    }

    /// Wakes the waiters that the locks taken since `savepoint` may concern.
    pub(super) fn wake_since(&mut self, transaction: TransactionId, savepoint: Savepoint) {
        if self.waiters.is_empty() {
            return;
        }
        let Some(log) = self.transactions.get(&transaction) else {
            return;
        };

        for lock in &log.locks[savepoint.0..] {
            if self.policy.consults(&lock.container) {
                self.waiters.wake_all();
                return;
            }

            if let Some(container) = self.containers.get(&lock.container)
                && let Some(slot) = container.slots.get(&lock.id)
            {
                self.waiters.wake(&lock.container, &slot.entry);
            }
        }
    }

    /// Releases the locks taken since `savepoint`, and removes the entries written since.
    pub(super) fn undo_to(&mut self, own: TransactionId, savepoint: Savepoint) {
        let Some(log) = self.transactions.get_mut(&own) else {
            return;
        };

        for lock in log.locks.split_off(savepoint.0) {
            let Some(container) = self.containers.get_mut(&lock.container) else {
                continue;
            };

            match (lock.kind, container.slots.get_mut(&lock.id)) {
                (Lock::Write, _) => drop(container.remove(lock.id)),
                (Lock::Take, Some(slot)) => slot.taker = None,
                (Lock::Read, Some(slot)) => slot.readers.retain(|&reader| reader != own),
                (_, None) => {}
            }
        }
    }

    /// Does nothing to a transaction that is committing or has ended.
    pub(crate) fn roll_back(&mut self, transaction: TransactionId) {
        if self.is_open(transaction) {
            self.finish(transaction, false);
        }
    }

    /// Closes a transaction to further operations, and returns what the store must write.
    /// Its locks stay until [`State::finish`], so nobody sees what a crash could still undo.
    pub(crate) fn prepare(&mut self, transaction: TransactionId) -> Result<Vec<Write>> {
        let log = self
            .transactions
            .get_mut(&transaction)
            .filter(|log| !log.committing)
            .ok_or_else(Error::rolled_back)?;
        log.committing = true;

        let mut writes = Vec::new();
        for lock in &log.locks {
            let container = self.containers.get(&lock.container);
            let packed = container.and_then(|container| prepare_lock(container, lock, &mut writes));
            log.packed.push(packed);
        }

        Ok(writes)
    }

    /// Ends a transaction and releases its locks. Its changes become visible if it is `committed`,
    /// and are undone otherwise.
    pub(crate) fn finish(&mut self, own: TransactionId, committed: bool) {
        self.fail_waiters_of(own);
        self.wake_since(own, Savepoint::START);

        if !committed {
            self.undo_to(own, Savepoint::START);
            self.transactions.remove(&own);
            return;
        }

        let mut changes: Vec<Change> = Vec::new();
        let TransactionLog { locks, packed, .. } =
            self.transactions.remove(&own).unwrap_or_default();
        let mut packed = packed.into_iter();
        for HeldLock {
            container: name,
            id,
            kind,
        } in locks
        {
            let packed = packed.next().flatten();

            let Some(container) = self.containers.get_mut(&name) else {
                continue;
            };

            let Some(slot) = container.slots.get_mut(&id) else {
                continue;
            };

            match kind {
                Lock::Read => slot.readers.retain(|&reader| reader != own),
                // Written and taken again, so its take's lock removes it.
                Lock::Write if slot.taker.is_some() => {}
                Lock::Write => {
                    slot.writer = None;
                    change_to(&mut changes, name).added.push(slot.entry.clone());
                    if let Some(packed) = packed {
                        slot.entry = packed;
                    }
                }
                Lock::Take => {
                    if let Some(slot) = container.remove(id)
                        && slot.writer.is_none()
                    {
                        change_to(&mut changes, name).removed.push(slot.entry);
                    }
                }
            }
        }

        if changes.iter().any(|change| &*change.container == POLICY) {
            self.reload_policy();
        }

        self.committed_changes.append(&mut changes);
    }

    /// Writes taken entries back to their old places, except those whose keys have been used again.
    pub(crate) fn undo_take(&mut self, own: TransactionId, name: &str, entries: Entries) {
        self.begin(own);

        for entry in entries {
            let Some(container) = self.containers.get_mut(name) else {
                return;
            };

            let id = EntryId::first(entry.seq);
            let superseded = container.key_holders(&entry, own).next().is_some();
            if !superseded && container.insert(id, entry, Some(own)).is_ok() {
                self.lock(own, name, [id], Lock::Write);
            }
        }
    }

    /// Takes the entries whose time is up, and returns when the next one's will be.
    /// Times are in milliseconds since 1970.
    pub(crate) fn take_expired(&mut self, own: TransactionId, now: u64) -> Option<u64> {
        /// How soon to look again at an expired entry that is locked.
        const LOCKED_RETRY_MS: u64 = 1000;

        /// Entries of one container in one sweep. It bounds how long the space is locked when very
        /// many expire together.
        const BATCH: usize = 10_000;

        self.begin(own);
        let mut due = Vec::new();
        let mut next = Vec::new();
        for container in self.containers.values() {
            let expired = container.expiries.range(..(now, EntryId::first(u64::MAX)));
            let live = container.expiries.range((now, EntryId::first(u64::MAX))..);
            let free = |id: &EntryId| {
                container
                    .slots
                    .get(id)
                    .is_some_and(|slot| slot.is_in(View::Takeable(own)))
            };

            let ids: Vec<_> = expired
                .clone()
                .map(|&(_, id)| id)
                .filter(free)
                .take(BATCH)
                .collect();

            next.extend(live.map(|&(expires, _)| expires).next());

            if ids.len() == BATCH {
                next.push(now);
            } else if ids.len() < expired.count() {
                next.push(now + LOCKED_RETRY_MS);
            }

            due.push((container.name.clone(), ids));
        }

        for (name, ids) in due {
            self.lock(own, &name, ids, Lock::Take);
        }
        next.into_iter().min()
    }
}

/// Adds to `writes` what the store must do for one lock. Returns the packed form of an entry that
/// was written, if it is to be held so.
fn prepare_lock(
    container: &Container,
    lock: &HeldLock,
    writes: &mut Vec<Write>,
) -> Option<Arc<Entry>> {
    let slot = container.slots.get(&lock.id)?;
    match lock.kind {
        Lock::Take if slot.writer.is_none() && container.stores(&slot.entry) => {
            writes.push(Write::Remove(lock.container.clone(), lock.id.seq));
            None
        }
        Lock::Write if slot.taker.is_none() => {
            let packed = if container.packs() {
                slot.entry.to_packed()
            } else {
                None
            };
            if container.stores(&slot.entry) {
                let entry = packed.as_ref().unwrap_or(&slot.entry).clone();
                writes.push(Write::Insert(lock.container.clone(), Row::New(entry)));
            }
            packed
        }
        _ => None,
    }
}

/// The change to this container, which is added if it is not there.
fn change_to(changes: &mut Vec<Change>, container: Arc<str>) -> &mut Change {
    let known = changes
        .iter()
        .position(|change| change.container == container);
    let position = known.unwrap_or(changes.len());
    if known.is_none() {
        changes.push(Change {
            container,
            added: Vec::new(),
            removed: Vec::new(),
        });
    }

    &mut changes[position]
}
