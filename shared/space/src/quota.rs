//! What one user may use of a space at once, over all of their connections.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::limits::MAX_FRAME_BYTES;
use crate::{Error, Result};

/// How far a user's calls may run ahead of their rate. After a pause, this many seconds' worth may
/// come at once.
const BURST: Duration = Duration::from_secs(5);

/// How far a user may run ahead of their share of the space's lock, which is half of the time.
const WORK_CREDIT: Duration = Duration::from_secs(2);

/// One user's limits on bytes in progress, calls a second, and time spent in queries.
#[derive(Debug)]
pub(crate) struct UserQuota {
    /// A permit for each byte of the calls in progress.
    incoming: Semaphore,
    /// A permit for each byte of the answers being sent.
    outgoing: Semaphore,
    /// When the calls so far would have ended, had they come at the user's rate.
    booked_until: Mutex<Instant>,
    /// When the user's share will have covered the time that their queries took so far.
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

    /// Counts a call, or refuses it if the user is over `rate` calls a second.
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

    /// Runs `work` and charges its time to the user, or refuses if they have used up their share.
    /// The space is locked meanwhile, so nobody else is served.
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

    /// Reserves room for a call, or refuses at once. Calls that waited here unread would use up the
    /// connection's window, and so starve those that have room.
    pub(crate) fn reserve_call_bytes(&self, bytes: u32) -> Result<SemaphorePermit<'_>> {
        let room = self.incoming.try_acquire_many(bytes);
        room.map_err(|_| Error::busy("too many bytes of your operations are in progress"))
    }

    pub(crate) fn reserve_answer_bytes(&self, bytes: u32) -> Result<SemaphorePermit<'_>> {
        let room = self.outgoing.try_acquire_many(bytes);
        room.map_err(|_| Error::busy("too many bytes of answers are waiting for you to read them"))
    }
}
