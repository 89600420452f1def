//! Writes the audit trail. It is made from the operations themselves, so no service can forget to
//! add to it.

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
use crate::model::ids::OrganisationId;
use crate::model::rate_limit::RateLimiter;

/// The most records that may wait to be stored. Further ones are counted as left out.
const QUEUE: usize = 65_536;
/// The most authors that are remembered. Operations that are rolled back leave theirs behind, so
/// all are forgotten beyond this.
const MAX_UNCOMMITTED: usize = 200_000;

/// A handle on the audit trail, and the aspect that feeds it.
#[derive(Clone)]
pub(crate) struct Audit(Arc<Inner>);

struct Inner {
    queue: mpsc::Sender<Job>,
    refusals: RateLimiter,
    /// How many records were dropped since the trail last said so.
    left_out: Arc<AtomicU64>,
    /// Who last wrote or took each key of each container. The entry's lock keeps others off it
    /// until the commit.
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

    /// Records something that is no change to a container, such as a login.
    pub(crate) fn record(&self, who: &Attributes, kind: &str, what: &str) {
        let organisation = who.values("affiliation").first().map(OrganisationId::new);
        self.record_for(organisation, who, kind, what);
    }

    /// As [`Audit::record`], but at a limited rate, since anyone can be refused as often as they
    /// like.
    pub(crate) fn record_refusal(&self, who: &Attributes, kind: &str, what: &str) {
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

    fn record_for(
        &self,
        organisation: Option<OrganisationId>,
        who: &Attributes,
        kind: &str,
        what: &str,
    ) {
        let job = Job::Record(new_record(organisation, who, kind, what));
        if self.0.queue.try_send(job).is_err() {
            self.0.left_out.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Remembers who wrote or took these entries, until the change commits.
    fn remember_author(&self, container: &'static str, entries: &Entries, who: Attributes) {
        let who = Arc::new(who);
        let mut authors = self.0.authors.lock();
        if authors.len() > MAX_UNCOMMITTED {
            authors.clear();
        }

        for key in entries.iter().filter_map(|entry| entry.key.clone()) {
            authors.insert((container, key), who.clone());
        }
    }

    /// Records the committed change to one key, unless nothing of note has changed.
    fn record_change(
        &self,
        container: &'static str,
        kind: &str,
        old: Option<&Entry>,
        new: Option<&Entry>,
    ) {
        let Some(entry) = new.or(old) else { return };
        let key = entry.key.clone().unwrap_or_default();
        let author = self.0.authors.lock().remove(&(container, key.clone()));

        let verb = match (old, new) {
            (Some(old), Some(new)) if is_unremarkable(container, old, new) => return,
            (Some(_), Some(_)) => "changed",
            (None, _) => "added",
            (_, None) => "removed",
        };

        // A join token's key is the hash of its secret.
        let name = if container == c::JOIN_TOKENS {
            &key[..key.floor_char_boundary(8)]
        } else {
            &key
        };

        let organisation = entry.value["organisation"]
            .as_str()
            .map(OrganisationId::new);
        let what = format!("{verb} {} {name}{}", entry.type_name, detail(entry));
        self.record_for(organisation, &author.unwrap_or_default(), kind, &what);
    }
}

impl Aspect for Audit {
    fn after(&self, _: &Space, operation: &Operation, outcome: &mut Result<Entries>) {
        let changes_entries = operation.kind.writes() || operation.kind == OperationKind::Take;
        match outcome {
            Err(error) if error.kind() == ErrorKind::Denied => {
                let who = operation.context().principal();
                self.record_refusal(&who, "denial", &error.to_string());
            }
            Ok(entries) if changes_entries => {
                if let Some((container, _)) = audited(&operation.container) {
                    self.remember_author(container, entries, operation.context().principal());
                }
            }
            _ => {}
        }
    }

    fn committed(&self, _: &Space, change: &Change) {
        let Some((container, kind)) = audited(&change.container) else {
            return;
        };

        // A key that is both removed and added has been replaced.
        let mut removed: HashMap<_, &Entry> = change
            .removed
            .iter()
            .map(|entry| (&entry.key, &**entry))
            .collect();
        for new in &change.added {
            self.record_change(container, kind, removed.remove(&new.key), Some(new));
        }
        for old in removed.into_values() {
            self.record_change(container, kind, Some(old), None);
        }
    }
}

/// The name of an audited container, and the kind of record that its changes make.
fn audited(container: &str) -> Option<(&'static str, &'static str)> {
    let row = containers::find(container)?;
    Some((row.name, row.audit_kind?))
}

/// Whether a replaced entry is the same as before, or a deployment whose state is.
fn is_unremarkable(container: &str, old: &Entry, new: &Entry) -> bool {
    detail(old) == detail(new) && (container == c::DEPLOYMENTS || old.value == new.value)
}

/// The fields that say most about a change, as ` name=value` each. None of them is secret.
fn detail(entry: &Entry) -> String {
    #[rustfmt::skip]
    const DETAIL_FIELDS: [&str; 16] = [
        "text", "labels", "addresses", "roles", "affiliations", "disabled", "firewall", "message",
        "state", "approver", "reason", "lifted", "required", "share_alerts", "auto_ban_seconds",
        "never_ban",
    ];

    let fields = DETAIL_FIELDS
        .iter()
        .filter_map(|name| Some((name, entry.value.get(name)?)));
    fields
        .filter(|(_, value)| !value.is_null() && *value != "")
        .map(|(name, value)| format!(" {name}={value}"))
        .collect()
}

fn new_record(
    organisation: Option<OrganisationId>,
    who: &Attributes,
    kind: &str,
    what: &str,
) -> AuditRecord {
    AuditRecord {
        id: 0,
        time: Timestamp::now(),
        organisation: organisation.map(|organisation| organisation.to_string()),
        who: who.user_id().unwrap_or("system").to_owned(),
        kind: kind.to_owned(),
        what: shortened(what),
    }
}

fn entry_for(record: &AuditRecord) -> Option<Entry> {
    let mut entry = Entry::encode("audit", record).ok()?;

    // Retention removes only labelled entries to save space, so it never removes a change for that.
    if ["login", "denial", "skipped"].contains(&record.kind.as_str()) {
        entry.labels.push(record.who.clone());
    }

    Some(entry)
}

/// Stores the queued records in batches, for as long as the trail is open.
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
            let what = format!("{lost} records were left out");
            records.push(new_record(None, &Attributes::new(), "skipped", &what));
        }

        let entries: Vec<Entry> = records.iter().filter_map(entry_for).collect();
        if let Err(error) = system.write(c::AUDIT, entries, Timeout::ZERO).await {
            tracing::error!(%error, "cannot add to the audit trail");
            left_out.fetch_add(lost + records.len() as u64, Ordering::Relaxed);
        }

        for done in waiting {
            done.send(()).ok();
        }
    }
}
