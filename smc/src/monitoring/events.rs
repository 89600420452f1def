//! Queries over the events that the caller may read.
//!
//! They read a bounded slice at a time, so that no query keeps the space locked for long.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use protocol::container::EVENTS;
use protocol::event::{Event, Filter, Kind};
use protocol::monitor::{FollowEvents, GetEvents, Page, Summarise, Summary};
use space::{Entries, Entry, Error, ErrorKind, Handle, Query, Result, Timeout};

use super::paging::{LONG_POLL_TIMEOUT, MAX_PAGE, newest_before};

/// The most events that are read in one operation.
const BATCH_SIZE: usize = 2000;
const MAX_BUCKETS: usize = 10_000;

/// Reads from the newest event back to the oldest that can match.
struct EventScan<'a> {
    space: &'a Handle,
    filter: &'a Filter,
    before: u64,
    is_done: bool,
}

impl<'a> EventScan<'a> {
    fn new(space: &'a Handle, filter: &'a Filter, before: Option<u64>) -> Self {
        Self {
            space,
            filter,
            before: before.unwrap_or(u64::MAX),
            is_done: false,
        }
    }

    async fn next(&mut self, count: usize) -> Result<Entries> {
        tokio::task::yield_now().await;

        let query = narrowed(self.filter, newest_before(self.before, count)?);
        let slice = self.space.peek(EVENTS, &query, Timeout::ZERO).await?;
        self.before = slice.last().map_or(0, |entry| entry.seq);

        // An entry's `seq` is the time of its arrival, and no event is newer than that.
        let since = self
            .filter
            .since
            .and_then(|since| u64::try_from(since.as_microsecond()).ok());
        self.is_done = slice.len() < count || self.before < since.unwrap_or(0);

        Ok(slice)
    }
}

/// The newest matching events, oldest first.
pub(super) async fn page(space: &Handle, request: GetEvents) -> Result<Page> {
    let limit = request.limit.clamp(1, MAX_PAGE);
    let mut page = Page::default();
    let mut scan = EventScan::new(space, &request.filter, request.before);

    // One more than the limit shows whether there are older ones.
    let mut count = limit + 1;
    while !scan.is_done && page.events.len() <= limit {
        let slice = scan.next(count.min(BATCH_SIZE)).await?;
        page.newest = page.newest.max(slice.first().map_or(0, |entry| entry.seq));
        page.events.extend(matching(&slice, &request.filter));
        count = BATCH_SIZE;
    }

    if page.events.len() > limit {
        page.older = Some(page.events[limit - 1].id);
        page.events.truncate(limit);
    }
    page.events.reverse();

    Ok(page)
}

/// The matching events after a given one. If there are none yet, this waits a while for some.
pub(super) async fn follow(space: &Handle, request: FollowEvents) -> Result<Page> {
    let deadline = Instant::now() + LONG_POLL_TIMEOUT;
    let mut page = Page {
        newest: request.after,
        ..Page::default()
    };

    while page.events.is_empty() && Instant::now() < deadline {
        let later = format!("query(@seq > {}, limit {BATCH_SIZE})", page.newest).parse()?;
        let later = narrowed(&request.filter, later);

        let time_left = deadline.saturating_duration_since(Instant::now());
        match space.peek(EVENTS, &later.clone().count(1), time_left).await {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::TooFew => break,
            Err(error) => return Err(error),
        }

        let slice = space.peek(EVENTS, &later, Timeout::ZERO).await?;
        page.newest = slice.last().map_or(page.newest, |entry| entry.seq);
        page.events.extend(matching(&slice, &request.filter));
    }

    Ok(page)
}

/// Counts the matching events: in all, over time, and by source, service, rule and firewall.
pub(super) async fn summarise(space: &Handle, request: Summarise) -> Result<Summary> {
    let bucket_seconds = i64::try_from(request.bucket_seconds)
        .unwrap_or(i64::MAX)
        .max(1);
    let mut tally = Tally::default();
    let mut scan = EventScan::new(space, &request.filter, None);

    while !scan.is_done {
        for event in matching(&scan.next(BATCH_SIZE).await?, &request.filter) {
            tally.add(event, bucket_seconds);
        }

        if tally.buckets.len() > MAX_BUCKETS {
            return Err(Error::invalid(format!(
                "that makes more than {MAX_BUCKETS} steps in time; ask for wider ones"
            )));
        }
    }

    Ok(tally.into_summary(request.top.min(MAX_PAGE)))
}

/// The counts that become a [`Summary`].
#[derive(Default)]
struct Tally {
    total: u64,
    /// By the second at which each bucket starts.
    buckets: BTreeMap<i64, u64>,
    sources: HashMap<String, u64>,
    services: HashMap<String, u64>,
    rules: HashMap<String, u64>,
    firewalls: HashMap<String, u64>,
}

impl Tally {
    fn add(&mut self, event: Event, bucket_seconds: i64) {
        let increase = |sum: &mut u64| *sum = sum.saturating_add(event.count);
        let bucket = event.time.as_second().div_euclid(bucket_seconds) * bucket_seconds;
        increase(&mut self.total);
        increase(self.buckets.entry(bucket).or_default());

        if let Some(from) = event.from {
            increase(self.sources.entry(from.to_string()).or_default());
        }
        if event.kind == Kind::Packet
            && let Some(rule) = event.rule_title()
        {
            increase(self.rules.entry(rule).or_default());
        }
        if let Some(service) = event.service {
            increase(self.services.entry(service).or_default());
        }
        increase(self.firewalls.entry(event.source).or_default());
    }

    fn into_summary(self, top: usize) -> Summary {
        let over_time = self
            .buckets
            .into_iter()
            .filter_map(|(start, count)| Some((Timestamp::from_second(start).ok()?, count)))
            .collect();

        Summary {
            total: self.total,
            sources: ranked(self.sources, top),
            services: ranked(self.services, top),
            rules: ranked(self.rules, top),
            firewalls: ranked(self.firewalls, top),
            over_time,
        }
    }
}

/// The `top` names with the highest counts. Equal counts go by name.
fn ranked(counts: HashMap<String, u64>, top: usize) -> Vec<(String, u64)> {
    let mut ranked: Vec<(String, u64)> = counts.into_iter().collect();
    ranked.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    ranked.truncate(top);
    ranked
}

/// Limits a query to one firewall's events, if the filter names one.
fn narrowed(filter: &Filter, query: Query) -> Query {
    match &filter.firewall {
        Some(firewall) => Query::label(firewall).then(query),
        None => query,
    }
}

fn matching<'a>(entries: &'a [Arc<Entry>], filter: &'a Filter) -> impl Iterator<Item = Event> + 'a {
    let events = entries.iter().filter_map(|entry| {
        Some(Event {
            id: entry.seq,
            ..entry.decode().ok()?
        })
    });
    events.filter(|event| filter.matches(event))
}
