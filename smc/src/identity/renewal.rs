//! Renews the server's certificate and the token key, before either gets old.

use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use space::net::Listener;
use space::{Handle, Result, Space};

use super::keys::Keys;
use super::locking::take_existing;
use crate::model::store;
use crate::settings::Settings;

/// The longest time between checks. Timers do not follow the wall clock when it is set, and
/// certificates do.
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(60);

/// Renews each key when it is due, for as long as the server runs. What fails is tried again.
pub(crate) async fn renew_keys(space: &Space, listener: &Listener, settings: &Settings) {
    let certificate_lifetime = settings.certificates.server_lifetime.0;
    let key_lifetime = settings.login.key_lifetime.0;
    let interval = (certificate_lifetime.min(key_lifetime) / 10).min(MAX_CHECK_INTERVAL);

    let mut certified_at = SystemTime::now();
    loop {
        if let Err(error) = renew_if_due(space, listener, settings, &mut certified_at).await {
            tracing::warn!(%error, "cannot renew the server's keys");
        }
        tokio::time::sleep(interval).await;
    }
}

async fn renew_if_due(
    space: &Space,
    listener: &Listener,
    settings: &Settings,
    certified_at: &mut SystemTime,
) -> Result<()> {
    let keys = Keys::load(space)?;

    let lifetime = settings.certificates.server_lifetime.0;
    let is_fresh = certified_at.elapsed().is_ok_and(|age| age < lifetime / 3);
    if !is_fresh {
        listener.renew(&keys.ca_pem, keys.server_certificate(lifetime)?)?;
        *certified_at = SystemTime::now();
        tracing::info!("renewed the server's certificate");
    }

    let login = &settings.login;
    if keys.tokens.is_due(login.key_lifetime.0, Timestamp::now()) {
        rotate_token_key(&space.system(), Some(login.token_lifetime.0)).await?;
        tracing::info!("rotated the key that signs logins");
    }

    Ok(())
}

/// Replaces the key that signs logins. The old one is trusted for `grace`, or not at all.
pub(crate) async fn rotate_token_key(system: &Handle, grace: Option<Duration>) -> Result<()> {
    store::atomically(system, |records| async move {
        let mut keys: Keys = take_existing(&records, &Keys::KEY, "key").await?;
        keys.tokens.rotate(grace, Timestamp::now())?;
        store::add(&records, &keys).await
    })
    .await
}
