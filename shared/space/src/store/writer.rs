//! The thread that writes commits to the store, in groups.

use std::thread;

use tokio::sync::mpsc;

use super::{Store, Write};
use crate::{Error, Result};

/// Commits that may wait for the disk at once.
const QUEUE_CAPACITY: usize = 16_384;

/// One commit in the queue.
pub(crate) struct Job {
    pub(crate) writes: Vec<Write>,
    /// Called with the outcome, on the writer's thread and in the order of the queue.
    pub(crate) done: Box<dyn FnOnce(Result<()>) + Send>,
}

pub(crate) struct Writer(mpsc::Sender<Job>);

impl Writer {
    /// Starts the thread, which ends when the writer is dropped and its queue is empty.
    pub(crate) fn start(mut store: Box<dyn Store>) -> Result<Self> {
        let (sender, mut queue) = mpsc::channel::<Job>(QUEUE_CAPACITY);
        let work = move || {
            let mut group = Vec::new();

            // What queued up during the last sync shares the next one.
            while queue.blocking_recv_many(&mut group, QUEUE_CAPACITY) > 0 {
                let writes: Vec<&Write> = group.iter().flat_map(|job| &job.writes).collect();
                let outcome = store.commit(&writes);
                if let Err(error) = &outcome {
                    tracing::error!("{error}");
                }
                for job in group.drain(..) {
                    (job.done)(outcome.clone());
                }
            }
        };

        thread::Builder::new()
            .name("store".to_owned())
            .spawn(work)
            .map_err(Error::storage)?;

        Ok(Self(sender))
    }

    /// A place in the queue, unless it is full.
    pub(crate) fn reserve(&self) -> Option<mpsc::Permit<'_, Job>> {
        self.0.try_reserve().ok()
    }
}
