//! The newest events, fetched from the SMC as they come, and each firewall's count of drops.
//!
//! `views/events/` shows them.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

use jiff::Timestamp;
use protocol::event::{Event, Filter, Kind};
use protocol::monitor::{FollowEvents, GetEvents, Page};
use space::{Error, ErrorKind};

use crate::ui::message::Query;

/// The most events that are held. They take about 50 MB.
const MAX_EVENTS: usize = 100_000;
/// How many events are fetched from before the session's start.
const PAST_EVENTS: usize = 20_000;
const PAGE_SIZE: usize = 2_000;
/// Drops are counted in buckets of time, for the last five minutes.
const DROP_BUCKETS: usize = 30;
const DROP_BUCKET_SECONDS: i64 = 10;

pub(crate) struct LoggedEvent {
    pub(crate) event: Event,
    /// What filters look in, in lower case.
    pub(crate) search_text: String,
}

#[derive(Default)]
pub(crate) struct EventLog {
    events: VecDeque<LoggedEvent>,
    /// The number of the oldest event. An event keeps its number for as long as it is held.
    first_number: i64,
    /// The SMC's id after which new events are asked for. None until the first page has come.
    newest_id: Option<u64>,
    is_loading: bool,
    has_older: bool,
    pub(crate) error: Option<Error>,
    /// Dropped packets, by firewall and bucket.
    drops: HashMap<String, BTreeMap<i64, u64>>,
    current_bucket: i64,
}

impl EventLog {
    /// The numbers of the events that are held, oldest first.
    pub(crate) fn numbers(&self) -> Range<i64> {
        self.first_number..self.first_number + self.events.len() as i64
    }

    pub(crate) fn get(&self, number: i64) -> Option<&LoggedEvent> {
        let index = usize::try_from(number - self.first_number).ok()?;
        self.events.get(index)
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &Event> {
        self.events.iter().rev().map(|logged| &logged.event)
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.newest_id.is_some()
    }

    /// Whether the SMC has older events than those held.
    pub(crate) fn has_older(&self) -> bool {
        self.has_older
    }

    /// A firewall's dropped packets in each bucket, oldest first.
    pub(crate) fn drops(&self, firewall: &str) -> [u64; DROP_BUCKETS] {
        let mut counts = [0; DROP_BUCKETS];
        for (bucket, count) in self.drops.get(firewall).into_iter().flatten() {
            let age = usize::try_from(self.current_bucket - bucket).unwrap_or(0);
            if let Some(index) = (DROP_BUCKETS - 1).checked_sub(age) {
                counts[index] = count.saturating_add(counts[index]);
            }
        }

        counts
    }

    /// Forgets the drops that have grown too old.
    pub(crate) fn tick(&mut self, now: Timestamp) {
        let bucket = now.as_second() / DROP_BUCKET_SECONDS;
        if bucket == self.current_bucket {
            return;
        }

        self.current_bucket = bucket;
        self.drops.retain(|_, counts| {
            counts.retain(|old, _| bucket - old < DROP_BUCKETS as i64);
            !counts.is_empty()
        });
    }

    /// The request for the first page or for new events, unless one is under way.
    pub(crate) fn load(&mut self) -> Option<Query> {
        if self.is_loading {
            return None;
        }
        self.is_loading = true;

        Some(match self.newest_id {
            Some(after) => Query::NewEvents(FollowEvents {
                filter: Filter::default(),
                after,
            }),
            None => past_events(None),
        })
    }

    /// Whether the last request failed for a reason that may pass. A denial does not.
    pub(crate) fn should_retry(&self) -> bool {
        self.error
            .as_ref()
            .is_some_and(|error| error.kind() != ErrorKind::Denied)
    }

    /// Records that a request from [`Self::load`] has failed.
    pub(crate) fn fail(&mut self, error: Error) {
        self.is_loading = false;
        self.error = Some(error);
    }

    /// Adds a page of older events, and returns the requests to send next.
    pub(crate) fn add_past(&mut self, page: Page) -> Vec<Query> {
        let room = MAX_EVENTS - self.events.len();
        for event in page.events.into_iter().rev().take(room) {
            self.count_drops(&event);
            self.events.push_front(LoggedEvent::new(event));
            self.first_number -= 1;
        }
        self.has_older = page.older.is_some();

        let mut queries = Vec::new();
        if !self.is_loaded() {
            self.follow_after(page.newest);
            queries.extend(self.load());
        }
        if self.has_older && self.events.len() < PAST_EVENTS {
            queries.push(past_events(page.older));
        }

        queries
    }

    /// Adds a page of new events. The oldest make room for them.
    pub(crate) fn add_new(&mut self, page: Page) {
        self.follow_after(page.newest);

        for event in page.events {
            if self.events.len() == MAX_EVENTS {
                self.events.pop_front();
                self.first_number += 1;
                self.has_older = true;
            }

            self.count_drops(&event);
            self.events.push_back(LoggedEvent::new(event));
        }
    }

    fn follow_after(&mut self, id: u64) {
        self.newest_id = Some(id);
        self.is_loading = false;
        self.error = None;
    }

    fn count_drops(&mut self, event: &Event) {
        // A host's clock may be ahead of ours.
        let bucket = (event.time.as_second() / DROP_BUCKET_SECONDS).min(self.current_bucket + 1);
        let is_recent = self.current_bucket - bucket < DROP_BUCKETS as i64;

        if is_refused_packet(event) && is_recent {
            let counts = self.drops.entry(event.source.clone()).or_default();
            let count = counts.entry(bucket).or_default();
            *count = count.saturating_add(event.count);
        }
    }
}

impl LoggedEvent {
    fn new(event: Event) -> Self {
        // Nearly all events are packets, which this spares an allocation.
        let kind = match event.kind {
            Kind::Packet => Cow::from("packet"),
            kind => kind.to_string().into(),
        };

        let text = format!("{} {kind} {}", event.source, event.description());
        Self {
            event,
            search_text: text.to_lowercase(),
        }
    }
}

pub(crate) fn is_refused_packet(event: &Event) -> bool {
    let verdict = event.verdict.as_deref();
    event.kind == Kind::Packet && verdict.is_some_and(|verdict| verdict != "accept")
}

/// Whether the event tells of something that may show in the list of firewalls.
pub(crate) fn may_change_fleet(event: &Event) -> bool {
    !matches!(
        event.kind,
        Kind::Packet | Kind::Alert | Kind::Correlated | Kind::Skipped
    )
}

fn past_events(before: Option<u64>) -> Query {
    Query::PastEvents(GetEvents {
        filter: Filter::default(),
        before,
        limit: PAGE_SIZE,
    })
}
