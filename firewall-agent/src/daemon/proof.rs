//! Proves that the host can still reach the SMC, and runs its health checks.
//!
//! A proof opens a new connection. On the one that is open, connection tracking would hide a
//! lock-out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use protocol::agent::Proof;
use protocol::event::shortened;
use protocol::rollout::Version;
use tokio::net::TcpStream;
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::settings::HealthCheck;
use crate::smc_client::SmcClient;
use crate::subprocess;

/// For a health check that sets no timeout of its own.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// The proofs that are under way, at most one of each sort. The main loop collects their results.
#[derive(Default)]
pub(super) struct Proofs {
    /// For this host's own rules on trial.
    pub(super) trial: JoinSet<(Version, Result<(), String>)>,
    /// For rules on trial on a gateway between this host and the SMC.
    pub(super) witness: JoinSet<Proof>,
    /// The serial number of the last request for such a proof.
    witness_serial: u64,
    pub(super) last_witnessed: Option<Proof>,
}

impl Proofs {
    pub(super) fn start_trial(
        &mut self,
        version: Version,
        client: &Arc<SmcClient>,
        nodes: Vec<SocketAddr>,
        checks: Vec<HealthCheck>,
    ) {
        let client = client.clone();

        // This cancels an earlier trial's proof, which says nothing about this one.
        self.trial = JoinSet::new();
        self.trial.spawn(async move {
            let outcome = prove(&client, &nodes, &checks).await;
            (
                version,
                outcome.map_err(|error| shortened(&format!("{error:#}"))),
            )
        });
    }

    /// Does nothing if the request is a repeat.
    pub(super) fn start_witness(
        &mut self,
        serial: u64,
        client: &Arc<SmcClient>,
        nodes: Vec<SocketAddr>,
    ) {
        if serial == self.witness_serial {
            return;
        }

        let client = client.clone();
        self.witness_serial = serial;
        self.witness = JoinSet::new();
        self.witness.spawn(async move {
            let reached = prove(&client, &nodes, &[]).await.is_ok();
            Proof { serial, reached }
        });
    }
}

async fn prove(
    client: &SmcClient,
    nodes: &[SocketAddr],
    checks: &[HealthCheck],
) -> anyhow::Result<()> {
    let dialer = client.credentials.dialer();
    let link = dialer
        .connect(nodes, None)
        .await
        .context("under the new rules it cannot open a connection to the SMC")?;
    tokio::spawn(async move { link.close().await });

    for check in checks {
        let timeout = check.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0);

        if let Some(address) = check.tcp {
            connect_within(timeout, address)
                .await
                .with_context(|| format!("the health check of {address} failed"))?;
        }

        if let Some([program, arguments @ ..]) = check.command.as_deref() {
            subprocess::run(Command::new(program).args(arguments), "", timeout)
                .await
                .with_context(|| format!("the health check `{program}` failed"))?;
        }
    }

    Ok(())
}

async fn connect_within(timeout: Duration, address: SocketAddr) -> anyhow::Result<TcpStream> {
    match tokio::time::timeout(timeout, TcpStream::connect(address)).await {
        Ok(connected) => Ok(connected?),
        Err(_) => bail!("no answer"),
    }
}
