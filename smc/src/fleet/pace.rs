//! Paces the writes to an organisation's hosts.
//!
//! Thousands of hosts that are told something at once also answer at once. That overflows our
//! socket, and what is lost there comes again only after a pause.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

const AT_ONCE: usize = 128;
/// A host that has not answered by now is in no crowd, and must not hold up the others.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// Well within the time that a host waits for its lease to be renewed.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Pace(Arc<Semaphore>);

impl Default for Pace {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(AT_ONCE)))
    }
}

impl Pace {
    pub(super) async fn in_turn<T>(&self, work: impl Future<Output = T>) -> T {
        let turn = timeout(LONGEST_WAIT, self.0.acquire()).await;
        let mut work = std::pin::pin!(work);
        if let Ok(done) = timeout(LONGEST_TURN, &mut work).await {
            return done;
        }
        drop(turn);
        work.await
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_host_takes_a_turn_and_loses_it_if_it_does_not_answer() {
        let (pace, (started, mut starts)) = (Pace::default(), mpsc::channel(AT_ONCE));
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
        assert!(pace.0.available_permits() < AT_ONCE);
        let all_turns = timeout(Duration::from_secs(60), pace.0.acquire_many(AT_ONCE as u32));
        assert!(all_turns.await.is_ok());
    }
}
