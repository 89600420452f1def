//! Collects the metrics, in Prometheus's text format, and checks the SMC's health.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use protocol::container::{AUDIT, COUNTERS, DEPLOYMENTS, EVENTS};
use protocol::event::Kind;
use protocol::monitor::Firewall;
use serde::Deserialize;
use space::{Aspect, Change, Entry, Error, ErrorKind, Handle, Result, Space};
use tokio::sync::Mutex;

use super::webhook::Deliveries;
use crate::model::bans::bans_in_force;
use crate::model::firewall_state;

/// How long a health check's outcome is reused, so that whoever can reach the port cannot keep the
/// database busy.
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// Each metric's name after `spacewall_`, and its help. Those that end in `_total` are counters.
#[rustfmt::skip]
const METRICS: [(&str, &str); 11] = [
    ("build_info", "The SMC's version."),
    ("start_time_seconds", "When this SMC began to serve."),
    ("firewalls", "Firewalls, by state."),
    ("firewall_online", "Whether a firewall is connected."),
    ("firewall_in_sync", "Whether a firewall runs the rules that were last pushed for it."),
    ("bans", "Bans in force."),
    ("events_total", "Events stored, by kind."),
    ("deployments_total", "Deployments finished, by outcome."),
    ("audit_records_total", "Audit records, by kind."),
    ("webhook_events_total", "Events that have left the webhook's queue, or found it full."),
    ("webhook_retries_total", "Posts to the webhook that were tried again."),
];

/// Values, by metric and labels.
#[derive(Clone, Default)]
struct Samples(BTreeMap<&'static str, BTreeMap<String, u64>>);

/// The aspect that counts committed events, deployments and audit records.
#[derive(Clone, Default)]
struct Counters(Arc<parking_lot::Mutex<Samples>>);

pub(super) struct Collector {
    system: Handle,
    started: Timestamp,
    counters: Counters,
    deliveries: Arc<Deliveries>,
    last_probe: Mutex<Option<(Instant, Result<()>)>>,
}

impl Collector {
    pub(super) fn start(space: &Space, deliveries: Arc<Deliveries>) -> Self {
        let counters = Counters::default();
        space.add_aspect(counters.clone());

        Self {
            system: space.system(),
            started: Timestamp::now(),
            counters,
            deliveries,
            last_probe: Mutex::default(),
        }
    }

    pub(super) async fn metrics(&self) -> Result<String> {
        let mut samples = self.counters.0.lock().clone();
        let started = self.started.as_second().unsigned_abs();
        samples.add("build_info", &[("version", env!("CARGO_PKG_VERSION"))], 1);
        samples.add("start_time_seconds", &[], started);

        for firewall in firewall_state::list(&self.system, &self.system).await? {
            samples.add_firewall(&firewall);
        }
        for ban in bans_in_force(&self.system).await? {
            samples.add("bans", &[("organisation", &ban.organisation)], 1);
        }
        samples.add_deliveries(&self.deliveries);

        Ok(samples.text())
    }

    /// Checks that the database commits a write.
    pub(super) async fn health(&self) -> Result<()> {
        let mut last = self.last_probe.lock().await;
        if let Some((probed, outcome)) = &*last
            && probed.elapsed() < MIN_PROBE_INTERVAL
        {
            return outcome.clone();
        }

        let mark = Entry::new("probe", Timestamp::now().to_string().into()).with_key("health");
        let write = self.system.put(COUNTERS, [mark]);
        let outcome = match tokio::time::timeout(PROBE_TIMEOUT, write).await {
            Ok(written) => written,
            Err(_) => Err(Error::new(
                ErrorKind::Storage,
                "the database does not answer",
            )),
        };

        *last = Some((Instant::now(), outcome.clone()));
        outcome
    }
}

impl Aspect for Counters {
    fn committed(&self, _: &Space, change: &Change) {
        let is_finished = |deployment: &Entry| deployment.value["finished"] == true;

        for entry in &change.added {
            let field = |name: &str| entry.value[name].as_str().unwrap_or_default();
            match &*change.container {
                EVENTS if replaced_by(change, entry).next().is_none() => {
                    // An unknown kind counts as `other`, so that a firewall cannot invent series.
                    let kind = Kind::deserialize(&entry.value["kind"]).unwrap_or(Kind::Other);
                    let kind = kind.to_string();
                    let labels = [("organisation", field("organisation")), ("kind", &kind)];
                    self.0.lock().add("events_total", &labels, 1);
                }
                DEPLOYMENTS
                    if is_finished(entry) && !replaced_by(change, entry).any(is_finished) =>
                {
                    let labels = [
                        ("organisation", field("organisation")),
                        ("outcome", field("state")),
                    ];
                    self.0.lock().add("deployments_total", &labels, 1);
                }
                AUDIT => {
                    let labels = [("kind", field("kind"))];
                    self.0.lock().add("audit_records_total", &labels, 1);
                }
                EVENTS | DEPLOYMENTS => {}
                _ => return,
            }
        }
    }
}

/// The removed entries that had the key of a new one.
fn replaced_by<'a>(change: &'a Change, new: &'a Entry) -> impl Iterator<Item = &'a Entry> {
    let removed = change.removed.iter().map(Arc::as_ref);
    removed.filter(|old| old.key.is_some() && old.key == new.key)
}

impl Samples {
    fn add(&mut self, metric: &'static str, labels: &[(&str, &str)], amount: u64) {
        let escaped = |value: &str| {
            value
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n")
        };

        let pairs: Vec<String> = labels
            .iter()
            .map(|(name, value)| format!("{name}=\"{}\"", escaped(value)))
            .collect();

        let labels = if pairs.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", pairs.join(","))
        };
        *self.0.entry(metric).or_default().entry(labels).or_default() += amount;
    }

    fn add_firewall(&mut self, firewall: &Firewall) {
        let organisation = ("organisation", firewall.organisation.as_str());
        let state = firewall.state.to_string().replace(' ', "_");
        self.add("firewalls", &[organisation, ("state", &state)], 1);

        let labels = [organisation, ("firewall", &firewall.id)];
        self.add("firewall_online", &labels, u64::from(firewall.online));
        self.add("firewall_in_sync", &labels, u64::from(firewall.in_sync));

        // So that an organisation without bans has the series too.
        self.add("bans", &[organisation], 0);
    }

    fn add_deliveries(&mut self, deliveries: &Deliveries) {
        let outcomes = [
            ("delivered", &deliveries.delivered),
            ("failed", &deliveries.failed),
            ("dropped", &deliveries.dropped),
        ];
        for (outcome, count) in outcomes {
            let count = count.load(Ordering::Relaxed);
            self.add("webhook_events_total", &[("outcome", outcome)], count);
        }

        let retries = deliveries.retries.load(Ordering::Relaxed);
        self.add("webhook_retries_total", &[], retries);
    }

    fn text(&self) -> String {
        let mut text = String::new();
        for (name, help) in METRICS {
            let kind = if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            };
            text += &format!("# HELP spacewall_{name} {help}\n# TYPE spacewall_{name} {kind}\n");

            for (labels, value) in self.0.get(name).into_iter().flatten() {
                text += &format!("spacewall_{name}{labels} {value}\n");
            }
        }

        text
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_text() {
        let mut samples = super::Samples::default();
        samples.add("bans", &[("organisation", "a\"} 9\n\\")], 2);
        assert!(
            samples
                .text()
                .contains(r#"spacewall_bans{organisation="a\"} 9\n\\"} 2"#)
        );
    }
}
