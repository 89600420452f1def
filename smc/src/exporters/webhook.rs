//! Posts alerts to the operator's URL, in order. Nothing else ever waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use protocol::container::EVENTS;
use protocol::event::{Event, Kind};
use serde::Deserialize;
use serde_json::json;
use space::{Aspect, Change, Error, ErrorKind, Space};
use tokio::sync::mpsc;
use web::Client;

use crate::model::rate_limit::RateLimiter;
use crate::model::store::key_in;
use crate::settings::Webhook;

const QUEUE: usize = 10_000;
/// What one source may add at once, so that a noisy firewall leaves room for the others.
const BURST: u32 = 1000;
const EVENTS_PER_POST: usize = 100;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// Counts of events, and of posts that were tried again.
#[derive(Default)]
pub(super) struct Deliveries {
    pub(super) delivered: AtomicU64,
    pub(super) failed: AtomicU64,
    pub(super) dropped: AtomicU64,
    pub(super) retries: AtomicU64,
}

struct EventTap {
    kinds: Vec<Kind>,
    queue: mpsc::Sender<Event>,
    by_source: RateLimiter,
    deliveries: Arc<Deliveries>,
}

pub(super) fn start(
    space: &Space,
    webhook: Webhook,
    deliveries: Arc<Deliveries>,
) -> impl Future<Output = Error> + use<> {
    let (tap, mut queue) = EventTap::new(webhook.kinds.clone(), deliveries.clone());
    space.add_aspect(tap);

    async move {
        let client = Client::new(webhook.timeout.0);
        let mut events = Vec::new();
        let mut reported_lost = 0;
        while queue.recv_many(&mut events, EVENTS_PER_POST).await > 0 {
            let Deliveries {
                delivered,
                failed,
                dropped,
                retries,
            } = &*deliveries;

            let lost = failed.load(Ordering::Relaxed) + dropped.load(Ordering::Relaxed);
            let body = json!({"events": events, "lost": lost - reported_lost}).to_string();
            let count = events.drain(..).len() as u64;
            match webhook.post(&client, &body, retries).await {
                Ok(()) => {
                    delivered.fetch_add(count, Ordering::Relaxed);
                    reported_lost = lost;
                }
                Err(why) => {
                    failed.fetch_add(count, Ordering::Relaxed);
                    tracing::error!(events = count, "the webhook is given up on: {why}");
                }
            }
        }

        Error::new(ErrorKind::Other, "the webhook's events have ended")
    }
}

impl Webhook {
    async fn post(&self, client: &Client, body: &str, retries: &AtomicU64) -> Result<(), String> {
        let deadline = Instant::now() + self.give_up_after.0;
        let mut pause = FIRST_BACKOFF;
        loop {
            let (why, may_pass) = match client
                .post_json(&self.url, &self.headers, body.to_owned())
                .await
            {
                Ok(answer) if answer.is_success() => return Ok(()),
                Ok(answer) => (
                    format!("{} answers with the status {}", self.url, answer.status()),
                    matches!(answer.status(), 408 | 429 | 500..),
                ),
                Err(error) => (error.to_string(), true),
            };

            if !may_pass || Instant::now() + pause > deadline {
                return Err(why);
            }

            tracing::warn!("the webhook fails, and is tried again: {why}");
            tokio::time::sleep(pause).await;
            retries.fetch_add(1, Ordering::Relaxed);
            pause = (2 * pause).min(MAX_BACKOFF);
        }
    }
}

impl EventTap {
    fn new(kinds: Vec<Kind>, deliveries: Arc<Deliveries>) -> (Self, mpsc::Receiver<Event>) {
        let (queue, queued) = mpsc::channel(QUEUE);
        let by_source = RateLimiter::new(Duration::from_secs(1), BURST);
        (
            Self {
                kinds,
                queue,
                by_source,
                deliveries,
            },
            queued,
        )
    }

    fn offer(&self, event: Event) {
        // Every organisation's correlated alerts have the SMC as their source.
        let source = key_in(&event.organisation, &event.source);
        if !self.by_source.admits(&source, 1) || self.queue.try_send(event).is_err() {
            self.deliveries.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Aspect for EventTap {
    fn committed(&self, _: &Space, change: &Change) {
        for entry in change
            .added
            .iter()
            .take_while(|_| &*change.container == EVENTS)
        {
            if Kind::deserialize(&entry.value["kind"]).is_ok_and(|kind| self.kinds.contains(&kind))
                && let Ok(event) = entry.decode()
            {
                self.offer(Event {
                    id: entry.seq,
                    ..event
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use protocol::event::Severity;

    use super::*;

    #[test]
    fn the_queue_is_bounded_and_one_firewall_cannot_fill_it() {
        let (tap, queue) = EventTap::new(vec![Kind::Alert, Kind::Correlated], Arc::default());
        let flood = |source: usize| {
            let alert = Event::new(
                &source.to_string(),
                Kind::Alert,
                Severity::Warning,
                jiff::Timestamp::now(),
            );
            (0..QUEUE).for_each(|_| tap.offer(alert.clone()));
        };

        flood(0);
        assert!((BURST as usize..QUEUE / 2).contains(&queue.len()));

        (1..12).for_each(flood);
        assert_eq!(
            (queue.len(), tap.deliveries.dropped.load(Ordering::Relaxed)),
            (QUEUE, 11 * QUEUE as u64)
        );
    }
}
