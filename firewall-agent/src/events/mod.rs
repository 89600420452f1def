//! Gathers events on a thread of its own, so that a flood holds up no deployment.

mod packets;
mod scans;
mod spool;
mod suricata;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::event::{Event, Kind, Severity};
use ruleset::{Counted, Origin, Program};

use self::packets::Packets;
pub(crate) use self::spool::Spool;
use self::suricata::EveReader;
pub(crate) use self::suricata::trouble as suricata_trouble;
use crate::netlink::nflog::Log;
use crate::settings::Settings;

const QUEUE_CAPACITY: usize = 1024;
const WAIT_MS: u16 = 250;
/// How long repeats are gathered into one event.
const WINDOW: Duration = Duration::from_secs(1);

pub(crate) struct EventCollector {
    firewall: String,
    queue: SyncSender<Event>,
    state: Arc<WorkerState>,
    thread: JoinHandle<()>,
}

#[derive(Default)]
struct WorkerState {
    /// The program in force and the one before, whose packets may still be on their way to us.
    programs: Mutex<[Option<Program>; 2]>,
    left_out: AtomicU64,
    stopping: AtomicBool,
}

struct Worker {
    firewall: String,
    state: Arc<WorkerState>,
    queue: Receiver<Event>,
    log: Option<Log>,
    eve: Option<EveReader>,
    spool: Arc<Spool>,
}

impl EventCollector {
    pub(crate) fn start(
        firewall: &str,
        settings: &Settings,
        spool: Arc<Spool>,
    ) -> anyhow::Result<Self> {
        let (sender, queue) = mpsc::sync_channel(QUEUE_CAPACITY);
        let state = Arc::<WorkerState>::default();
        let (log, failure) = Log::bind(settings.nflog_group)
            .map_or_else(|error| (None, Some(error)), |log| (Some(log), None));

        let eve = settings
            .suricata
            .as_ref()
            .map(|path| EveReader::new(path, spool.cursor()));

        let worker = Worker {
            firewall: firewall.to_owned(),
            state: state.clone(),
            queue,
            log,
            eve,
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

        if let Some(error) = failure {
            let message = format!(
                "cannot read nflog group {}, so no packets are reported: {error}",
                settings.nflog_group
            );
            collector.raise(Kind::Error, Severity::Error, &message);
        }

        if let Some(trouble) = suricata_trouble(settings.suricata.as_deref()) {
            collector.raise(
                Kind::Error,
                Severity::Warning,
                &format!("{trouble}; waiting for it"),
            );
        }

        Ok(collector)
    }

    /// Logs it, and reports it.
    pub(crate) fn raise(&self, kind: Kind, severity: Severity, message: &str) {
        match severity {
            Severity::Info => tracing::info!("{}", text::printable(message)),
            Severity::Warning => tracing::warn!("{}", text::printable(message)),
            Severity::Error | Severity::Critical => tracing::error!("{}", text::printable(message)),
        }
        self.add(Event::new(&self.firewall, kind, severity, Timestamp::now()).saying(message));
    }

    /// So many of a rule's packets were over the kernel's rate limit for logging.
    pub(crate) fn report_unlogged(&self, rule: &Counted, packets: u64) {
        self.add(with_rule(
            skipped_event(
                &self.firewall,
                packets,
                "packets were over the logging rate",
            ),
            rule,
        ));
    }

    pub(crate) fn set_program(&self, program: Option<&Program>) {
        let mut programs = self.state.programs.lock();
        *programs = [program.map(Program::abridged), programs[0].take()];
    }

    /// Waits until what has been gathered is in the spool.
    pub(crate) fn stop(self) {
        self.state.stopping.store(true, Ordering::SeqCst);
        self.thread.join().ok();
    }

    fn add(&self, event: Event) {
        if self.queue.try_send(event).is_err() {
            self.state.left_out.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Worker {
    fn run(mut self) {
        let mut packets = Packets::new(&self.firewall);
        let mut last_flush = None::<Instant>;
        loop {
            let stopping = self.state.stopping.load(Ordering::SeqCst);
            let lost = match &mut self.log {
                Some(log) => log.read(if stopping { 0 } else { WAIT_MS }, |packet| {
                    let programs = self.state.programs.lock();
                    packets.add(
                        &packet,
                        programs
                            .iter()
                            .flatten()
                            .find_map(|program| program.logged_by(packet.prefix)),
                        Timestamp::now(),
                    );
                }),
                None => {
                    thread::sleep(Duration::from_millis(WAIT_MS.into()));
                    0
                }
            };

            self.state.left_out.fetch_add(lost, Ordering::Relaxed);
            let mut events: Vec<Event> = self.queue.try_iter().collect();
            if stopping || last_flush.is_none_or(|time| time.elapsed() >= WINDOW) {
                let gathered = packets.take(Timestamp::now());
                last_flush = (!gathered.is_empty()).then(Instant::now);
                events.extend(gathered);

                let left_out =
                    self.state.left_out.swap(0, Ordering::Relaxed) + self.spool.take_lost();
                events.extend((left_out > 0).then(|| {
                    skipped_event(
                        &self.firewall,
                        left_out,
                        "events found no room in a queue or in the spool",
                    )
                }));
            }

            self.spool.add(&events, None);

            if let Some((alerts, cursor)) =
                self.eve.as_mut().and_then(|eve| eve.read(&self.firewall))
            {
                self.spool.add(&alerts, Some(cursor));
            }

            if stopping {
                return;
            }
        }
    }
}

fn skipped_event(firewall: &str, count: u64, what: &str) -> Event {
    Event {
        count,
        ..Event::new(firewall, Kind::Skipped, Severity::Warning, Timestamp::now())
    }
    .saying(&format!("{count} {what}"))
}

fn with_rule(event: Event, rule: &Counted) -> Event {
    let group = if let Origin::Group(group) = &rule.origin {
        Some(group.clone())
    } else {
        None
    };

    Event {
        rule: Some(rule.rule.clone()),
        chain: Some(rule.chain.clone()),
        group,
        ..event
    }
}
