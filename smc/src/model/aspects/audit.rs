//! The audit trail. It is made from the operations themselves, so no service can forget to add to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::container as c;
use protocol::event::shortened;
use protocol::monitor::AuditRecord;
use space::{
    Aspect, Attributes, Change, Entries, Entry, ErrorKind, Handle, Operation, OperationKind,
    Result, Space, Timeout,
};
use tokio::sync::{mpsc, oneshot};

use crate::model::containers;
use crate::model::rate_limit::RateLimiter;

const QUEUE: usize = 65_536;
/// Operations that are rolled back leave their notes behind, so these are cleared now and then.
const MAX_UNCOMMITTED: usize = 200_000;

#[derive(Clone)]
pub(crate) struct Audit(Arc<Inner>);

struct Inner {
    queue: mpsc::Sender<Job>,
    refusals: RateLimiter,
    left_out: Arc<AtomicU64>,
    /// Who last wrote or took each key. Its lock keeps others off until the commit.
    authors: Mutex<HashMap<(&'static str, String), Arc<Attributes>>>,
}

enum Job {
    Record(AuditRecord),
    Flush(oneshot::Sender<()>),
}

impl Audit {
    pub(super) fn start(space: &Space) -> Self {
        let (queue, jobs) = mpsc::channel(QUEUE);
        let left_out = Arc::<AtomicU64>::default();
        tokio::spawn(write_out(space.system(), jobs, left_out.clone()));

        let refusals = RateLimiter::new(Duration::from_secs(1), 60);
        let audit = Self(Arc::new(Inner {
            queue,
            refusals,
            left_out,
            authors: Mutex::default(),
        }));
        space.add_aspect(audit.clone());

        audit
    }

    pub(crate) fn record(&self, who: &Attributes, kind: &str, what: String) {
        self.record_for(who.values("affiliation").first().cloned(), who, kind, what);
    }

    /// As [`Audit::record`], but at a limited rate, since anyone can be refused as often as they like.
    pub(crate) fn record_refusal(&self, who: &Attributes, kind: &str, what: String) {
        if self.0.refusals.admits(who.user_id().unwrap_or_default(), 1) {
            self.record(who, kind, what);
        } else {
            self.0.left_out.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Waits until all that has been recorded is stored.
    pub(crate) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.0.queue.send(Job::Flush(done)).await.is_ok() {
            tokio::time::timeout(Duration::from_secs(10), flushed)
                .await
                .ok();
        }
    }

    fn record_for(&self, organisation: Option<String>, who: &Attributes, kind: &str, what: String) {
        if self
            .0
            .queue
            .try_send(Job::Record(record(organisation, who, kind, &what)))
            .is_err()
        {
            self.0.left_out.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Aspect for Audit {
    fn after(&self, _: &Space, operation: &Operation, outcome: &mut Result<Entries>) {
        match (outcome, audited(&operation.container)) {
            (Err(error), _) if error.kind() == ErrorKind::Denied => {
                self.record_refusal(
                    &operation.context().principal(),
                    "denial",
                    error.to_string(),
                );
            }
            (Ok(entries), Some((container, _)))
                if operation.kind.writes() || operation.kind == OperationKind::Take =>
            {
                let who = Arc::new(operation.context().principal());
                let mut authors = self.0.authors.lock();
                if authors.len() > MAX_UNCOMMITTED {
                    authors.clear();
                }

                authors.extend(keys(entries).map(|key| ((container, key.to_owned()), who.clone())));
            }
            _ => {}
        }
    }

    fn committed(&self, _: &Space, change: &Change) {
        let Some((container, kind)) = audited(&change.container) else {
            return;
        };

        let mut before: HashMap<_, _> = change
            .removed
            .iter()
            .map(|entry| (&entry.key, entry))
            .collect();

        let mut steps: Vec<_> = change
            .added
            .iter()
            .map(|entry| (before.remove(&entry.key), Some(entry)))
            .collect();
        steps.extend(before.into_values().map(|entry| (Some(entry), None)));

        for (old, new) in steps {
            let Some(entry) = new.or(old) else { continue };
            let key = entry.key.clone().unwrap_or_default();
            let who = self
                .0
                .authors
                .lock()
                .remove(&(container, key.clone()))
                .unwrap_or_default();

            let verb = match (old, new) {
                (Some(old), Some(new))
                    if detail(old) == detail(new)
                        && (container == c::DEPLOYMENTS || old.value == new.value) =>
                {
                    continue;
                }
                (Some(_), Some(_)) => "changed",
                (None, _) => "added",
                (_, None) => "removed",
            };

            let name = if container == c::JOIN_TOKENS {
                &key[..key.floor_char_boundary(8)]
            } else {
                &key
            };

            let organisation = entry.value["organisation"].as_str().map(str::to_owned);
            self.record_for(
                organisation,
                &who,
                kind,
                format!("{verb} {} {name}{}", entry.type_name, detail(entry)),
            );
        }
    }
}

/// The name of an audited container, and the kind of record that its changes make.
fn audited(container: &str) -> Option<(&'static str, &'static str)> {
    let row = containers::find(container)?;
    Some((row.name, row.audit_kind?))
}

/// The fields that say most about a change. None of them is secret.
fn detail(entry: &Entry) -> String {
    #[rustfmt::skip]
    const DETAIL_FIELDS: [&str; 16] = [
        "text", "labels", "addresses", "roles", "affiliations", "disabled", "firewall", "message", "state",
        "approver", "reason", "lifted", "required", "share_alerts", "auto_ban_seconds", "never_ban",
    ];

    let fields = DETAIL_FIELDS
        .iter()
        .filter_map(|name| Some((name, entry.value.get(name)?)));
    fields
        .filter(|(_, value)| !value.is_null() && *value != "")
        .map(|(name, value)| format!(" {name}={value}"))
        .collect()
}

fn record(organisation: Option<String>, who: &Attributes, kind: &str, what: &str) -> AuditRecord {
    let who = who.user_id().unwrap_or("system").to_owned();
    AuditRecord {
        id: 0,
        time: Timestamp::now(),
        organisation,
        who,
        kind: kind.to_owned(),
        what: shortened(what),
    }
}

async fn write_out(system: Handle, mut queue: mpsc::Receiver<Job>, left_out: Arc<AtomicU64>) {
    let mut jobs = Vec::new();
    while queue.recv_many(&mut jobs, QUEUE).await > 0 {
        let mut records = Vec::new();
        let mut waiting = Vec::new();
        for job in jobs.drain(..) {
            match job {
                Job::Record(record) => records.push(record),
                Job::Flush(done) => waiting.push(done),
            }
        }

        let lost = left_out.swap(0, Ordering::Relaxed);
        if lost > 0 {
            records.push(record(
                None,
                &Attributes::new(),
                "skipped",
                &format!("{lost} records were left out"),
            ));
        }

        let entries = records.iter().filter_map(|record| {
            let mut entry = Entry::encode("audit", record).ok()?;
            // Only what has a label can be removed for its size, and a change never is.
            let can_flood = ["login", "denial", "skipped"].contains(&record.kind.as_str());
            entry.labels.extend(can_flood.then(|| record.who.clone()));
            Some(entry)
        });

        if let Err(error) = system
            .write(c::AUDIT, entries.collect::<Vec<_>>(), Timeout::ZERO)
            .await
        {
            tracing::error!(%error, "cannot add to the audit trail");
            left_out.fetch_add(lost + records.len() as u64, Ordering::Relaxed);
        }

        for done in waiting {
            done.send(()).ok();
        }
    }
}

fn keys(entries: &Entries) -> impl Iterator<Item = &str> {
    entries.iter().filter_map(|entry| entry.key.as_deref())
}
