//! The host's identity in use, and the renewal of its certificate. A renewal disturbs neither the
//! open connection nor a deployment on it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::gate::{CLOCK_GRACE, Enrolment, Question};
use space::net::Dialer;
use tokio::sync::watch;

use crate::storage::identity::Identity;
use crate::storage::state::SmcRoute;

/// The longest wait between looks at the expiry. Timers do not follow the wall clock when it is
/// set, or when the host sleeps.
const MAX_PAUSE: Duration = Duration::from_secs(600);

/// The identity in use, and a dialer that presents it.
pub(crate) struct Credentials {
    directory: PathBuf,
    current: Mutex<(Identity, Dialer)>,
}

impl Credentials {
    pub(crate) fn new(directory: &Path, identity: Identity) -> anyhow::Result<Self> {
        let dialer = identity.dialer()?;
        Ok(Self {
            directory: directory.to_owned(),
            current: Mutex::new((identity, dialer)),
        })
    }

    pub(crate) fn identity(&self) -> Identity {
        self.current.lock().0.clone()
    }

    pub(crate) fn dialer(&self) -> Dialer {
        self.current.lock().1.clone()
    }

    /// Whether the host has been enrolled again since the agent started.
    pub(crate) fn is_replaced(&self) -> bool {
        Identity::read(&self.directory)
            .is_ok_and(|stored| stored.key_pem != self.identity().key_pem)
    }

    /// Renews the certificate after each third of its lifetime, for ever. That leaves two thirds
    /// for a host that is switched off.
    pub(crate) async fn renew_periodically(&self, route: watch::Receiver<SmcRoute>) {
        let mut last_failure = String::new();
        loop {
            let (from, until) = self.identity().validity().unwrap_or_default();
            let lifetime = until
                .duration_since(from)
                .unsigned_abs()
                .saturating_sub(CLOCK_GRACE);

            let left = Duration::try_from(until.duration_since(Timestamp::now()));
            let is_due = left.is_ok_and(|left| left < lifetime / 3 * 2);
            let smc = route.borrow().smc.clone();
            if is_due && !smc.is_empty() {
                match self.renew(&smc).await.map_err(|error| format!("{error:#}")) {
                    Ok(()) => last_failure.clear(),
                    Err(failure) if failure == last_failure => {}
                    Err(failure) => {
                        tracing::warn!(
                            "cannot renew the certificate, which expires at {until}: {failure}"
                        );
                        last_failure = failure;
                    }
                }
            }

            let pause = (lifetime / 20).clamp(Duration::from_millis(200), MAX_PAUSE);
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }

    async fn renew(&self, smc: &[SocketAddr]) -> anyhow::Result<()> {
        let (before, dialer) = self.current.lock().clone();
        let Enrolment {
            certificate_pem, ..
        } = dialer.ask_gate(smc, &Question::Renew).await?;

        let renewed = Identity {
            certificate_pem,
            ..before
        };

        let (_, until) = renewed.validity()?;
        let dialer = renewed.dialer()?;
        anyhow::ensure!(!self.is_replaced(), "the host has been enrolled again");

        renewed.write(&self.directory)?;
        *self.current.lock() = (renewed, dialer);
        tracing::info!("renewed the certificate, until {until}");

        Ok(())
    }
}
