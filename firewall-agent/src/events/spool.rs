//! Keeps events until the SMC has them.
//!
//! Each batch is a file with a random name, and its first entry has that name as its key. The SMC
//! stores a batch whole or not at all, and refuses a key that it has, so each event is stored once.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::Mutex;
use protocol::event::{self, Event};
use serde::{Deserialize, Serialize};
use space::Entry;
use tokio::sync::Notify;

use super::suricata::Cursor;
use crate::storage::state;

/// The most events in a batch. So many of the largest stay below what the SMC takes at once.
pub(super) const MAX_BATCH: usize = 250;
/// What a file takes on disk, at least.
const BLOCK: u64 = 4096;
/// How many batches wait in memory while the disk is full.
const MAX_UNWRITTEN: usize = 16;
/// The file that says how far Suricata's log has been read.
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
    /// Events that were dropped, and have not been reported as such yet.
    lost: u64,
}

/// The name of a batch's file, which is also its key at the SMC: `NUMBER-EVENTS-RANDOM`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchName(String);

/// What has become of a batch that leaves the spool.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Delivery {
    Delivered,
    Lost,
}

struct BatchInfo {
    name: BatchName,
    bytes: u64,
    /// Its events, if they could not be written to disk.
    unwritten: Option<Vec<Event>>,
}

/// The content of a batch's file.
#[derive(Serialize, Deserialize)]
struct Batch {
    events: Vec<Event>,
    /// How far `eve.json` had been read, so that these alerts and that fact are stored as one.
    cursor: Option<Cursor>,
}

impl Spool {
    pub(crate) const FOLDER: &str = "spool";

    pub(crate) fn open(directory: &Path, max_bytes: u64) -> anyhow::Result<Self> {
        let batches = list_batches(&directory.join(Self::FOLDER))?;
        let newest = batches.last().map(|batch| batch.name.clone());
        let queue = Queue {
            bytes: batches.iter().map(|batch| batch.bytes).sum(),
            batches: batches.into(),
            last_number: newest.as_ref().and_then(BatchName::number).unwrap_or(0),
            lost: 0,
        };

        let spool = Self {
            directory: directory.to_owned(),
            max_bytes,
            queue: Mutex::new(queue),
            added: Notify::new(),
        };

        // A crash may have come between the writing of a batch and of its cursor.
        if let Some(cursor) = newest.and_then(|name| spool.read_batch(&name)?.cursor) {
            spool.save_cursor(cursor);
        }

        Ok(spool)
    }

    pub(super) fn cursor(&self) -> Option<Cursor> {
        state::read(&self.directory.join(CURSOR)).ok()?
    }

    /// Adds an event from a command that runs while no agent does.
    pub(crate) fn add_one(&self, event: Event) {
        self.add(&[event], None);
    }

    /// Adds events. When the spool is full, the oldest make way.
    pub(super) fn add(&self, events: &[Event], cursor: Option<Cursor>) {
        let mut queue = self.queue.lock();
        for events in events.chunks(MAX_BATCH) {
            let events = events.to_vec();
            self.push(&mut queue, Batch { events, cursor });
            self.added.notify_one();
        }

        if let Some(cursor) = cursor {
            self.save_cursor(cursor);
        }

        while queue.bytes > self.max_bytes && queue.batches.len() > 1 {
            self.drop_oldest(&mut queue, Delivery::Lost);
        }
    }

    /// Waits for a batch, and returns its name and its entries.
    pub(crate) async fn oldest(&self) -> (BatchName, Vec<Entry>) {
        loop {
            if let Some(batch) = self.read_oldest() {
                return batch;
            }
            self.added.notified().await;
        }
    }

    /// Removes the oldest batch, unless it has made way for newer ones already.
    pub(crate) fn remove(&self, name: &BatchName, delivery: Delivery) {
        let mut queue = self.queue.lock();
        if queue
            .batches
            .front()
            .is_some_and(|batch| batch.name == *name)
        {
            self.drop_oldest(&mut queue, delivery);
        }
    }

    /// How many events were lost. It says 0 until the spool has drained, so that the count is not
    /// lost too.
    pub(super) fn take_lost(&self) -> u64 {
        let mut queue = self.queue.lock();
        if queue.batches.is_empty() {
            std::mem::take(&mut queue.lost)
        } else {
            0
        }
    }

    fn push(&self, queue: &mut Queue, batch: Batch) {
        queue.last_number += 1;
        let name = BatchName::new(queue.last_number, batch.events.len());

        if let Ok(bytes) = self.write_batch(&name, &batch) {
            queue.bytes += bytes;
            queue.batches.push_back(BatchInfo {
                name,
                bytes,
                unwritten: None,
            });
            return;
        }

        let in_memory = queue
            .batches
            .iter()
            .filter(|batch| batch.unwritten.is_some());
        if in_memory.count() < MAX_UNWRITTEN {
            queue.batches.push_back(BatchInfo {
                name,
                bytes: 0,
                unwritten: Some(batch.events),
            });
        } else {
            queue.lost += total_count(&batch.events);
        }
    }

    fn read_oldest(&self) -> Option<(BatchName, Vec<Entry>)> {
        let mut queue = self.queue.lock();
        loop {
            let batch = queue.batches.front()?;
            let events = self.events_of(batch).unwrap_or_default();
            let mut entries: Vec<Entry> = events
                .iter()
                .filter_map(|event| Entry::encode(event::TYPE, event).ok())
                .collect();

            if let Some(first) = entries.first_mut() {
                first.key = Some(batch.name.0.clone());
                return Some((batch.name.clone(), entries));
            }

            self.drop_oldest(&mut queue, Delivery::Lost);
        }
    }

    fn events_of(&self, batch: &BatchInfo) -> Option<Vec<Event>> {
        match &batch.unwritten {
            Some(events) => Some(events.clone()),
            None => Some(self.read_batch(&batch.name)?.events),
        }
    }

    fn drop_oldest(&self, queue: &mut Queue, delivery: Delivery) {
        let Some(batch) = queue.batches.pop_front() else {
            return;
        };

        if delivery == Delivery::Lost {
            queue.lost += match self.events_of(&batch) {
                Some(events) => total_count(&events),
                None => batch.name.events().unwrap_or(1),
            };
        }

        queue.bytes -= batch.bytes;
        fs::remove_file(self.path(&batch.name)).ok();
    }

    fn read_batch(&self, name: &BatchName) -> Option<Batch> {
        state::read(&self.path(name)).ok()?
    }

    /// Returns how much of the disk it takes.
    fn write_batch(&self, name: &BatchName, batch: &Batch) -> anyhow::Result<u64> {
        let path = self.path(name);
        state::write(&path, batch)?;
        Ok(path.metadata()?.len().next_multiple_of(BLOCK))
    }

    fn save_cursor(&self, cursor: Cursor) {
        state::write(&self.directory.join(CURSOR), &cursor).ok();
    }

    fn path(&self, name: &BatchName) -> PathBuf {
        self.directory.join(Self::FOLDER).join(&name.0)
    }
}

impl BatchName {
    fn new(number: u64, events: usize) -> Self {
        Self(format!("{number:016}-{events}-{:016x}", fastrand::u64(..)))
    }

    fn number(&self) -> Option<u64> {
        self.0.split('-').next()?.parse().ok()
    }

    fn events(&self) -> Option<u64> {
        self.0.split('-').nth(1)?.parse().ok()
    }
}

/// The batches in the folder, oldest first. Creates the folder, and clears it of other files.
fn list_batches(folder: &Path) -> io::Result<Vec<BatchInfo>> {
    fs::create_dir_all(folder)?;

    let mut batches = Vec::new();
    for file in fs::read_dir(folder)?.flatten() {
        let name = BatchName(file.file_name().to_string_lossy().into_owned());
        if name.number().is_none() {
            // Left by a crash in the middle of a write.
            fs::remove_file(file.path()).ok();
            continue;
        }

        let bytes = file.metadata()?.len().next_multiple_of(BLOCK);
        batches.push(BatchInfo {
            name,
            bytes,
            unwritten: None,
        });
    }
    batches.sort_by(|a, b| a.name.cmp(&b.name));

    Ok(batches)
}

fn total_count(events: &[Event]) -> u64 {
    events
        .iter()
        .map(|event| event.count)
        .fold(0, u64::saturating_add)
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
            let mut event = Event::new(
                "A",
                Kind::Packet,
                Severity::Info,
                jiff::Timestamp::UNIX_EPOCH,
            );
            event.count = count;
            spool.add(&[event], None);
        }

        let reopened = Spool::open(folder.path(), 3 * BLOCK).unwrap();
        assert_eq!(
            reopened.read_oldest().unwrap().0,
            spool.read_oldest().unwrap().0
        );

        let mut kept = Vec::new();
        while let Some((name, entries)) = spool.read_oldest() {
            kept.push(entries[0].decode::<Event>().unwrap().count);
            spool.remove(&name, Delivery::Delivered);
        }

        assert_eq!((kept, spool.take_lost()), (vec![8, 9, 10], 28));
    }
}
