//! Paces the writes to an organisation's hosts.
//!
//! Thousands of hosts that are told something at once also answer at once. That overflows our
//! socket, and what is lost there comes again only after a pause. Each organisation has a pace of
//! its own, so that hosts which stop reading hold up no other organisation's.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

const AT_ONCE: usize = 128;
/// A host that has not answered by now is in no crowd, and must not hold up the others.
const LONGEST_TURN: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Pace {
    writes: Arc<Semaphore>,
    payloads: Arc<Semaphore>,
    longest_wait: Duration,
}

impl Pace {
    /// The renewal of a lease waits its turn too, and must not come late for it.
    pub(super) fn new(lease: Duration) -> Self {
        let turns = || Arc::new(Semaphore::new(AT_ONCE));
        Self {
            writes: turns(),
            payloads: turns(),
            longest_wait: LONGEST_WAIT.min(lease / 3),
        }
    }

    pub(super) async fn in_turn<T>(&self, work: impl Future<Output = T>) -> T {
        let turn = timeout(self.longest_wait, self.writes.acquire()).await;
        let mut work = std::pin::pin!(work);
        if let Ok(done) = timeout(LONGEST_TURN, &mut work).await {
            return done;
        }
        drop(turn);
        work.await
    }

    /// Bounds the copies of a payload that are in memory at once. Hosts that stop reading could
    /// hold all the room, so after a while the others go without.
    pub(super) async fn room_for_payload(&self) -> Option<SemaphorePermit<'_>> {
        timeout(self.longest_wait, self.payloads.acquire())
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
            Pace::new(Duration::from_secs(3)).longest_wait,
            Duration::from_secs(1)
        );
        assert_eq!(Pace::new(LEASE * 10).longest_wait, LONGEST_WAIT);
    }

    #[tokio::test]
    async fn a_host_takes_a_turn_and_loses_it_if_it_does_not_answer() {
        let pace = Pace::new(LEASE);
        let (started, mut starts) = mpsc::channel(AT_ONCE);
        for (pace, started) in vec![(pace.clone(), started); AT_ONCE] {
            let silent = async move {
                started.send(()).await.unwrap();
                pending::<()>().await;
            };
            tokio::spawn(async move { pace.in_turn(silent).await });
        }

        for _ in 0..AT_ONCE {
            starts.recv().await.unwrap();
        }

        assert!(pace.writes.available_permits() < AT_ONCE);

        let all_turns = timeout(
            Duration::from_secs(60),
            pace.writes.acquire_many(AT_ONCE as u32),
        );
        assert!(all_turns.await.is_ok());
    }

    #[tokio::test]
    async fn a_payload_waits_for_room_until_another_has_gone() {
        let pace = Pace::new(LEASE);
        let mut held = Vec::new();
        for _ in 0..AT_ONCE {
            held.push(pace.room_for_payload().await.unwrap());
        }

        assert!(
            timeout(Duration::ZERO, pace.room_for_payload())
                .await
                .is_err()
        );

        held.pop();
        assert!(pace.room_for_payload().await.is_some());
    }
}
