//! One container in memory: its entries, their locks, and its coordinators' views of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::TransactionId;
use crate::{ContainerSpec, Coordinator, Entry, EntryId};

pub(crate) struct Container {
    pub(super) name: Arc<str>,
    pub(crate) spec: ContainerSpec,
    pub(super) slots: BTreeMap<EntryId, Slot>,
    /// The index of keys. A key has several entries while a transaction replaces its entry.
    pub(super) keys: HashMap<String, Vec<EntryId>>,
    pub(super) labels: HashMap<String, BTreeSet<EntryId>>,
    pub(super) types: HashMap<String, BTreeSet<EntryId>>,
    pub(super) custom: Vec<(String, Box<dyn Coordinator>)>,
    /// The entries that expire, by that time in milliseconds since 1970.
    pub(super) expiries: BTreeSet<(u64, EntryId)>,
    /// The highest `seq` given out.
    pub(super) last_seq: u64,
}

/// An entry, and the transactions that have locked it.
pub(super) struct Slot {
    pub(super) entry: Arc<Entry>,
    pub(super) writer: Option<TransactionId>,
    pub(super) taker: Option<TransactionId>,
    pub(super) readers: Vec<TransactionId>,
}

/// Which entries an operation sees, given their locks. The id is of its own transaction.
#[derive(Clone, Copy)]
pub(super) enum View {
    /// As last committed, with the transaction's own changes. Other transactions' locks hide
    /// nothing, so that locking an entry cannot switch a rule off.
    Committed(Option<TransactionId>),
    /// Not taken, and not written by another open transaction.
    Readable(TransactionId),
    /// Readable, and not read by another open transaction.
    Takeable(TransactionId),
    /// No entry. It spares the scan for a caller who is permitted none.
    Nothing,
}

impl Slot {
    pub(super) fn is_in(&self, view: View) -> bool {
        let written_for = |own: Option<TransactionId>| self.writer.is_none() || self.writer == own;
        match view {
            View::Committed(own) => written_for(own) && (self.taker.is_none() || self.taker != own),
            View::Readable(own) => written_for(Some(own)) && self.taker.is_none(),
            View::Takeable(own) => {
                self.is_in(View::Readable(own)) && self.readers.iter().all(|&reader| reader == own)
            }
            View::Nothing => false,
        }
    }
}

impl Container {
    pub(super) fn new(spec: ContainerSpec, custom: Vec<(String, Box<dyn Coordinator>)>) -> Self {
        Self {
            name: spec.name.as_str().into(),
            spec,
            slots: BTreeMap::new(),
            keys: HashMap::new(),
            labels: HashMap::new(),
            types: HashMap::new(),
            custom,
            expiries: BTreeSet::new(),
            last_seq: 0,
        }
    }

    /// Registers an entry with every coordinator, or with none if a custom one refuses it.
    pub(super) fn insert(
        &mut self,
        id: EntryId,
        mut entry: Arc<Entry>,
        writer: Option<TransactionId>,
    ) -> Result<(), String> {
        if writer.is_none() && self.packs() {
            entry = entry.to_packed().unwrap_or(entry);
        }

        for position in 0..self.custom.len() {
            if let Err(reason) = self.custom[position].1.register(id, &entry) {
                for (_, earlier) in &mut self.custom[..position] {
                    earlier.unregister(id, &entry);
                }
                return Err(reason);
            }
        }

        if let Some(key) = &entry.key
            && self.spec.has("key")
        {
            self.keys
                .entry(key.clone())
                .or_insert_with(|| Vec::with_capacity(1))
                .push(id);
        }

        if self.spec.has("label") {
            for label in &entry.labels {
                index(&mut self.labels, label, id);
            }
        }

        if self.spec.has("type") {
            index(&mut self.types, &entry.type_name, id);
        }

        if let Some(expires) = entry.expires {
            self.expiries.insert((expires, id));
        }
        self.last_seq = self.last_seq.max(id.seq);

        self.slots.insert(
            id,
            Slot {
                entry,
                writer,
                taker: None,
                readers: Vec::new(),
            },
        );

        Ok(())
    }

    pub(super) fn remove(&mut self, id: EntryId) -> Option<Slot> {
        let slot = self.slots.remove(&id)?;
        let entry = &slot.entry;
        if let Some(key) = &entry.key
            && let Some((key, mut holders)) = self.keys.remove_entry(key)
        {
            holders.retain(|&holder| holder != id);
            if !holders.is_empty() {
                self.keys.insert(key, holders);
            }
        }

        for label in &entry.labels {
            unindex(&mut self.labels, label, id);
        }
        unindex(&mut self.types, &entry.type_name, id);
        for (_, coordinator) in &mut self.custom {
            coordinator.unregister(id, entry);
        }

        if let Some(expires) = entry.expires {
            self.expiries.remove(&(expires, id));
        }

        Some(slot)
    }

    /// The entries that have this entry's key, less those that `own` has taken.
    pub(super) fn key_holders(
        &self,
        entry: &Entry,
        own: TransactionId,
    ) -> impl Iterator<Item = (EntryId, &Slot)> {
        let ids = entry
            .key
            .as_ref()
            .and_then(|key| self.keys.get(key))
            .into_iter()
            .flatten();

        ids.filter_map(|&id| Some((id, self.slots.get(&id)?)))
            .filter(move |(_, slot)| slot.taker != Some(own))
    }

    /// Whether entries are held packed. Not with custom coordinators, which see them as they are
    /// held.
    pub(super) fn packs(&self) -> bool {
        self.spec.packed && self.custom.is_empty()
    }

    /// Whether this entry goes to the store.
    pub(super) fn stores(&self, entry: &Entry) -> bool {
        self.spec.durable && !entry.volatile
    }
}

fn index(index: &mut HashMap<String, BTreeSet<EntryId>>, name: &str, id: EntryId) {
    match index.get_mut(name) {
        Some(ids) => drop(ids.insert(id)),
        None => drop(index.insert(name.to_owned(), BTreeSet::from([id]))),
    }
}

fn unindex(index: &mut HashMap<String, BTreeSet<EntryId>>, name: &str, id: EntryId) {
    let Some(ids) = index.get_mut(name) else {
        return;
    };
    if ids.remove(&id) && ids.is_empty() {
        index.remove(name);
    }
}
