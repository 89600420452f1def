//! The lasting connection to the SMC, which the agent dials.
//!
//! Over it the SMC writes into the agent's own space, and the agent sends what is in the
//! [`Outbox`], and its facts. This file keeps the connection up, and `send.rs` does the sending.

mod send;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::agent::Status;
use protocol::gate::watch_addresses;
use space::net::Link;
use space::{Error, ErrorKind, Handle, Result, Space};
use tokio::sync::watch;

use self::send::ConnectionId;
use crate::events::Spool;
use crate::facts::HostSnapshot;
use crate::settings::Settings;
use crate::smc_client::SmcClient;

/// The longest wait between tries to connect.
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// The wait after the SMC has refused our certificate, as it does a removed firewall's.
const PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(15);

/// What the daemon leaves for the uplink to send.
pub(crate) struct Outbox {
    /// Each change of this sends a report.
    pub(crate) status: watch::Sender<Status>,
    /// Each rule's packets that no report has carried yet.
    pub(crate) hits: Mutex<BTreeMap<String, u64>>,
    pub(crate) spool: Arc<Spool>,
}

pub(crate) struct Uplink {
    pub(crate) settings: Settings,
    pub(crate) client: Arc<SmcClient>,
    pub(crate) outbox: Arc<Outbox>,
    pub(crate) snapshots: watch::Receiver<HostSnapshot>,
    /// The agent's own space, which the SMC reaches over the connection.
    pub(crate) space: Space,
}

impl Outbox {
    pub(crate) fn new(spool: Arc<Spool>) -> Self {
        Self {
            status: watch::Sender::default(),
            hits: Mutex::default(),
            spool,
        }
    }
}

impl Uplink {
    /// Stays connected and renews the certificate, for ever.
    pub(crate) async fn run(self) {
        let route = self.client.route.subscribe();
        let renewal = self.client.credentials.renew_periodically(route);

        tokio::join!(self.stay_connected(), renewal);
    }

    async fn stay_connected(&self) {
        let mut pause = Duration::from_millis(100);
        let mut last_connection = None;
        loop {
            let started = Instant::now();
            let error = match self.connect().await {
                Ok(link) => self.serve(&link, &mut last_connection).await,
                Err(error) => match self.client.credentials.identity().expiry_advice() {
                    Some(advice) => Error::new(error.kind(), advice),
                    None => error,
                },
            };

            let reason = Some(error.to_string());
            let previous_reason =
                std::mem::replace(&mut *self.client.disconnected.lock(), reason.clone());
            if reason != previous_reason {
                tracing::warn!("no connection to the SMC: {error}");
            }

            pause = match error.kind() {
                ErrorKind::Unauthenticated => PAUSE_WHEN_REFUSED,
                _ if started.elapsed() > MAX_PAUSE => Duration::from_millis(200),
                _ => (2 * pause).min(MAX_PAUSE),
            };

            // With jitter, so that a fleet does not come back all in the same instant.
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }

    async fn connect(&self) -> Result<Link> {
        self.client.resolve_addresses(&self.settings).await?;

        let addresses = self.client.addresses();
        let dialer = self.client.credentials.dialer();
        dialer.connect_hosting(&addresses, &self.space).await
    }

    /// Uses a connection until it fails, and returns why it did.
    async fn serve(&self, link: &Link, last_connection: &mut Option<ConnectionId>) -> Error {
        let firewall = self.client.credentials.identity().firewall;
        tracing::info!("connected to the SMC as {firewall}");
        *self.client.disconnected.lock() = None;

        let smc = link.handle();
        let snapshots = self.snapshots.clone();
        tokio::select! {
            error = link.closed() => error,
            error = send::facts_and_reports(&smc, &firewall, &self.outbox, snapshots, last_connection) => error,
            error = send::events(&smc, &self.outbox.spool) => error,
            error = self.watch_nodes(&smc) => error,
        }
    }

    /// Follows the SMC's list of its nodes, so that a standby can be reached once it takes over.
    async fn watch_nodes(&self, smc: &Handle) -> Error {
        let learn = |nodes: Vec<String>| async move {
            let known = self.client.route.borrow().nodes.clone();

            // A lone node adds nothing: we have just reached it, perhaps by an address that it
            // does not know.
            if known != nodes && known.len() + nodes.len() > 1 {
                self.client.route.send_modify(|route| route.nodes = nodes);
                self.client.resolve_addresses(&self.settings).await.ok();
            }
        };

        let error = watch_addresses(smc, learn).await;
        if error.kind() != ErrorKind::Unreachable {
            tracing::debug!("cannot follow the SMC's addresses: {error}");
            std::future::pending::<()>().await;
        }

        error
    }
}
