//! Tokens for jobs that run unattended. Each acts as its user, until it expires or is revoked.

use std::time::{Duration, UNIX_EPOCH};

use jiff::Timestamp;
use protocol::container::USERS;
use protocol::gate::JOB_TOKEN_PREFIX;
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{Error, ErrorKind, Handle, Identity, Result, Space};

use super::keys::sha256_hex;
use super::users::User;
use super::{take_existing, unauthenticated};
use crate::model::store::{self, key_in, record};
use crate::settings::check_name;

#[derive(Serialize, Deserialize)]
pub(crate) struct JobToken {
    pub(crate) user: String,
    pub(crate) name: String,
    secret_hash: String,
    pub(crate) created: Timestamp,
    pub(crate) expires: Timestamp,
}
record!(JobToken: USERS, "token", |this| key_in(&this.user, &this.name), label this.user);

/// Whose `token` is. None if it is some other kind of token.
pub(super) fn authenticate(space: &Space, token: &str) -> Option<Result<Identity>> {
    let (key, secret) = token.strip_prefix(JOB_TOKEN_PREFIX)?.rsplit_once('.')?;
    let identify = || {
        let refusal = || unauthenticated("this token is revoked or not from this SMC");
        let stored = store::committed::<JobToken>(space, key)?
            .filter(|stored| stored.secret_hash == sha256_hex(secret.as_bytes()))
            .ok_or_else(refusal)?;

        if stored.expires <= Timestamp::now() {
            return Err(unauthenticated("this token has expired"));
        }

        let user = store::committed::<User>(space, &stored.user)?.ok_or_else(refusal)?;
        if user.disabled {
            return Err(unauthenticated("this token's user is disabled"));
        }

        let mut identity = Identity::new(user.attributes());
        identity.expires = UNIX_EPOCH.checked_add(
            stored
                .expires
                .duration_since(Timestamp::UNIX_EPOCH)
                .unsigned_abs(),
        );

        Ok(identity)
    };

    Some(identify())
}

pub(crate) async fn add_job_token(
    system: &Handle,
    user: String,
    name: String,
    lifetime: Duration,
) -> Result<(String, Timestamp)> {
    check_name("a token", &name)?;
    let secret = new_id()?;
    let created = Timestamp::now();
    let expires = created
        .checked_add(lifetime)
        .ok()
        .filter(|&expires| expires > created);

    let expires =
        expires.ok_or_else(|| Error::invalid("a token cannot last that long or that short"))?;
    let key = key_in(&user, &name);

    let stored = JobToken {
        user,
        name,
        secret_hash: sha256_hex(secret.as_bytes()),
        created,
        expires,
    };

    let added = store::atomically(system, |records| async move {
        // Held, so that the token cannot outlive a user who is being removed.
        let user: User = take_existing(&records, &stored.user, "user").await?;
        if user.issuer.is_some() {
            return Err(Error::invalid(
                "a token would outlast what the identity provider allows; add a user with --no-password for it",
            ));
        }

        store::add(&records, &user).await?;
        store::add(&records, &stored).await
    });

    added.await.map_err(|error| match error.kind() {
        ErrorKind::Conflict => Error::new(
            error.kind(),
            format!("there is a token {key}; revoke it first"),
        ),
        _ => error,
    })?;

    Ok((format!("{JOB_TOKEN_PREFIX}{key}.{secret}"), expires))
}

/// Returns the token's key.
pub(crate) async fn revoke_job_token(system: &Handle, user: &str, name: &str) -> Result<String> {
    let key = key_in(user, name);
    take_existing::<JobToken>(system, &key, "token").await?;
    Ok(key)
}
