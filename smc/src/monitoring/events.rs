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

const BATCH_SIZE: usize = 2000;
const MAX_BUCKETS: usize = 10_000;

/// Walks from the newest event to the oldest that can match.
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

        let slice = self
            .space
            .peek(
                EVENTS,
                &narrowed(self.filter, newest_before(self.before, count)?),
                Timeout::ZERO,
            )
            .await?;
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

pub(super) async fn page(
    space: &Handle,
    GetEvents {
        filter,
        before,
        limit,
    }: GetEvents,
) -> Result<Page> {
    let limit = limit.clamp(1, MAX_PAGE);
    let mut page = Page::default();
    let mut scan = EventScan::new(space, &filter, before);
    let mut count = limit + 1;

    while !scan.is_done && page.events.len() <= limit {
        let slice = scan.next(count.min(BATCH_SIZE)).await?;
        page.newest = page.newest.max(slice.first().map_or(0, |entry| entry.seq));
        page.events.extend(matching(&slice, &filter));
        count = BATCH_SIZE;
    }

    page.older = (page.events.len() > limit).then(|| page.events[limit - 1].id);
    page.events.truncate(limit);
    page.events.reverse();
    Ok(page)
}

pub(super) async fn follow(
    space: &Handle,
    FollowEvents { filter, after }: FollowEvents,
) -> Result<Page> {
    let deadline = Instant::now() + LONG_POLL_TIMEOUT;
    let mut page = Page {
        newest: after,
        ..Page::default()
    };

    while page.events.is_empty() && Instant::now() < deadline {
        let later = narrowed(
            &filter,
            format!("query(@seq > {}, limit {BATCH_SIZE})", page.newest).parse()?,
        );

        match space
            .peek(
                EVENTS,
                &later.clone().count(1),
                deadline.saturating_duration_since(Instant::now()),
            )
            .await
        {
            Err(error) if error.kind() == ErrorKind::TooFew => break,
            waited => drop(waited?),
        }

        let slice = space.peek(EVENTS, &later, Timeout::ZERO).await?;
        page.newest = slice.last().map_or(page.newest, |entry| entry.seq);
        page.events.extend(matching(&slice, &filter));
    }

    Ok(page)
}

pub(super) async fn summarise(
    space: &Handle,
    Summarise {
        filter,
        bucket_seconds,
        top,
    }: Summarise,
) -> Result<Summary> {
    let width = i64::try_from(bucket_seconds).unwrap_or(i64::MAX).max(1);
    let mut total = 0_u64;
    let mut buckets = BTreeMap::<i64, u64>::new();
    let mut counts: [HashMap<String, u64>; 4] = Default::default();
    let mut scan = EventScan::new(space, &filter, None);

    while !scan.is_done {
        for event in matching(&scan.next(BATCH_SIZE).await?, &filter) {
            let add = |sum: &mut u64| *sum = sum.saturating_add(event.count);
            add(&mut total);
            add(buckets
                .entry(event.time.as_second().div_euclid(width) * width)
                .or_default());

            let rule = event.rule_title().filter(|_| event.kind == Kind::Packet);
            let names = [
                event.from.map(|from| from.to_string()),
                event.service.clone(),
                rule,
                Some(event.source.clone()),
            ];

            for (counts, name) in counts.iter_mut().zip(names) {
                name.into_iter()
                    .for_each(|name| add(counts.entry(name).or_default()));
            }
        }

        if buckets.len() > MAX_BUCKETS {
            return Err(Error::invalid(format!(
                "that makes more than {MAX_BUCKETS} steps in time; ask for wider ones"
            )));
        }
    }

    let [sources, services, rules, firewalls] = counts.map(|counts| {
        let mut ranked: Vec<(String, u64)> = counts.into_iter().collect();
        ranked.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        ranked.truncate(top.min(MAX_PAGE));
        ranked
    });

    let over_time = buckets
        .into_iter()
        .filter_map(|(start, count)| Some((Timestamp::from_second(start).ok()?, count)))
        .collect();

    Ok(Summary {
        total,
        sources,
        services,
        rules,
        firewalls,
        over_time,
    })
}

/// Starts from the firewall's own events, where the filter names one.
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
