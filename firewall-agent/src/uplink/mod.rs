//! The connection to the SMC, and what goes up it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::agent::{REPORT_TYPE, Report, Status};
use protocol::container::{EVENTS, REPORTS};
use protocol::facts::{ConnectionIds, FACTS_TYPE, FactsReport};
use protocol::gate::{Question, watch_addresses};
use space::net::{Link, resolve_all};
use space::service::new_id;
use space::{Entry, Error, ErrorKind, Handle, Result, Space, Timeout};
use tokio::sync::watch;

use crate::events::Spool;
use crate::facts::HostSnapshot;
use crate::network::Network;
use crate::nft::Nft;
use crate::settings::Settings;
use crate::smc_client::credentials::Credentials;
use crate::storage::state::SmcRoute;

const MAX_PAUSE: Duration = Duration::from_secs(2);
/// After the SMC has turned us away, as it does a removed firewall.
const PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(15);

/// What the daemon and the uplink share.
pub(crate) struct Shared {
    pub(crate) firewall: String,
    pub(crate) credentials: Credentials,
    pub(crate) status: watch::Sender<Status>,
    pub(crate) hits: Mutex<BTreeMap<String, u64>>,
    pub(crate) route: watch::Sender<SmcRoute>,
    /// Why there is no connection, if there is none.
    pub(crate) disconnected: Mutex<Option<String>>,
    pub(crate) spool: Arc<Spool>,
    pub(crate) snapshot: watch::Sender<HostSnapshot>,
    pub(crate) nft_version: Mutex<Option<String>>,
}

impl Shared {
    pub(crate) async fn fetch_time(&self, nodes: &[SocketAddr]) -> Result<Timestamp> {
        self.credentials
            .dialer()
            .ask_gate(nodes, &Question::Time)
            .await
    }

    /// Notes what the way to the SMC needs of the host as it is now: its resolvers, and DHCP.
    pub(crate) fn update_route_needs(&self, settings: &Settings, network: &Network) {
        let names = self.route.borrow().names(&settings.smc);
        let has_names = names
            .iter()
            .any(|address| address.parse::<SocketAddr>().is_err());
        let dns = if has_names { resolvers() } else { Vec::new() };

        self.change_route(|route| {
            route.dns = dns;
            // A lease that has run out must be renewable too.
            route.dhcp = settings.dhcp.unwrap_or(route.dhcp || network.has_lease());
        });
    }

    /// Asks `nft` for its version, which an upgrade of the host changes.
    pub(crate) async fn refresh_nft_version(&self, settings: &Settings) {
        let version = Nft {
            timeout: settings.nft_timeout.0,
        }
        .version()
        .await;
        *self.nft_version.lock() = version.ok();
    }

    fn change_route(&self, change: impl FnOnce(&mut SmcRoute)) {
        self.route.send_if_modified(|route| {
            let before = route.clone();
            change(route);
            *route != before
        });
    }
}

pub(crate) async fn run(shared: Arc<Shared>, settings: Settings, space: Space) {
    let renewal = shared
        .credentials
        .renew_periodically(shared.route.subscribe());
    let versions = async {
        loop {
            tokio::time::sleep(Duration::from_secs(3600)).await;
            shared.refresh_nft_version(&settings).await;
        }
    };

    tokio::join!(
        stay_connected(shared.clone(), settings.clone(), space),
        renewal,
        versions
    );
}

/// Connects, and connects again, for ever.
async fn stay_connected(shared: Arc<Shared>, settings: Settings, space: Space) {
    let mut pause = Duration::from_millis(100);
    let mut last_connection = None;
    loop {
        let started = Instant::now();
        let error = match connect(&shared, &settings, &space).await {
            Ok(link) => {
                tracing::info!("connected to the SMC as {}", shared.firewall);
                *shared.disconnected.lock() = None;
                let smc = link.handle();
                tokio::select! {
                    error = link.closed() => error,
                    error = send_facts_and_reports(&shared, &smc, &mut last_connection) => error,
                    error = send_events(&shared, &smc) => error,
                    error = watch_nodes(&shared, &settings, &smc) => error,
                }
            }
            Err(error) => match shared.credentials.identity().expiry_advice() {
                Some(advice) => Error::new(error.kind(), advice),
                None => error,
            },
        };

        if shared
            .disconnected
            .lock()
            .replace(error.to_string())
            .is_none_or(|before| before != error.to_string())
        {
            tracing::warn!("no connection to the SMC: {error}");
        }

        pause = match error.kind() {
            ErrorKind::Unauthenticated => PAUSE_WHEN_REFUSED,
            _ if started.elapsed() > MAX_PAUSE => Duration::from_millis(200),
            _ => (2 * pause).min(MAX_PAUSE),
        };

        // Spread out, so that a fleet does not come back all in the same instant.
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}

async fn connect(shared: &Shared, settings: &Settings, space: &Space) -> Result<Link> {
    resolve_addresses(shared, settings).await?;
    let addresses = shared.route.borrow().smc.clone();
    shared
        .credentials
        .dialer()
        .connect_hosting(&addresses, space)
        .await
}

/// Keeps the way open to every node, so that a standby can be reached once it takes over.
async fn watch_nodes(shared: &Shared, settings: &Settings, smc: &Handle) -> Error {
    let learn = |nodes: Vec<String>| async move {
        // We have just reached an SMC that is alone, perhaps by an address that it does not know.
        let is_news =
            |route: &SmcRoute| route.nodes != nodes && route.nodes.len() + nodes.len() > 1;
        if is_news(&shared.route.borrow()) {
            shared.route.send_modify(|route| route.nodes = nodes);
            resolve_addresses(shared, settings).await.ok();
        }
    };

    let error = watch_addresses(smc, learn).await;
    if error.kind() != ErrorKind::Unreachable {
        tracing::debug!("cannot follow the SMC's addresses: {error}");
        std::future::pending::<()>().await;
    }

    error
}

pub(crate) async fn resolve_addresses(shared: &Shared, settings: &Settings) -> Result<()> {
    let names = shared.route.borrow().names(&settings.smc);

    // While DNS is down, the addresses that it last gave are the best guess.
    match resolve_all(&names).await {
        Ok(addresses) => shared.change_route(|route| route.smc = addresses),
        Err(error) if shared.route.borrow().smc.is_empty() => return Err(error),
        Err(_) => {}
    }

    Ok(())
}

/// The name servers, and those behind systemd-resolved's stub.
fn resolvers() -> Vec<IpAddr> {
    let files = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"]
        .map(|path| text::read(Path::new(path)).unwrap_or_default());
    let lines = files
        .iter()
        .flat_map(|file| file.lines())
        .filter_map(|line| line.trim().strip_prefix("nameserver"));

    lines
        .filter_map(|server| {
            server
                .split_whitespace()
                .next()?
                .split('%')
                .next()?
                .parse()
                .ok()
        })
        .take(16)
        .collect()
}

/// The facts go first, so that whoever sees the host online can plan for it.
async fn send_facts_and_reports(
    shared: &Shared,
    smc: &Handle,
    last_connection: &mut Option<u64>,
) -> Error {
    // From the system's random numbers, which a copy of this machine does not share.
    let current = RandomState::new().hash_one(new_id().ok());
    let connection = ConnectionIds {
        current,
        previous: last_connection.replace(current),
    };

    let mut snapshots = shared.snapshot.subscribe();
    let send = async |snapshots: &mut watch::Receiver<HostSnapshot>| {
        let facts = snapshots.borrow_and_update().facts.clone();
        let report = FactsReport {
            source: shared.firewall.clone(),
            connection,
            facts,
        };

        smc.write(
            REPORTS,
            [Entry::encode(FACTS_TYPE, &report)?],
            Timeout::ZERO,
        )
        .await
    };

    let mut outcome: Result<()> = send(&mut snapshots).await;
    let keep_sending = async {
        loop {
            match outcome {
                Ok(()) => drop(snapshots.changed().await),
                Err(error) if error.kind() == ErrorKind::Unreachable => return error,
                Err(error) => back_off(&error).await,
            }
            outcome = send(&mut snapshots).await;
        }
    };

    tokio::select! {
        error = keep_sending => error,
        error = send_reports(shared, smc) => error,
    }
}

async fn send_reports(shared: &Shared, smc: &Handle) -> Error {
    let mut status = shared.status.subscribe();
    loop {
        let hits = shared.hits.lock().clone();
        let report = Report {
            source: shared.firewall.clone(),
            status: status.borrow_and_update().clone(),
            hits,
        };

        let sent = async {
            smc.write(
                REPORTS,
                [Entry::encode(REPORT_TYPE, &report)?],
                Timeout::ZERO,
            )
            .await
        };

        match sent.await {
            Ok(()) => {
                shared.hits.lock().retain(|rule, packets| {
                    *packets -= report.hits.get(rule).unwrap_or(&0);
                    *packets > 0
                });
                status.changed().await.ok();
            }
            Err(error) if error.kind() == ErrorKind::Unreachable => return error,
            Err(error) => back_off(&error).await,
        }
    }
}

async fn send_events(shared: &Shared, smc: &Handle) -> Error {
    loop {
        let (name, entries) = shared.spool.oldest().await;
        match smc.write(EVENTS, entries, Timeout::ZERO).await {
            Ok(()) => shared.spool.remove(&name, true),
            // The batch's key is there, so an earlier try arrived.
            Err(error) if error.kind() == ErrorKind::Conflict => shared.spool.remove(&name, true),
            Err(error) if error.kind() == ErrorKind::Invalid => shared.spool.remove(&name, false),
            Err(error) if error.kind() == ErrorKind::Unreachable => return error,
            Err(error) => back_off(&error).await,
        }
    }
}

async fn back_off(error: &Error) {
    let is_busy = error.kind() == ErrorKind::Busy;
    if !is_busy {
        tracing::warn!("the SMC refuses a report: {error}");
    }
    tokio::time::sleep(Duration::from_secs(if is_busy { 1 } else { 5 })).await;
}
