//! Makes events, and keeps them until the SMC has them.
//!
//! | Source | Where |
//! |---|---|
//! | The agent itself: a commit, a repair, an error | [`EventCollector::raise`], called from `daemon/` |
//! | Packets that a rule logs | `packets.rs` |
//! | Port scans and sweeps among those packets | `scans.rs` |
//! | Suricata's alerts | `suricata.rs` |
//!
//! `worker.rs` gathers them all on a thread of its own, so that a flood holds up no deployment, and
//! puts them in the spool on disk (`spool.rs`). From there `uplink/send.rs` writes them into the
//! SMC's `eventC`.
//!
//! CONTRIBUTING.md has the steps to add a kind of event.

mod packets;
mod scans;
mod spool;
mod suricata;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity};
use ruleset::{Counted, Origin, Program};

pub(crate) use self::spool::{Delivery, Spool};
use self::suricata::EveReader;
pub(crate) use self::suricata::trouble as suricata_trouble;
use self::worker::{Worker, WorkerState};
use crate::netlink::nflog::Log;
use crate::settings::Settings;

/// Raised events that may wait for the worker. Further ones are only counted.
const QUEUE_CAPACITY: usize = 1024;

/// The daemon's handle on the worker thread.
pub(crate) struct EventCollector {
    firewall: String,
    queue: SyncSender<Event>,
    state: Arc<WorkerState>,
    thread: JoinHandle<()>,
}

impl EventCollector {
    pub(crate) fn start(
        firewall: &str,
        settings: &Settings,
        spool: Arc<Spool>,
    ) -> anyhow::Result<Self> {
        let (sender, queue) = mpsc::sync_channel(QUEUE_CAPACITY);
        let state = Arc::<WorkerState>::default();
        let (log, log_error) = match Log::bind(settings.nflog_group) {
            Ok(log) => (Some(log), None),
            Err(error) => (None, Some(error)),
        };
        let eve_path = settings.suricata.as_deref();

        let worker = Worker {
            firewall: firewall.to_owned(),
            state: state.clone(),
            queue,
            log,
            eve: eve_path.map(|path| EveReader::new(path, spool.cursor())),
            spool,
        };
        let thread = thread::Builder::new()
            .name("events".to_owned())
            .spawn(|| worker.run())?;

        let collector = Self {
            firewall: firewall.to_owned(),
            queue: sender,
            state,
            thread,
        };

        if let Some(error) = log_error {
            let message = format!(
                "cannot read nflog group {}, so no packets are reported: {error}",
                settings.nflog_group
            );
            collector.raise(Kind::Error, Severity::Error, &message);
        }

        if let Some(trouble) = eve_path.and_then(suricata_trouble) {
            let message = format!("{trouble}; waiting for it");
            collector.raise(Kind::Error, Severity::Warning, &message);
        }

        Ok(collector)
    }

    /// Raises an event: writes its message to the agent's log, and queues it for the SMC.
    pub(crate) fn raise(&self, kind: Kind, severity: Severity, message: &str) {
        match severity {
            Severity::Info => tracing::info!("{}", text::printable(message)),
            Severity::Warning => tracing::warn!("{}", text::printable(message)),
            Severity::Error | Severity::Critical => tracing::error!("{}", text::printable(message)),
        }

        self.enqueue(
            Event::new(&self.firewall, kind, severity, Timestamp::now()).with_message(message),
        );
    }

    /// Reports that so many of a rule's packets were over the kernel's rate limit for logging.
    pub(crate) fn report_unlogged(&self, rule: &Counted, packets: u64) {
        let event = skipped_event(
            &self.firewall,
            packets,
            "packets were over the logging rate",
        );
        self.enqueue(with_rule(event, rule));
    }

    /// Sets the program by which a logged packet's rule is found.
    pub(crate) fn set_program(&self, program: Option<&Program>) {
        let mut programs = self.state.programs.lock();
        *programs = [program.map(Program::abridged), programs[0].take()];
    }

    /// Stops the worker, and waits until all that it had is in the spool.
    pub(crate) fn stop(self) {
        self.state.stopping.store(true, Ordering::SeqCst);
        self.thread.join().ok();
    }

    fn enqueue(&self, event: Event) {
        if self.queue.try_send(event).is_err() {
            self.state.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// An event that stands for `count` things that could not be reported one by one.
fn skipped_event(firewall: &str, count: u64, what: &str) -> Event {
    let mut event = Event::new(firewall, Kind::Skipped, Severity::Warning, Timestamp::now());
    event.count = count;
    event.with_message(&format!("{count} {what}"))
}

fn with_rule(event: Event, rule: &Counted) -> Event {
    let group = match &rule.origin {
        Origin::Group(group) => Some(group.clone()),
        _ => None,
    };

    Event {
        rule: Some(rule.rule.clone()),
        chain: Some(rule.chain.clone()),
        group,
        ..event
    }
}
