//! Holds what firewalls write to its form and to their quota.

use std::time::Duration;

use jiff::Timestamp;
use protocol::event::{self, Event};
use protocol::facts::{self, FACTS_TYPE};
use space::{Aspect, Entry, Error, ErrorKind, Operation, Result, Space};

use super::ownership::owner;
use crate::model::containers::{self, Quota};
use crate::model::errors::denied;
use crate::model::rate_limit::RateLimiter;
use crate::settings;

const MAX_FIELDS: usize = 16;

pub(super) struct Quotas {
    events: RateLimiter,
    reports: RateLimiter,
    /// Each of these goes to the disk.
    facts: RateLimiter,
}

impl Quotas {
    pub(super) fn new(settings: &settings::Events) -> Self {
        let per_second = settings.per_second.max(1);
        Self {
            events: RateLimiter::new(
                Duration::from_secs(1) / per_second,
                per_second.saturating_mul(10).max(2000),
            ),
            reports: RateLimiter::new(Duration::from_millis(5), 1000),
            facts: RateLimiter::new(Duration::from_secs(2), 60),
        }
    }
}

impl Aspect for Quotas {
    fn before(&self, space: &Space, operation: &mut Operation) -> Result<()> {
        let Some(quota) = containers::find(&operation.container).and_then(|row| row.quota) else {
            return Ok(());
        };
        if !operation.kind.writes() {
            return Ok(());
        }

        let rate = match quota {
            Quota::Events => &self.events,
            Quota::Reports => &self.reports,
        };

        let writer = operation
            .context()
            .principal()
            .user_id()
            .unwrap_or_default()
            .to_owned();

        let Some(organisation) = owner(space, &writer)? else {
            return if quota == Quota::Events {
                stamp_others(space, &mut operation.entries)
            } else {
                Ok(())
            };
        };

        let facts = operation
            .entries
            .iter()
            .filter(|entry| entry.type_name == FACTS_TYPE);

        if facts.clone().any(is_too_large) {
            return Err(Error::invalid("the facts are too large"));
        }

        if !rate.admits(&writer, operation.entries.len())
            || !self.facts.admits(&writer, facts.count())
        {
            return Err(Error::new(
                ErrorKind::Busy,
                "this firewall is over its quota; try again later",
            ));
        }

        let now = Timestamp::now();
        for entry in &mut operation.entries {
            // Nothing but the value is the writer's to choose, and the key only among its own.
            let key = entry
                .key
                .take()
                .filter(|_| quota == Quota::Events)
                .map(|key| format!("{writer}/{key}"));

            *entry = Entry::new(&entry.type_name, entry.value.take()).with_label(&writer);
            entry.key = key;

            if quota == Quota::Events {
                stamp_event(entry, &organisation, now)?;
            }
        }

        Ok(())
    }
}

fn is_too_large(facts: &Entry) -> bool {
    const ENVELOPE: usize = 1024;

    !serde_json::to_vec(&facts.value).is_ok_and(|json| json.len() <= facts::MAX_BYTES + ENVELOPE)
}

fn stamp_event(entry: &mut Entry, organisation: &str, now: Timestamp) -> Result<()> {
    let event: Event = entry.decode()?;
    if event.kind.is_the_servers() {
        return Err(denied(format!(
            "a firewall cannot report events of the kind `{}`",
            event.kind
        )));
    }

    let is_small = |value: &serde_json::Value| {
        !value.is_object()
            && !value.is_array()
            && value
                .as_str()
                .is_none_or(|text| text.len() <= event::MAX_TEXT)
    };

    let fields = entry.value.as_object_mut().filter(|fields| {
        fields.len() <= MAX_FIELDS
            && fields
                .iter()
                .all(|(name, value)| name.len() <= 32 && is_small(value))
    });

    let fields = fields.ok_or_else(|| Error::invalid("the event is too large"))?;
    fields.insert("organisation".to_owned(), organisation.into());

    // Queries rely on an event being no newer than its arrival.
    if event.time > now {
        fields.insert("time".to_owned(), now.to_string().into());
    }

    event::TYPE.clone_into(&mut entry.type_name);

    Ok(())
}

/// An event about a firewall is that firewall's organisation's, whoever writes it.
fn stamp_others(space: &Space, entries: &mut [Entry]) -> Result<()> {
    for entry in entries {
        let Some(source) = entry.value["source"].as_str().map(str::to_owned) else {
            continue;
        };

        if let Some(organisation) = owner(space, &source)? {
            entry.value["organisation"] = organisation.into();
            if !entry.labels.contains(&source) {
                entry.labels.push(source);
            }
        }
    }

    Ok(())
}
