//! `smc worker`: the configuration service, which does the heavy analysis, on another machine.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use protocol::SMC;
use protocol::gate::{Enrolment, JoinToken, Question, watch_addresses};
use rcgen::{CertificateParams, KeyPair};
use serde::{Deserialize, Serialize};
use space::net::{Certified, Dialer, Link, resolve_all};
use space::{Attributes, Error, ErrorKind, Result};

use crate::configuration;
use crate::model::errors::may_not;
use crate::model::ids::WorkerId;

const FILE: &str = "worker.json";
const FORMAT: u32 = 1;
const RECONNECT_DELAY: Duration = Duration::from_millis(500);

/// All that a worker keeps, in `worker.json`.
#[derive(Serialize, Deserialize)]
struct WorkerState {
    format: u32,
    #[serde(flatten)]
    token: JoinToken,
    key_pem: String,
}

/// Joins an SMC, and keeps the token and a new key in the folder. Returns the worker's name.
pub(crate) async fn enrol(directory: &Path, token: JoinToken) -> anyhow::Result<WorkerId> {
    // The token is not spent unless its outcome can be kept.
    tempfile::tempfile_in(directory)
        .with_context(|| format!("cannot write to {}", directory.display()))?;

    let state = WorkerState {
        format: FORMAT,
        token,
        key_pem: KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?.serialize_pem(),
    };
    let enrolment = state.certificate().await?;
    state.write(directory)?;

    Ok(WorkerId::new(enrolment.firewall))
}

/// Serves whichever node is active, until it is told to stop or the SMC refuses it.
pub(crate) async fn run(directory: &Path) -> anyhow::Result<()> {
    let stop = console::stop_signal()?;
    let mut state = WorkerState::read(directory)?;
    let mut link = None;

    let outcome = tokio::select! {
        () = stop => Ok(()),
        refusal = serve_until_refused(&mut state, directory, &mut link) => Err(refusal.into()),
    };

    // Closing hands the requests that it holds back at once, for another instance.
    if let Some(link) = link {
        link.close().await;
    }

    outcome
}

/// Connects and serves, again and again. The last connection is left in `link`, to be closed.
async fn serve_until_refused(
    state: &mut WorkerState,
    directory: &Path,
    link: &mut Option<Link>,
) -> Error {
    let mut last_logged = String::new();
    loop {
        let error = match state.connect().await {
            Ok(connected) => {
                last_logged.clear();
                serve(link.insert(connected), state, directory).await
            }
            Err(error) if error.kind() == ErrorKind::Unauthenticated => return error,
            Err(error) => error,
        };
        if error.kind() == ErrorKind::Denied {
            return error;
        }

        let message = error.to_string();
        if message != last_logged {
            tracing::warn!("no connection to the SMC: {error}");
            last_logged = message;
        }

        tokio::time::sleep(RECONNECT_DELAY).await;
    }
}

/// Runs the configuration service over one connection, and returns what ended it.
async fn serve(link: &Link, state: &mut WorkerState, directory: &Path) -> Error {
    // `[trustedNode: true]` alone would also match what the worker does for an admin. So its own
    // access is on behalf of the SMC, and rules can tell the two apart.
    let name = link.attributes().user_id().unwrap_or_default();
    let as_smc = Attributes::new().with("userId", name).with("role", SMC);
    let own = link.handle().on_behalf_of(&as_smc);

    let instance = match configuration::serve(&own).await {
        Ok(instance) => instance,
        Err(error) => return may_not("run a worker; load the default worker rules")(error),
    };
    tracing::info!("working as {name}");

    let remember = |addresses| {
        state.remember_addresses(addresses, directory);
        std::future::ready(())
    };

    tokio::select! {
        error = instance => error,
        error = link.closed() => error,
        error = watch_addresses(&own, remember) => error,
    }
}

impl WorkerState {
    fn read(directory: &Path) -> anyhow::Result<Self> {
        let path = directory.join(FILE);
        let source = match text::read(&path) {
            Err(error) if error.is_not_found() => {
                bail!(
                    "{} is not a worker's; run `smc worker enroll`",
                    directory.display()
                )
            }
            source => source?,
        };

        Self::parse(&source).with_context(|| format!("cannot read {}", path.display()))
    }

    fn parse(source: &str) -> anyhow::Result<Self> {
        let value: serde_json::Value = serde_json::from_str(source)?;
        if let Some(format) = value["format"].as_u64()
            && format > FORMAT.into()
        {
            bail!("it has a later format than this release reads; use a newer release");
        }

        Ok(serde_json::from_value(value)?)
    }

    fn write(&self, directory: &Path) -> anyhow::Result<()> {
        let json = serde_json::to_vec(self)?;
        Ok(text::write_private(&directory.join(FILE), &json)?)
    }

    /// Keeps the SMC's current addresses, for the next start too.
    fn remember_addresses(&mut self, addresses: Vec<String>, directory: &Path) {
        if self.token.addresses == addresses {
            return;
        }

        self.token.addresses = addresses;
        if let Err(error) = self.write(directory) {
            tracing::warn!("{error:#}");
        }
    }

    /// Asks the SMC for a certificate, with the join token.
    async fn certificate(&self) -> Result<Enrolment> {
        let request = || {
            CertificateParams::default()
                .serialize_request(&KeyPair::from_pem(&self.key_pem)?)?
                .pem()
        };

        let question = Question::Work {
            secret: self.token.secret.clone(),
            request_pem: request().map_err(Error::invalid)?,
        };

        let addresses = resolve_all(&self.token.addresses).await?;
        Dialer::new(&self.token.ca_pem, None)?
            .ask_gate(&addresses, &question)
            .await
    }

    async fn connect(&self) -> Result<Link> {
        let enrolment = self.certificate().await?;
        let own = Certified::from_pem(&enrolment.certificate_pem, &self.key_pem)?;

        let addresses = resolve_all(&self.token.addresses).await?;
        Dialer::new(&self.token.ca_pem, Some(own))?
            .connect(&addresses, None)
            .await
    }
}
