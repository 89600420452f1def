//! What one user may use of a space at once, over all of their connections.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::limits::MAX_FRAME_BYTES;
use crate::{Error, Result};

/// A user who has been quiet may make this long's worth of calls at once.
const BURST: Duration = Duration::from_secs(5);

/// A user may keep the space locked for half of the time, and get this far ahead of that.
const WORK_CREDIT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct UserQuota {
    incoming: Semaphore,
    outgoing: Semaphore,
    /// When the calls so far would have been made, had they come at the user's rate.
    booked_until: Mutex<Instant>,
    /// The same for the time that their queries took.
    work_booked_until: Mutex<Instant>,
}

impl UserQuota {
    /// Each way there is room for two of the largest messages, so that one never has to wait for
    /// small blocked operations.
    pub(crate) fn new(max_bytes: u32) -> Self {
        Self {
            incoming: Semaphore::new(2 * max_bytes.min(MAX_FRAME_BYTES) as usize),
            outgoing: Semaphore::new(2 * MAX_FRAME_BYTES as usize),
            booked_until: Mutex::new(Instant::now()),
            work_booked_until: Mutex::new(Instant::now()),
        }
    }

    pub(crate) fn count_call(&self, rate: u32) -> Result<()> {
        let now = Instant::now();
        let mut booked_until = self.booked_until.lock();
        let next = now.max(*booked_until) + Duration::from_secs(1) / rate.max(1);
        if next > now + BURST {
            return Err(Error::busy(format!(
                "a user may make {rate} operations a second"
            )));
        }

        *booked_until = next;

        Ok(())
    }

    /// Runs `work`, during which nobody else is served, unless the user has had their share.
    pub(crate) fn meter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let mut booked_until = self.work_booked_until.lock();
        if *booked_until > start + WORK_CREDIT {
            return Err(Error::busy(
                "your queries take too long; begin them with a key, label or type",
            ));
        }

        let outcome = work();
        *booked_until = start.max(*booked_until) + 2 * start.elapsed();
        outcome
    }

    /// Refuses at once: calls that waited here unread would use up the connection's window, and
    /// so starve those that have room.
    pub(crate) fn reserve_call_bytes(&self, bytes: u32) -> Result<SemaphorePermit<'_>> {
        let room = self.incoming.try_acquire_many(bytes);
        room.map_err(|_| Error::busy("too many bytes of your operations are in progress"))
    }

    pub(crate) fn reserve_answer_bytes(&self, bytes: u32) -> Result<SemaphorePermit<'_>> {
        let room = self.outgoing.try_acquire_many(bytes);
        room.map_err(|_| Error::busy("too many bytes of answers are waiting for you to read them"))
    }
}
