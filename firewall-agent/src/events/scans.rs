//! Finds port scans and sweeps among refused attempts to connect.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};

use crate::netlink::UDP;
use crate::netlink::nflog::LoggedPacket;
use crate::procfs;

/// So many ports, or so many hosts, within the window raise an alert.
const THRESHOLD: usize = 15;
const WINDOW: Duration = Duration::from_secs(60);
/// A source that goes on is reported again after this.
const REALERT_AFTER: Duration = Duration::from_secs(300);
/// The most sources that are followed. Each takes about 500 bytes.
const MAX_SOURCES: usize = 4096;

/// Tells attempts to connect from what may be late or stray replies.
pub(super) struct Attempts {
    ephemeral: RangeInclusive<u16>,
}

impl Attempts {
    pub(super) fn on_this_host() -> Self {
        Self {
            ephemeral: procfs::ephemeral_ports(),
        }
    }

    pub(super) fn is_attempt(&self, packet: &LoggedPacket<'_>) -> bool {
        match packet.protocol {
            // Port 0 is a later fragment's.
            UDP => packet.port != 0 && !self.may_be_a_reply(packet.source_port, packet.port),
            _ => packet.is_request,
        }
    }

    /// Whether a client here, or one behind this host, could have sent from `port` to
    /// `source_port`.
    pub(super) fn may_be_a_reply(&self, source_port: u16, port: u16) -> bool {
        const FIRST_UNPRIVILEGED: u16 = 1024;
        const FIRST_DYNAMIC: u16 = 49_152;

        self.ephemeral.contains(&port)
            || port >= FIRST_DYNAMIC
            || (source_port < FIRST_UNPRIVILEGED && port >= FIRST_UNPRIVILEGED)
    }
}

#[derive(Default)]
pub(super) struct Scans {
    sources: HashMap<IpAddr, Probes>,
    found: Vec<(IpAddr, Pattern)>,
}

#[derive(Clone, Copy)]
enum Pattern {
    PortScan,
    Sweep,
}

/// What one source has tried to reach.
struct Probes {
    forget_at: Timestamp,
    /// Each as a protocol and a port.
    ports: Vec<(u8, u16)>,
    hosts: Vec<IpAddr>,
}

impl Scans {
    pub(super) fn add(&mut self, from: IpAddr, to: IpAddr, port: (u8, u16), now: Timestamp) {
        let has_no_room = self.sources.len() >= MAX_SOURCES && !self.sources.contains_key(&from);
        if has_no_room || to.is_multicast() {
            return;
        }

        let probes = self.sources.entry(from).or_insert_with(|| Probes {
            forget_at: now + WINDOW,
            ports: Vec::new(),
            hosts: Vec::new(),
        });

        if reaches_threshold(&mut probes.ports, port) {
            probes.forget_at = now + REALERT_AFTER;
            self.found.push((from, Pattern::PortScan));
        }

        if reaches_threshold(&mut probes.hosts, to) {
            probes.forget_at = now + REALERT_AFTER;
            self.found.push((from, Pattern::Sweep));
        }
    }

    pub(super) fn take_alerts(&mut self, firewall: &str, now: Timestamp) -> Vec<Event> {
        // Forged sources come once each, and must not keep a real scanner from being tracked.
        let is_crowded = self.sources.len() >= MAX_SOURCES;
        self.sources.retain(|_, probes| {
            probes.forget_at > now && !(is_crowded && probes.ports.len() + probes.hosts.len() <= 2)
        });

        self.found
            .drain(..)
            .map(|(from, pattern)| alert(firewall, from, pattern, now))
            .collect()
    }
}

fn alert(firewall: &str, from: IpAddr, pattern: Pattern, now: Timestamp) -> Event {
    let (name, what) = match pattern {
        Pattern::PortScan => ("port scan", "ports"),
        Pattern::Sweep => ("sweep", "hosts"),
    };

    let event = Event {
        from: Some(from),
        rule: Some(name.to_owned()),
        ..Event::new(firewall, Kind::Alert, Severity::Warning, now)
    };

    event.with_message(&format!(
        "{name}: {THRESHOLD} or more {what} within a minute"
    ))
}

/// Notes a value, and returns whether it is the one that reaches the threshold.
fn reaches_threshold<T: PartialEq>(seen: &mut Vec<T>, value: T) -> bool {
    if seen.len() >= THRESHOLD || seen.contains(&value) {
        return false;
    }

    seen.push(value);
    seen.len() == THRESHOLD
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_ports_or_many_hosts_raise_one_alert_and_repeats_none() {
        let mut scans = Scans::default();
        let now = Timestamp::UNIX_EPOCH;
        let address = |last: u8| IpAddr::from([10, 0, 0, last]);
        for step in 0..100 {
            scans.add(address(1), address(200), (6, step.into()), now);
            scans.add(address(2), address(step), (6, 22), now);
            scans.add(address(3), address(200), (6, 22), now);
        }

        let alerts: Vec<_> = scans
            .take_alerts("A", now)
            .into_iter()
            .map(|alert| (alert.from.unwrap(), alert.rule.unwrap()))
            .collect();

        assert_eq!(
            alerts,
            [
                (address(1), "port scan".to_owned()),
                (address(2), "sweep".to_owned())
            ]
        );
    }
}
