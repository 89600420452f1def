//! Collects facts about the host, for the SMC's plans and for the table's lock-out guards.
//!
//! [`FactsMonitor`] runs `collector.rs` on a thread of its own, and publishes each [`HostSnapshot`]
//! that differs from the last. The other files each find one sort of fact.

mod collector;
mod foreign_summary;
mod listeners;
mod local_smc;
mod nft_version;
mod notrack;
mod proxies;
mod sshd;
mod units;

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use protocol::facts::Facts;
use tokio::sync::watch;

use self::collector::FactsCollector;
pub(crate) use self::listeners::Listeners;
use self::nft_version::NftVersion;
pub(crate) use self::sshd::Sshd;
use crate::netlink::links::LinkWatch;
use crate::nft::Nft;
use crate::settings::Settings;
use crate::smc_client::SmcClient;
use crate::storage::state::Guards;

/// How often the facts are collected. Changes of interfaces come sooner, as the kernel announces
/// them.
const INTERVAL: Duration = Duration::from_secs(1);

/// After each pass the thread idles so many times as long, which bounds its share of a core.
const IDLE_FACTOR: u32 = 20;
const MAX_IDLE: Duration = Duration::from_secs(60);

/// The host as it was at one time.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct HostSnapshot {
    pub(crate) facts: Facts,
    pub(crate) guards: Guards,
    /// This and `guest_bridges` go into the status, for an older SMC that knows no facts.
    pub(crate) foreign_chains: Vec<String>,
    pub(crate) guest_bridges: Vec<String>,
}

/// Keeps a [`HostSnapshot`] up to date.
#[derive(Clone)]
pub(crate) struct FactsMonitor {
    collector: Arc<Mutex<FactsCollector>>,
    snapshot: watch::Sender<HostSnapshot>,
    nft_version: NftVersion,
}

impl FactsMonitor {
    /// Until the first facts are collected, the snapshot has only these saved `guards`.
    pub(crate) fn new(settings: &Settings, client: Arc<SmcClient>, guards: Guards) -> Self {
        let nft_version = NftVersion::new(Nft::new(settings.nft_timeout.0));
        let collector = FactsCollector::new(settings.clone(), client, nft_version.clone());

        Self {
            collector: Arc::new(Mutex::new(collector)),
            snapshot: watch::Sender::new(HostSnapshot {
                guards,
                ..HostSnapshot::default()
            }),
            nft_version,
        }
    }

    /// Starts the thread.
    pub(crate) fn start(&self) -> io::Result<()> {
        let monitor = self.clone();
        let links = LinkWatch::start()?;

        thread::Builder::new()
            .name("facts".to_owned())
            .spawn(|| monitor.run(links))?;

        Ok(())
    }

    /// Collects the facts now. If that takes too long, its result comes later, like any other.
    pub(crate) async fn refresh(&self) {
        const TIMEOUT: Duration = Duration::from_secs(10);

        let monitor = self.clone();
        let refreshing = tokio::task::spawn_blocking(move || {
            let mut collector = monitor.collector.lock();
            collector.forget_network();
            monitor.publish(&mut collector)
        });

        tokio::time::timeout(TIMEOUT, refreshing).await.ok();
    }

    pub(crate) fn latest(&self) -> watch::Ref<'_, HostSnapshot> {
        self.snapshot.borrow()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<HostSnapshot> {
        self.snapshot.subscribe()
    }

    pub(crate) fn nft_version(&self) -> NftVersion {
        self.nft_version.clone()
    }

    fn run(self, mut links: LinkWatch) {
        let mut idle = Duration::ZERO;
        let mut has_succeeded = false;
        loop {
            thread::sleep(idle);
            let links_have_changed = links.wait(INTERVAL.saturating_sub(idle));

            let started = thread_time();
            let mut collector = self.collector.lock();
            if links_have_changed || !has_succeeded {
                collector.forget_network();
            }
            has_succeeded = self.publish(&mut collector);
            drop(collector);

            idle = (thread_time().saturating_sub(started) * IDLE_FACTOR).min(MAX_IDLE);
        }
    }

    /// Collects and publishes a snapshot, and returns whether collecting succeeded.
    fn publish(&self, collector: &mut FactsCollector) -> bool {
        let before = self.latest().clone();
        let outcome = collector.collect(&before.guards);
        let has_succeeded = outcome.is_ok();

        // What was last known is better than nothing, above all for the guards.
        let snapshot = outcome.unwrap_or_else(|error| {
            let mut stale = before.clone();
            stale.facts.troubles = vec![format!("cannot survey the host: {error}")];
            stale
        });

        if snapshot != before {
            self.snapshot.send_replace(snapshot);
        }

        has_succeeded
    }
}

/// The processor time that this thread has used. Unlike the wall clock it leaves out waiting.
fn thread_time() -> Duration {
    let time = nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID);
    time.map(Duration::from).unwrap_or_default()
}
