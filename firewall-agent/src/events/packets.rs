//! Gathers logged packets that are alike into one event with a count.

use std::collections::BTreeMap;
use std::net::IpAddr;

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};
use ruleset::{Counted, Origin, Verdict, service_name};

use super::scans::{Attempts, Scans};
use super::{skipped_event, with_rule};
use crate::netlink::nflog::LoggedPacket;

/// In one window. Packets of further kinds are only counted.
const MAX_KINDS: usize = 200;

pub(super) struct Packets {
    firewall: String,
    alike: BTreeMap<(String, IpAddr, IpAddr, String), Event>,
    left_out: u64,
    attempts: Attempts,
    scans: Scans,
}

impl Packets {
    pub(super) fn new(firewall: &str) -> Self {
        Self {
            firewall: firewall.to_owned(),
            alike: BTreeMap::new(),
            left_out: 0,
            attempts: Attempts::on_this_host(),
            scans: Scans::default(),
        }
    }

    /// A packet that no rule of ours logged is another program's, which shares our nflog group.
    pub(super) fn add(
        &mut self,
        packet: &LoggedPacket<'_>,
        rule: Option<&Counted>,
        now: Timestamp,
    ) {
        let Some(rule) = rule else { return };
        let LoggedPacket {
            prefix,
            from,
            to,
            protocol,
            port,
            ..
        } = *packet;

        let is_refused = rule
            .verdict
            .is_some_and(|verdict| verdict != Verdict::Accept);
        let was_ended = rule.origin == Origin::Builtin && rule.rule == "ended";

        if is_refused && !was_ended && rule.chain != "output" && self.attempts.include(packet) {
            self.scans.add(from, to, (protocol, port), now);
        }

        let key = (prefix.to_owned(), from, to, service_name(protocol, port));
        let is_full = self.alike.len() >= MAX_KINDS;
        match self.alike.get_mut(&key) {
            Some(event) => event.count += 1,
            None if is_full => self.left_out += 1,
            None => {
                let verdict = rule
                    .verdict
                    .map(|verdict| format!("{}{verdict}", if rule.audit { "would-" } else { "" }));

                let event = with_rule(
                    Event::new(&self.firewall, Kind::Packet, Severity::Info, now),
                    rule,
                );

                let event = Event {
                    from: Some(from),
                    to: Some(to),
                    service: Some(key.3.clone()),
                    verdict,
                    ..event
                };
                self.alike.insert(key, event);
            }
        }
    }

    pub(super) fn take(&mut self, now: Timestamp) -> Vec<Event> {
        let mut events: Vec<Event> = std::mem::take(&mut self.alike).into_values().collect();
        events.sort_by_key(|event| event.time);
        events.extend(self.scans.take_alerts(&self.firewall, now));

        let left_out = std::mem::take(&mut self.left_out);
        events.extend((left_out > 0).then(|| {
            skipped_event(
                &self.firewall,
                left_out,
                "packets were of too many kinds to list",
            )
        }));

        events
    }
}
