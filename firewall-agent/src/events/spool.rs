//! Keeps events until the SMC has them.
//!
//! Each batch is a file with a random name, and its first entry has that name as its key. The SMC
//! stores a batch whole or not at all, and refuses a key that it has, so each event is stored once.

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use protocol::event::{self, Event};
use serde::{Deserialize, Serialize};
use space::Entry;
use tokio::sync::Notify;

use super::suricata::Cursor;
use crate::storage::state;

/// Keeps a batch of the largest events below what the SMC takes from a firewall at once.
pub(super) const MAX_BATCH: usize = 250;
/// What a file takes on disk, at least.
const BLOCK: u64 = 4096;
/// How many batches wait in memory while the disk is full.
const MAX_UNWRITTEN: usize = 16;
const CURSOR: &str = "suricata.json";

pub(crate) struct Spool {
    directory: PathBuf,
    max_bytes: u64,
    queue: Mutex<Queue>,
    added: Notify,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<BatchInfo>,
    bytes: u64,
    last_number: u64,
    lost: u64,
}

struct BatchInfo {
    /// `NUMBER-EVENTS-RANDOM`
    name: String,
    bytes: u64,
    unwritten: Option<Vec<Event>>,
}

#[derive(Serialize, Deserialize)]
struct Batch {
    events: Vec<Event>,
    /// How far `eve.json` had been read, so that these alerts and that fact are stored as one.
    cursor: Option<Cursor>,
}

impl Spool {
    pub(crate) const FOLDER: &str = "spool";

    pub(crate) fn open(directory: &Path, max_bytes: u64) -> anyhow::Result<Self> {
        let spool = Self {
            directory: directory.to_owned(),
            max_bytes,
            queue: Mutex::default(),
            added: Notify::new(),
        };
        fs::create_dir_all(spool.path(""))?;

        let mut batches = Vec::new();
        for file in fs::read_dir(spool.path(""))?.flatten() {
            let name = file.file_name().to_string_lossy().into_owned();
            match part(&name, 0) {
                Some(_) => batches.push(BatchInfo {
                    name,
                    bytes: file.metadata()?.len().next_multiple_of(BLOCK),
                    unwritten: None,
                }),
                // Left by a crash in the middle of a write.
                None => drop(fs::remove_file(file.path())),
            }
        }

        batches.sort_by(|a, b| a.name.cmp(&b.name));
        let newest = batches.last().map(|batch| batch.name.as_str());
        if let Some(cursor) =
            newest.and_then(|name| state::read::<Batch>(&spool.path(name)).ok()??.cursor)
        {
            state::write(&directory.join(CURSOR), &cursor).ok();
        }

        let last_number = newest.and_then(|name| part(name, 0)).unwrap_or(0);
        *spool.queue.lock() = Queue {
            bytes: batches.iter().map(|batch| batch.bytes).sum(),
            batches: batches.into(),
            last_number,
            lost: 0,
        };

        Ok(spool)
    }

    pub(super) fn cursor(&self) -> Option<Cursor> {
        state::read(&self.directory.join(CURSOR)).ok()?
    }

    /// For a command that runs while no agent does.
    pub(crate) fn add_one(&self, event: Event) {
        self.add(&[event], None);
    }

    /// When it is full, the oldest events make way.
    pub(super) fn add(&self, events: &[Event], cursor: Option<Cursor>) {
        let mut queue = self.queue.lock();
        for events in events.chunks(MAX_BATCH) {
            queue.last_number += 1;

            let name = format!(
                "{:016}-{}-{:016x}",
                queue.last_number,
                events.len(),
                fastrand::u64(..)
            );

            let path = self.path(&name);
            let batch = Batch {
                events: events.to_vec(),
                cursor,
            };

            let written = state::write(&path, &batch)
                .and_then(|()| Ok(path.metadata()?.len().next_multiple_of(BLOCK)));
            match written {
                Ok(bytes) => {
                    queue.bytes += bytes;
                    queue.batches.push_back(BatchInfo {
                        name,
                        bytes,
                        unwritten: None,
                    });
                }
                Err(_)
                    if queue
                        .batches
                        .iter()
                        .filter(|batch| batch.unwritten.is_some())
                        .count()
                        < MAX_UNWRITTEN =>
                {
                    queue.batches.push_back(BatchInfo {
                        name,
                        bytes: 0,
                        unwritten: Some(batch.events),
                    });
                }
                Err(_) => queue.lost += total_count(events),
            }

            self.added.notify_one();
        }

        if let Some(cursor) = cursor {
            state::write(&self.directory.join(CURSOR), &cursor).ok();
        }

        while queue.bytes > self.max_bytes && queue.batches.len() > 1 {
            self.drop_oldest(&mut queue, false);
        }
    }

    /// Waits for a batch, and returns its name and its entries.
    pub(crate) async fn oldest(&self) -> (String, Vec<Entry>) {
        loop {
            if let Some(batch) = self.read_oldest() {
                return batch;
            }
            self.added.notified().await;
        }
    }

    pub(crate) fn remove(&self, name: &str, delivered: bool) {
        let mut queue = self.queue.lock();
        if queue
            .batches
            .front()
            .is_some_and(|batch| batch.name == name)
        {
            self.drop_oldest(&mut queue, delivered);
        }
    }

    /// How many events were lost. It waits until the spool drains, so that the count is not lost too.
    pub(super) fn take_lost(&self) -> u64 {
        let mut queue = self.queue.lock();
        if queue.batches.is_empty() {
            std::mem::take(&mut queue.lost)
        } else {
            0
        }
    }

    fn read_oldest(&self) -> Option<(String, Vec<Entry>)> {
        let mut queue = self.queue.lock();
        loop {
            let batch = queue.batches.front()?;
            let events = self.events_of(batch).unwrap_or_default();
            let mut entries: Vec<Entry> = events
                .iter()
                .filter_map(|event| Entry::encode(event::TYPE, event).ok())
                .collect();

            if let Some(first) = entries.first_mut() {
                first.key = Some(batch.name.clone());
                return Some((batch.name.clone(), entries));
            }

            self.drop_oldest(&mut queue, false);
        }
    }

    fn events_of(&self, batch: &BatchInfo) -> Option<Vec<Event>> {
        batch
            .unwritten
            .clone()
            .or_else(|| Some(state::read::<Batch>(&self.path(&batch.name)).ok()??.events))
    }

    fn drop_oldest(&self, queue: &mut Queue, delivered: bool) {
        let Some(batch) = queue.batches.pop_front() else {
            return;
        };

        if !delivered {
            queue.lost += self
                .events_of(&batch)
                .map(|events| total_count(&events))
                .or(part(&batch.name, 1))
                .unwrap_or(1);
        }

        queue.bytes -= batch.bytes;
        fs::remove_file(self.path(&batch.name)).ok();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.join(Self::FOLDER).join(name)
    }
}

fn total_count(events: &[Event]) -> u64 {
    events
        .iter()
        .map(|event| event.count)
        .fold(0, u64::saturating_add)
}

fn part(name: &str, batch: usize) -> Option<u64> {
    name.split('-').nth(batch)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use protocol::event::{Kind, Severity};

    use super::*;

    #[test]
    fn a_full_spool_keeps_the_newest_and_counts_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool::open(folder.path(), 3 * BLOCK).unwrap();
        for count in 1..=10 {
            spool.add(
                &[Event {
                    count,
                    ..Event::new(
                        "A",
                        Kind::Packet,
                        Severity::Info,
                        jiff::Timestamp::UNIX_EPOCH,
                    )
                }],
                None,
            );
        }

        let reopened = Spool::open(folder.path(), 3 * BLOCK).unwrap();
        assert_eq!(
            reopened.read_oldest().unwrap().0,
            spool.read_oldest().unwrap().0
        );

        let mut kept = Vec::new();
        while let Some((name, entries)) = spool.read_oldest() {
            kept.push(entries[0].decode::<Event>().unwrap().count);
            spool.remove(&name, true);
        }

        assert_eq!((kept, spool.take_lost()), (vec![8, 9, 10], 28));
    }
}
