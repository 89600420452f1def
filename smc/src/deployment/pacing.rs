//! Paces the writes to an organisation's hosts.
//!
//! Thousands of hosts that are told something at once also answer at once. That overflows our
//! socket, and what is lost there is sent again only after a pause. Each organisation has a pacer
//! of its own, so that hosts which stop reading hold up no other organisation's.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

/// The most writes that are under way at once, and the most payloads in memory.
const MAX_CONCURRENT: usize = 128;
/// How long a write keeps its permit. A host that has not answered by then is no part of a burst,
/// and must not hold up the others.
const MAX_PERMIT_HOLD: Duration = Duration::from_millis(500);
/// How long a write waits for a permit, before it goes ahead without one.
const MAX_PERMIT_WAIT: Duration = Duration::from_secs(10);

/// The permits that one organisation's senders share.
#[derive(Clone)]
pub(super) struct Pacer {
    writes: Arc<Semaphore>,
    payloads: Arc<Semaphore>,
    max_wait: Duration,
}

impl Pacer {
    /// A pacer whose waits end well within `lease`, since the renewal of a lease is paced too.
    pub(super) fn new(lease: Duration) -> Self {
        let permits = || Arc::new(Semaphore::new(MAX_CONCURRENT));
        Self {
            writes: permits(),
            payloads: permits(),
            max_wait: MAX_PERMIT_WAIT.min(lease / 3),
        }
    }

    /// Runs a write once it has a permit, or has waited long enough for one.
    pub(super) async fn throttle<T>(&self, work: impl Future<Output = T>) -> T {
        let permit = timeout(self.max_wait, self.writes.acquire()).await;
        let mut work = std::pin::pin!(work);
        if let Ok(done) = timeout(MAX_PERMIT_HOLD, &mut work).await {
            return done;
        }

        drop(permit);
        work.await
    }

    /// A permit to hold a copy of a payload in memory. Hosts that stop reading could hold all the
    /// permits, so after a while this gives `None`, and the write goes ahead.
    pub(super) async fn payload_permit(&self) -> Option<SemaphorePermit<'_>> {
        timeout(self.max_wait, self.payloads.acquire())
            .await
            .ok()?
            .ok()
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::sync::mpsc;

    use super::*;

    const LEASE: Duration = Duration::from_secs(30);

    #[test]
    fn the_wait_for_a_turn_ends_well_within_a_short_lease() {
        assert_eq!(
            Pacer::new(Duration::from_secs(3)).max_wait,
            Duration::from_secs(1)
        );
        assert_eq!(Pacer::new(LEASE * 10).max_wait, MAX_PERMIT_WAIT);
    }

    #[tokio::test]
    async fn a_host_takes_a_turn_and_loses_it_if_it_does_not_answer() {
        let pacer = Pacer::new(LEASE);
        let (started, mut starts) = mpsc::channel(MAX_CONCURRENT);
        for (pacer, started) in vec![(pacer.clone(), started); MAX_CONCURRENT] {
            let silent = async move {
                started.send(()).await.unwrap();
                pending::<()>().await;
            };
            tokio::spawn(async move { pacer.throttle(silent).await });
        }

        for _ in 0..MAX_CONCURRENT {
            starts.recv().await.unwrap();
        }

        assert!(pacer.writes.available_permits() < MAX_CONCURRENT);

        let all_permits = timeout(
            Duration::from_secs(60),
            pacer.writes.acquire_many(MAX_CONCURRENT as u32),
        );
        assert!(all_permits.await.is_ok());
    }

    #[tokio::test]
    async fn a_payload_waits_for_room_until_another_has_gone() {
        let pacer = Pacer::new(LEASE);
        let mut held = Vec::new();
        for _ in 0..MAX_CONCURRENT {
            held.push(pacer.payload_permit().await.unwrap());
        }

        assert!(
            timeout(Duration::ZERO, pacer.payload_permit())
                .await
                .is_err()
        );

        held.pop();
        assert!(pacer.payload_permit().await.is_some());
    }
}
