//! The figures, in Prometheus's text format, and the health check.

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
use crate::model::bans::bans;
use crate::model::firewall_state;

/// Whoever can reach the port must not be able to keep the database busy.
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

/// Counts what is committed.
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
        samples.add("build_info", &[("version", env!("CARGO_PKG_VERSION"))], 1);

        samples.add(
            "start_time_seconds",
            &[],
            self.started.as_second().unsigned_abs(),
        );

        let firewalls = firewall_state::list(&self.system, &self.system).await?;
        for Firewall {
            id,
            organisation,
            state,
            online,
            in_sync,
            ..
        } in &firewalls
        {
            samples.add(
                "firewalls",
                &[
                    ("organisation", organisation),
                    ("state", &state.to_string().replace(' ', "_")),
                ],
                1,
            );

            let labels = [("organisation", organisation.as_str()), ("firewall", id)];
            samples.add("firewall_online", &labels, u64::from(*online));
            samples.add("firewall_in_sync", &labels, u64::from(*in_sync));
            samples.add("bans", &labels[..1], 0);
        }

        for ban in bans(&self.system).await? {
            samples.add("bans", &[("organisation", &ban.organisation)], 1);
        }

        let Deliveries {
            delivered,
            failed,
            dropped,
            retries,
        } = &*self.deliveries;

        for (outcome, count) in [
            ("delivered", delivered),
            ("failed", failed),
            ("dropped", dropped),
        ] {
            samples.add(
                "webhook_events_total",
                &[("outcome", outcome)],
                count.load(Ordering::Relaxed),
            );
        }

        samples.add(
            "webhook_retries_total",
            &[],
            retries.load(Ordering::Relaxed),
        );

        Ok(samples.text())
    }

    /// Healthy means that the database commits a write.
    pub(super) async fn health(&self) -> Result<()> {
        let mut last = self.last_probe.lock().await;
        if let Some((_, outcome)) = last
            .as_ref()
            .filter(|(at, _)| at.elapsed() < MIN_PROBE_INTERVAL)
        {
            return outcome.clone();
        }

        let mark = Entry::new("probe", Timestamp::now().to_string().into()).with_key("health");
        let outcome = tokio::time::timeout(PROBE_TIMEOUT, self.system.put(COUNTERS, [mark])).await;
        let stalled = |_| {
            Err(Error::new(
                ErrorKind::Storage,
                "the database does not answer",
            ))
        };

        last.insert((Instant::now(), outcome.unwrap_or_else(stalled)))
            .1
            .clone()
    }
}

impl Aspect for Counters {
    fn committed(&self, _: &Space, change: &Change) {
        let is_new = |entry: &Entry, was_counted: fn(&Entry) -> bool| {
            !change
                .removed
                .iter()
                .any(|old| old.key.is_some() && old.key == entry.key && was_counted(old))
        };

        let is_finished: fn(&Entry) -> bool = |entry| entry.value["finished"] == true;
        for entry in &change.added {
            let field = |name: &str| entry.value[name].as_str().unwrap_or_default();
            let organisation = || ("organisation", field("organisation"));
            match &*change.container {
                EVENTS if is_new(entry, |_| true) => {
                    // A firewall must not be able to invent series.
                    let kind = Kind::deserialize(&entry.value["kind"])
                        .unwrap_or(Kind::Other)
                        .to_string();
                    self.0
                        .lock()
                        .add("events_total", &[organisation(), ("kind", &kind)], 1);
                }
                DEPLOYMENTS if is_finished(entry) && is_new(entry, is_finished) => {
                    self.0.lock().add(
                        "deployments_total",
                        &[organisation(), ("outcome", field("state"))],
                        1,
                    );
                }
                AUDIT => self
                    .0
                    .lock()
                    .add("audit_records_total", &[("kind", field("kind"))], 1),
                EVENTS | DEPLOYMENTS => {}
                _ => return,
            }
        }
    }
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
