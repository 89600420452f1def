//! Limits how fast a firewall may write events and reports, checks their form, and labels them
//! with the firewall's id.

use std::time::Duration;

use jiff::Timestamp;
use protocol::event::{self, Event};
use protocol::facts::{self, FACTS_TYPE};
use serde_json::Value;
use space::{Aspect, Entry, Error, ErrorKind, Operation, Result, Space};

use super::ownership::organisation_of_firewall;
use crate::model::containers::{self, Quota};
use crate::model::errors::denied;
use crate::model::ids::{FirewallId, OrganisationId};
use crate::model::rate_limit::RateLimiter;
use crate::settings;

/// The most fields in an event.
const MAX_FIELDS: usize = 16;

const MAX_FIELD_NAME_BYTES: usize = 32;

pub(super) struct Quotas {
    events: RateLimiter,
    reports: RateLimiter,
    /// Facts have a lower rate of their own, since each is written to disk.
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

    /// Counts these entries against a firewall's quota.
    fn charge(&self, quota: Quota, writer: &FirewallId, entries: &[Entry]) -> Result<()> {
        let facts = entries.iter().filter(|entry| entry.type_name == FACTS_TYPE);
        if facts.clone().any(is_too_large) {
            return Err(Error::invalid("the facts are too large"));
        }

        let rate = match quota {
            Quota::Events => &self.events,
            Quota::Reports => &self.reports,
        };
        let is_admitted = rate.admits(writer.as_str(), entries.len())
            && self.facts.admits(writer.as_str(), facts.count());
        if !is_admitted {
            return Err(Error::new(
                ErrorKind::Busy,
                "this firewall is over its quota; try again later",
            ));
        }

        Ok(())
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

        let principal = operation.context().principal();
        let writer = FirewallId::new(principal.user_id().unwrap_or_default());
        let Some(organisation) = organisation_of_firewall(space, &writer)? else {
            // The writer is not a firewall, and so has no quota.
            return match quota {
                Quota::Events => stamp_by_source(space, &mut operation.entries),
                Quota::Reports => Ok(()),
            };
        };

        self.charge(quota, &writer, &operation.entries)?;

        let now = Timestamp::now();
        for entry in &mut operation.entries {
            // The writer chooses only the type, the value, and an event's key among its own keys.
            let key = entry.key.take();
            *entry = Entry::new(&entry.type_name, entry.value.take()).with_label(writer.as_str());

            if quota == Quota::Events {
                entry.key = key.map(|key| format!("{writer}/{key}"));
                stamp_event(entry, &organisation, now)?;
            }
        }

        Ok(())
    }
}

fn is_too_large(facts: &Entry) -> bool {
    /// Room for the fields of the report around the facts.
    const ENVELOPE_BYTES: usize = 1024;

    let limit = facts::MAX_BYTES + ENVELOPE_BYTES;
    !serde_json::to_vec(&facts.value).is_ok_and(|json| json.len() <= limit)
}

/// Checks an event that a firewall writes, and stamps it with the firewall's organisation.
fn stamp_event(entry: &mut Entry, organisation: &OrganisationId, now: Timestamp) -> Result<()> {
    let event: Event = entry.decode()?;
    if event.kind.is_server_only() {
        return Err(denied(format!(
            "a firewall cannot report events of the kind `{}`",
            event.kind
        )));
    }

    let fields = match entry.value.as_object_mut() {
        Some(fields) if fields.len() <= MAX_FIELDS && fields.iter().all(is_small) => fields,
        _ => return Err(Error::invalid("the event is too large")),
    };
    fields.insert("organisation".to_owned(), organisation.as_str().into());

    // Queries rely on an event being no newer than its arrival.
    if event.time > now {
        fields.insert("time".to_owned(), now.to_string().into());
    }

    entry.type_name = event::TYPE.to_owned();

    Ok(())
}

/// Whether an event's field has a short name, and a value that is neither nested nor long.
fn is_small((name, value): (&String, &Value)) -> bool {
    let is_small_value = match value {
        Value::Object(_) | Value::Array(_) => false,
        Value::String(text) => text.len() <= event::MAX_TEXT,
        _ => true,
    };

    name.len() <= MAX_FIELD_NAME_BYTES && is_small_value
}

/// Stamps events that no firewall wrote. One about a firewall gets that firewall's organisation and
/// label.
fn stamp_by_source(space: &Space, entries: &mut [Entry]) -> Result<()> {
    for entry in entries {
        let Some(source) = entry.value["source"].as_str().map(str::to_owned) else {
            continue;
        };

        if let Some(organisation) = organisation_of_firewall(space, &FirewallId::new(&source))? {
            entry.value["organisation"] = organisation.as_str().into();
            if !entry.labels.contains(&source) {
                entry.labels.push(source);
            }
        }
    }

    Ok(())
}
