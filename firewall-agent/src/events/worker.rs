//! The thread that moves events from each source into the spool.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::Receiver;
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::event::Event;
use ruleset::Program;

use super::packets::Packets;
use super::skipped_event;
use super::spool::{MAX_BATCH, Spool};
use super::suricata::EveReader;
use crate::netlink::nflog::Log;

/// The longest wait for packets, and so how often the other sources are polled.
const WAIT_MS: u16 = 250;
/// How long repeats are gathered into one event.
const WINDOW: Duration = Duration::from_secs(1);

pub(super) struct Worker {
    pub(super) firewall: String,
    pub(super) state: Arc<WorkerState>,
    /// The events that the daemon raises.
    pub(super) queue: Receiver<Event>,
    pub(super) log: Option<Log>,
    pub(super) eve: Option<EveReader>,
    pub(super) spool: Arc<Spool>,
}

/// What the daemon and the worker both use.
#[derive(Default)]
pub(super) struct WorkerState {
    /// The program in force and the one before, whose packets may still be on their way to us.
    pub(super) programs: Mutex<[Option<Program>; 2]>,
    /// Events and packets that found a queue full.
    pub(super) dropped: AtomicU64,
    pub(super) stopping: AtomicBool,
}

impl Worker {
    pub(super) fn run(mut self) {
        let mut packets = Packets::new(&self.firewall);
        let mut last_flush = None::<Instant>;
        loop {
            let stopping = self.state.stopping.load(Ordering::SeqCst);
            self.read_packets(&mut packets, if stopping { 0 } else { WAIT_MS });

            let mut events: Vec<Event> = self.queue.try_iter().collect();
            if stopping || last_flush.is_none_or(|time| time.elapsed() >= WINDOW) {
                let gathered = packets.take(Timestamp::now());
                // After a quiet spell, the first packet is reported at once.
                last_flush = if gathered.is_empty() {
                    None
                } else {
                    Some(Instant::now())
                };
                events.extend(gathered);
                events.extend(self.take_losses());
            }
            self.spool.add(&events, None);

            if let Some(eve) = &mut self.eve
                && let Some((alerts, cursor)) = eve.read(&self.firewall, MAX_BATCH)
            {
                self.spool.add(&alerts, Some(cursor));
            }

            if stopping {
                return;
            }
        }
    }

    fn read_packets(&mut self, packets: &mut Packets, wait_ms: u16) {
        let Some(log) = &mut self.log else {
            return thread::sleep(Duration::from_millis(WAIT_MS.into()));
        };

        let lost = log.read(wait_ms, |packet| {
            let programs = self.state.programs.lock();
            let rule = programs
                .iter()
                .flatten()
                .find_map(|program| program.logged_by(packet.prefix));

            // Any other packet is from a program that shares our nflog group.
            if let Some(rule) = rule {
                packets.add(&packet, rule, Timestamp::now());
            }
        });

        self.state.dropped.fetch_add(lost, Ordering::Relaxed);
    }

    /// An event for those that were lost since the last call, if any were.
    fn take_losses(&self) -> Option<Event> {
        let lost = self.state.dropped.swap(0, Ordering::Relaxed) + self.spool.take_lost();
        if lost == 0 {
            return None;
        }

        let what = "events found no room in a queue or in the spool";
        Some(skipped_event(&self.firewall, lost, what))
    }
}
