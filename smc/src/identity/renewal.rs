//! Renews the server's certificate and the token key, before either gets old.

use std::path::Path;
use std::time::{Duration, SystemTime};

use console::Output;
use jiff::Timestamp;
use serde_json::json;
use space::net::Listener;
use space::{Handle, Result, Space};

use super::Keys;
use crate::home::administer;
use crate::settings::Settings;
use crate::store;

/// Timers do not follow the wall clock when it is set, and certificates do.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub(crate) enum KeysCommand {
    /// Sign logins with a new key; those who are logged in stay so
    Rotate {
        /// Distrust the earlier keys at once, which logs everyone out
        #[arg(long)]
        log_out: bool,
    },
}

impl KeysCommand {
    pub(crate) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        let Self::Rotate { log_out } = self;
        let grace = (!log_out).then_some(Settings::read(directory)?.login.token_lifetime.0);
        administer(directory, async |system| Ok(rotate(system, grace).await?)).await?;

        output.report(
            &json!({"rotated": true, "logged_out": log_out}),
            || match log_out {
                true => "Logins are signed with a new key, and everyone must log in again.",
                false => "Logins are signed with a new key. Earlier logins last until they expire.",
            },
        )
    }
}

/// Runs for as long as the server does. What fails is tried again.
pub(crate) async fn keep_fresh(space: &Space, listener: &Listener, settings: &Settings) {
    let lifetime = settings.certificates.server_lifetime.0;
    let login = &settings.login;
    let pause = (lifetime.min(login.key_lifetime.0) / 10).min(LONGEST_PAUSE);
    let mut certified_at = SystemTime::now();

    loop {
        let round = async {
            let keys = Keys::load(space)?;
            if !certified_at.elapsed().is_ok_and(|age| age < lifetime / 3) {
                listener.renew(&keys.ca_pem, keys.server_certificate(lifetime)?)?;
                certified_at = SystemTime::now();
                tracing::info!("renewed the server's certificate");
            }

            if keys.tokens.is_due(login.key_lifetime.0, Timestamp::now()) {
                rotate(&space.system(), Some(login.token_lifetime.0)).await?;
                tracing::info!("rotated the key that signs logins");
            }

            Result::Ok(())
        };

        if let Err(error) = round.await {
            tracing::warn!(%error, "cannot renew the server's keys");
        }

        tokio::time::sleep(pause).await;
    }
}

async fn rotate(system: &Handle, grace: Option<Duration>) -> Result<()> {
    store::atomically(system, |records| async move {
        let mut keys: Keys = super::hold(&records, Keys::KEY, "key").await?;
        keys.tokens.rotate(grace, Timestamp::now())?;
        store::add(&records, &keys).await
    })
    .await
}
