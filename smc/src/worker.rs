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

const FILE: &str = "worker.json";
const FORMAT: u32 = 1;
const RECONNECT_DELAY: Duration = Duration::from_millis(500);

/// All that a worker keeps.
#[derive(Serialize, Deserialize)]
struct WorkerState {
    format: u32,
    #[serde(flatten)]
    token: JoinToken,
    key_pem: String,
}

pub(crate) async fn enrol(directory: &Path, token: JoinToken) -> anyhow::Result<String> {
    // The token is not spent unless its outcome can be kept.
    tempfile::tempfile_in(directory)
        .with_context(|| format!("cannot write to {}", directory.display()))?;

    let state = WorkerState {
        format: FORMAT,
        token,
        key_pem: KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?.serialize_pem(),
    };

    let name = state.certificate().await?.firewall;
    state.write(directory).map(|()| name)
}

/// Serves whichever node is active, until it is told to stop or the SMC refuses it.
pub(crate) async fn run(directory: &Path) -> anyhow::Result<()> {
    let stop = console::stop_signal()?;
    let mut state = WorkerState::read(directory)?;
    let mut link = None;

    let work = async {
        let mut last_error = String::new();
        loop {
            let error = match state.connect().await {
                Ok(connected) => {
                    last_error.clear();
                    serve(link.insert(connected), &mut state, directory).await
                }
                Err(error) if error.kind() == ErrorKind::Unauthenticated => return error,
                Err(error) => error,
            };

            if error.kind() == ErrorKind::Denied {
                return error;
            }

            if std::mem::replace(&mut last_error, error.to_string()) != last_error {
                tracing::warn!("no connection to the SMC: {error}");
            }

            tokio::time::sleep(RECONNECT_DELAY).await;
        }
    };

    let outcome = tokio::select! {
        () = stop => Ok(()),
        error = work => Err(error.into()),
    };

    // The requests that it holds go back at once, for another instance.
    if let Some(link) = link {
        link.close().await;
    }

    outcome
}

async fn serve(link: &Link, state: &mut WorkerState, directory: &Path) -> Error {
    // `[trustedNode: true]` alone would match what it does for any admin too. So its own access
    // is on behalf of the SMC, and rules can tell the two apart.
    let name = link.attributes().user_id().unwrap_or_default();
    let own = link
        .handle()
        .on_behalf_of(&Attributes::new().with("userId", name).with("role", SMC));

    let instance = match configuration::serve(&own).await {
        Ok(instance) => instance,
        Err(error) => return may_not("run a worker; load the default worker rules")(error),
    };

    tracing::info!("working as {name}");

    let remember = |addresses| {
        if state.token.addresses != addresses {
            state.token.addresses = addresses;
            state
                .write(directory)
                .unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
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

        let parse = || {
            let value: serde_json::Value = serde_json::from_str(&source)?;
            if value["format"]
                .as_u64()
                .is_some_and(|format| format > FORMAT.into())
            {
                bail!("it has a later format than this release reads; use a newer release");
            }

            Ok(serde_json::from_value(value)?)
        };

        parse().with_context(|| format!("cannot read {}", path.display()))
    }

    fn write(&self, directory: &Path) -> anyhow::Result<()> {
        Ok(text::write_private(
            &directory.join(FILE),
            &serde_json::to_vec(self)?,
        )?)
    }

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
        let own = Certified::from_pem(&self.certificate().await?.certificate_pem, &self.key_pem)?;
        let addresses = resolve_all(&self.token.addresses).await?;
        Dialer::new(&self.token.ca_pem, Some(own))?
            .connect(&addresses, None)
            .await
    }
}
