//! What rules on trial must pass.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use space::net::Dialer;
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::settings::HealthCheck;
use crate::subprocess;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// Connection tracking would hide a lock-out on the connection that we have, so this makes a new one.
pub(crate) async fn prove(
    dialer: &Dialer,
    smc: &[SocketAddr],
    checks: &[HealthCheck],
) -> anyhow::Result<()> {
    let link = dialer
        .connect(smc, None)
        .await
        .context("under the new rules it cannot open a connection to the SMC")?;
    tokio::spawn(async move { link.close().await });

    for check in checks {
        let time = check.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0);
        if let Some(address) = check.tcp {
            let connect = async {
                anyhow::Ok(
                    tokio::time::timeout(time, TcpStream::connect(address))
                        .await
                        .ok()
                        .context("no answer")??,
                )
            };

            connect
                .await
                .with_context(|| format!("the health check of {address} failed"))?;
        }

        if let Some([program, arguments @ ..]) = check.command.as_deref() {
            subprocess::run(Command::new(program).args(arguments), "", time)
                .await
                .with_context(|| format!("the health check `{program}` failed"))?;
        }
    }

    Ok(())
}
