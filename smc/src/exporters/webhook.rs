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
use crate::settings::Webhook;

const QUEUE: usize = 10_000;
/// How many events one source may queue at once, so that a noisy firewall leaves room for the
/// others.
const BURST: u32 = 1000;
const EVENTS_PER_POST: usize = 100;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// Counts of events, and of posts that were tried again.
#[derive(Default)]
pub(super) struct Deliveries {
    pub(super) delivered: AtomicU64,
    /// Events whose post was given up on.
    pub(super) failed: AtomicU64,
    /// Events that never got into the queue.
    pub(super) dropped: AtomicU64,
    pub(super) retries: AtomicU64,
}

/// Why one try at a post failed.
enum PostError {
    /// Another try may succeed.
    Transient(String),
    /// The receiver refuses the post as it is.
    Permanent(String),
}

/// The aspect that queues each committed event of the wanted kinds.
struct EventTap {
    kinds: Vec<Kind>,
    queue: mpsc::Sender<Event>,
    by_source: RateLimiter,
    deliveries: Arc<Deliveries>,
}

/// Returns the task that posts the events that are committed from now on.
pub(super) fn start(
    space: &Space,
    webhook: Webhook,
    deliveries: Arc<Deliveries>,
) -> impl Future<Output = Error> + use<> {
    let (tap, queue) = EventTap::new(webhook.kinds.clone(), deliveries.clone());
    space.add_aspect(tap);

    async move {
        post_events(&webhook, queue, &deliveries).await;
        Error::new(ErrorKind::Other, "the webhook's events have ended")
    }
}

/// Posts the queued events in batches. Each post says how many were lost since the last that
/// arrived.
async fn post_events(webhook: &Webhook, mut queue: mpsc::Receiver<Event>, deliveries: &Deliveries) {
    let client = Client::new(webhook.timeout.0);
    let mut events = Vec::new();
    let mut reported_lost = 0;

    while queue.recv_many(&mut events, EVENTS_PER_POST).await > 0 {
        let lost =
            deliveries.failed.load(Ordering::Relaxed) + deliveries.dropped.load(Ordering::Relaxed);
        let body = json!({"events": events, "lost": lost - reported_lost}).to_string();
        let count = events.len() as u64;
        events.clear();

        match post_with_retries(&client, webhook, &body, &deliveries.retries).await {
            Ok(()) => {
                deliveries.delivered.fetch_add(count, Ordering::Relaxed);
                reported_lost = lost;
            }
            Err(PostError::Transient(why) | PostError::Permanent(why)) => {
                deliveries.failed.fetch_add(count, Ordering::Relaxed);
                tracing::error!(events = count, "the webhook is given up on: {why}");
            }
        }
    }
}

async fn post_with_retries(
    client: &Client,
    webhook: &Webhook,
    body: &str,
    retries: &AtomicU64,
) -> Result<(), PostError> {
    let deadline = Instant::now() + webhook.give_up_after.0;
    let mut backoff = FIRST_BACKOFF;
    loop {
        match post(client, webhook, body).await {
            Err(PostError::Transient(why)) if Instant::now() + backoff <= deadline => {
                tracing::warn!("the webhook fails, and is tried again: {why}");
            }
            outcome => return outcome,
        }

        tokio::time::sleep(backoff).await;
        retries.fetch_add(1, Ordering::Relaxed);
        backoff = (2 * backoff).min(MAX_BACKOFF);
    }
}

async fn post(client: &Client, webhook: &Webhook, body: &str) -> Result<(), PostError> {
    let answer = client
        .post_json(&webhook.url, &webhook.headers, body.to_owned())
        .await
        .map_err(|error| PostError::Transient(error.to_string()))?;
    if answer.is_success() {
        return Ok(());
    }

    let why = format!(
        "{} answers with the status {}",
        webhook.url,
        answer.status()
    );
    match answer.status() {
        408 | 429 | 500.. => Err(PostError::Transient(why)),
        _ => Err(PostError::Permanent(why)),
    }
}

impl EventTap {
    fn new(kinds: Vec<Kind>, deliveries: Arc<Deliveries>) -> (Self, mpsc::Receiver<Event>) {
        let (queue, queued) = mpsc::channel(QUEUE);
        let tap = Self {
            kinds,
            queue,
            by_source: RateLimiter::new(Duration::from_secs(1), BURST),
            deliveries,
        };

        (tap, queued)
    }

    fn offer(&self, event: Event) {
        // The organisation counts too, since all correlated alerts have the SMC as their source.
        let source = format!("{}/{}", event.organisation, event.source);
        if !self.by_source.admits(&source, 1) || self.queue.try_send(event).is_err() {
            self.deliveries.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Aspect for EventTap {
    fn committed(&self, _: &Space, change: &Change) {
        if &*change.container != EVENTS {
            return;
        }

        for entry in &change.added {
            let kind = Kind::deserialize(&entry.value["kind"]);
            if kind.is_ok_and(|kind| self.kinds.contains(&kind))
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
            for _ in 0..QUEUE {
                tap.offer(alert.clone());
            }
        };

        flood(0);
        assert!((BURST as usize..QUEUE / 2).contains(&queue.len()));

        for source in 1..12 {
            flood(source);
        }
        assert_eq!(queue.len(), QUEUE);
        assert_eq!(
            tap.deliveries.dropped.load(Ordering::Relaxed),
            11 * QUEUE as u64
        );
    }
}
