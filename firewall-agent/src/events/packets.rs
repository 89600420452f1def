//! Gathers logged packets that are alike into one event with a count.

use std::collections::BTreeMap;
use std::net::IpAddr;

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};
use ruleset::{Counted, Origin, Verdict, service_name};

use super::scans::{Attempts, Scans};
use super::{skipped_event, with_rule};
use crate::netlink::nflog::LoggedPacket;

/// The most packet events in one window. Packets that would need a further one are only counted.
const MAX_KINDS: usize = 200;

/// What packets must have in common to share an event.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PacketKey {
    /// The log prefix, which names the rule.
    prefix: String,
    from: IpAddr,
    to: IpAddr,
    service: String,
}

/// The packets of the current window.
pub(super) struct Packets {
    firewall: String,
    alike: BTreeMap<PacketKey, Event>,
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

    /// Counts a packet that `rule` has logged.
    pub(super) fn add(&mut self, packet: &LoggedPacket<'_>, rule: &Counted, now: Timestamp) {
        if is_refusal_of_a_peer(rule) && self.attempts.is_attempt(packet) {
            self.scans
                .add(packet.from, packet.to, (packet.protocol, packet.port), now);
        }

        let key = PacketKey {
            prefix: packet.prefix.to_owned(),
            from: packet.from,
            to: packet.to,
            service: service_name(packet.protocol, packet.port),
        };

        let is_full = self.alike.len() >= MAX_KINDS;
        match self.alike.get_mut(&key) {
            Some(event) => event.count += 1,
            None if is_full => self.left_out += 1,
            None => {
                let event = self.new_event(&key, rule, now);
                self.alike.insert(key, event);
            }
        }
    }

    /// Ends the window, and returns its events and alerts.
    pub(super) fn take(&mut self, now: Timestamp) -> Vec<Event> {
        let mut events: Vec<Event> = std::mem::take(&mut self.alike).into_values().collect();
        events.sort_by_key(|event| event.time);
        events.extend(self.scans.take_alerts(&self.firewall, now));

        let left_out = std::mem::take(&mut self.left_out);
        if left_out > 0 {
            let what = "packets were of too many kinds to list";
            events.push(skipped_event(&self.firewall, left_out, what));
        }

        events
    }

    fn new_event(&self, key: &PacketKey, rule: &Counted, now: Timestamp) -> Event {
        let verdict_prefix = if rule.audit { "would-" } else { "" };
        let event = Event {
            from: Some(key.from),
            to: Some(key.to),
            service: Some(key.service.clone()),
            verdict: rule
                .verdict
                .map(|verdict| format!("{verdict_prefix}{verdict}")),
            ..Event::new(&self.firewall, Kind::Packet, Severity::Info, now)
        };

        with_rule(event, rule)
    }
}

/// Whether the rule refuses others' packets, apart from those of connections that we have ended.
fn is_refusal_of_a_peer(rule: &Counted) -> bool {
    let refuses = rule
        .verdict
        .is_some_and(|verdict| verdict != Verdict::Accept);
    let is_for_ended = rule.origin == Origin::Builtin && rule.rule == "ended";

    refuses && !is_for_ended && rule.chain != "output"
}
