//! Renews the server's certificate and the token key, before either gets old.

use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use space::net::Listener;
use space::{Handle, Result, Space};

use super::keys::Keys;
use crate::model::store;
use crate::settings::Settings;

/// Timers do not follow the wall clock when it is set, and certificates do.
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(60);

/// Runs for as long as the server does. What fails is tried again.
pub(crate) async fn renew_keys(space: &Space, listener: &Listener, settings: &Settings) {
    let lifetime = settings.certificates.server_lifetime.0;
    let login = &settings.login;
    let pause = (lifetime.min(login.key_lifetime.0) / 10).min(MAX_CHECK_INTERVAL);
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
                rotate_token_key(&space.system(), Some(login.token_lifetime.0)).await?;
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

pub(crate) async fn rotate_token_key(system: &Handle, grace: Option<Duration>) -> Result<()> {
    store::atomically(system, |records| async move {
        let mut keys: Keys = super::take_existing(&records, Keys::KEY, "key").await?;
        keys.tokens.rotate(grace, Timestamp::now())?;
        store::add(&records, &keys).await
    })
    .await
}
