//! The newest events, and the figures that are kept up as they come.

use std::collections::{BTreeMap, HashMap, VecDeque};

use jiff::Timestamp;
use protocol::event::{Event, Filter, Kind};
use protocol::monitor::{FollowEvents, GetEvents, Page};
use space::{Error, ErrorKind, Result};

use super::views::{events, fleet};
use super::{App, Query};

/// About 50 MB.
const MAX_EVENTS: usize = 100_000;
/// So many are fetched from before the start.
const PAST_EVENTS: usize = 20_000;
const PAGE: usize = 2_000;
/// The drops of the last five minutes are kept.
pub(super) const DROP_STEPS: usize = 30;
const DROP_STEP_SECONDS: i64 = 10;

pub(super) struct Logged {
    pub(super) event: Event,
    /// What filters look in, in lower case.
    pub(super) words: String,
}

#[derive(Default)]
pub(super) struct Log {
    events: VecDeque<Logged>,
    /// The number of the oldest event. An event keeps its number for as long as it is held.
    first: i64,
    /// Where to follow on, once the first page has come.
    newest: Option<u64>,
    is_asked: bool,
    /// The SMC has older events than those held.
    has_gap: bool,
    pub(super) error: Option<Error>,
    drops: HashMap<String, BTreeMap<i64, u64>>,
    step: i64,
}

impl Log {
    pub(super) fn numbers(&self) -> std::ops::Range<i64> {
        self.first..self.first + self.events.len() as i64
    }

    pub(super) fn get(&self, number: i64) -> Option<&Logged> {
        self.events.get(usize::try_from(number - self.first).ok()?)
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = &Event> {
        self.events.iter().rev().map(|logged| &logged.event)
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.newest.is_some()
    }

    pub(super) fn has_gap(&self) -> bool {
        self.has_gap
    }

    /// A firewall's dropped packets in each step, oldest first.
    pub(super) fn drops(&self, firewall: &str) -> [u64; DROP_STEPS] {
        let mut steps = [0; DROP_STEPS];
        for (step, count) in self.drops.get(firewall).into_iter().flatten() {
            let age = usize::try_from(self.step - step).unwrap_or(0);
            if let Some(place) = (DROP_STEPS - 1).checked_sub(age) {
                steps[place] = count.saturating_add(steps[place]);
            }
        }

        steps
    }

    pub(super) fn tick(&mut self, now: Timestamp) {
        let step = now.as_second() / DROP_STEP_SECONDS;
        if std::mem::replace(&mut self.step, step) != step {
            self.drops.retain(|_, steps| {
                steps.retain(|old, _| step - old < DROP_STEPS as i64);
                !steps.is_empty()
            });
        }
    }

    fn admit(&mut self, event: Event) -> Logged {
        // A host's clock may be ahead of ours.
        let step = (event.time.as_second() / DROP_STEP_SECONDS).min(self.step + 1);
        if is_refusal(&event) && self.step - step < DROP_STEPS as i64 {
            let count = self
                .drops
                .entry(event.source.clone())
                .or_default()
                .entry(step)
                .or_default();
            *count = count.saturating_add(event.count);
        }

        let words = format!(
            "{} {} {}",
            event.source,
            kind_name(event.kind),
            event.description()
        );

        Logged {
            event,
            words: words.to_lowercase(),
        }
    }
}

pub(super) fn is_refusal(event: &Event) -> bool {
    event.kind == Kind::Packet
        && event
            .verdict
            .as_deref()
            .is_some_and(|verdict| verdict != "accept")
}

fn kind_name(kind: Kind) -> std::borrow::Cow<'static, str> {
    if kind == Kind::Packet {
        "packet".into()
    } else {
        kind.to_string().into()
    }
}

pub(super) fn load(app: &mut App) {
    if std::mem::replace(&mut app.log.is_asked, true) {
        return;
    }

    app.ask(match app.log.newest {
        Some(after) => Query::NewEvents(FollowEvents {
            filter: Filter::default(),
            after,
        }),
        None => past(None),
    });
}

/// Takes the tail up again after a failure, unless it was a denial.
pub(super) fn poll(app: &mut App) {
    if app
        .log
        .error
        .as_ref()
        .is_some_and(|error| error.kind() != ErrorKind::Denied)
    {
        load(app);
    }
}

fn past(before: Option<u64>) -> Query {
    Query::PastEvents(GetEvents {
        filter: Filter::default(),
        before,
        limit: PAGE,
    })
}

pub(super) fn past_loaded(app: &mut App, page: Result<Page>) {
    let log = &mut app.log;
    log.tick(app.now);
    let is_first = log.newest.is_none();
    let page = match page {
        Ok(page) => page,
        Err(error) if is_first => return (log.is_asked, log.error) = (false, Some(error)),
        Err(_) => return,
    };

    for event in page
        .events
        .into_iter()
        .rev()
        .take(MAX_EVENTS - log.events.len())
    {
        let logged = log.admit(event);
        log.events.push_front(logged);
        log.first -= 1;
    }

    log.has_gap = page.older.is_some();
    let older = page.older.filter(|_| log.events.len() < PAST_EVENTS);

    if is_first {
        log.newest = Some(page.newest);
        log.is_asked = false;
        log.error = None;
        load(app);
    }

    if older.is_some() {
        app.ask(past(older));
    }

    events::take_in_past(app);
}

pub(super) fn news_loaded(app: &mut App, page: Result<Page>) {
    let log = &mut app.log;
    log.is_asked = false;

    let page = match page {
        Ok(page) => page,
        Err(error) => return log.error = Some(error),
    };
    log.newest = Some(page.newest);
    log.error = None;

    let known = log.numbers().end;
    let changes_fleet = page.events.iter().any(|event| {
        !matches!(
            event.kind,
            Kind::Packet | Kind::Alert | Kind::Correlated | Kind::Skipped
        )
    });

    for event in page.events {
        if log.events.len() == MAX_EVENTS {
            log.events.pop_front();
            log.first += 1;
            log.has_gap = true;
        }
        let logged = log.admit(event);
        log.events.push_back(logged);
    }

    if changes_fleet {
        fleet::expect_change(app);
    }

    events::take_in(app, known);
    load(app);
}
