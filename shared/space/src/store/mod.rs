//! Where durable containers are kept, and the thread that writes them in groups.

mod sqlite;

use std::path::Path;
use std::sync::Arc;
use std::thread;

use tokio::sync::mpsc;

use crate::{ContainerSpec, Entry, Error, Result};

/// Commits that may wait for the disk at once.
const QUEUE: usize = 16_384;

/// A database for [`Builder::storage`](crate::Builder::storage).
pub struct Storage(pub(crate) Box<dyn Store>);

impl Storage {
    /// Opens or creates a SQLite file. Only one process may use it at a time.
    pub fn sqlite(path: &Path) -> Result<Self> {
        Ok(Self(Box::new(sqlite::Sqlite::open(path)?)))
    }
}

pub(crate) trait Store: Send {
    /// Every container, with its entries in order.
    fn load(&mut self) -> Result<Vec<(ContainerSpec, Vec<Entry>)>>;

    /// Makes all of the writes durable, in order, or none.
    fn commit(&mut self, writes: &mut dyn Iterator<Item = &Write>) -> Result<()>;
}

pub(crate) enum Write {
    Create(ContainerSpec),
    Delete(String),
    Insert(Arc<str>, Arc<Entry>),
    Remove(Arc<str>, u64),
}

/// Writes, and what to call with their outcome: on the writer's thread, in the order of the queue.
type Job = (Vec<Write>, Box<dyn FnOnce(Result<()>) + Send>);

pub(crate) struct Writer(mpsc::Sender<Job>);

impl Writer {
    /// The thread ends when the writer is dropped and its queue is empty.
    pub(crate) fn start(mut store: Box<dyn Store>) -> Result<Self> {
        let (sender, mut queue) = mpsc::channel::<Job>(QUEUE);
        let work = move || {
            let mut group = Vec::new();
            // What queued up during the last sync shares the next one.
            while queue.blocking_recv_many(&mut group, QUEUE) > 0 {
                let outcome = store.commit(&mut group.iter().flat_map(|(writes, _)| writes));
                if let Err(error) = &outcome {
                    tracing::error!("{error}");
                }
                group.drain(..).for_each(|(_, done)| done(outcome.clone()));
            }
        };
        thread::Builder::new().name("store".to_owned()).spawn(work).map_err(Error::storage)?;
        Ok(Self(sender))
    }

    /// A place in the queue, unless it is full.
    pub(crate) fn reserve(&self) -> Option<mpsc::Permit<'_, Job>> {
        self.0.try_reserve().ok()
    }
}
