//! Tokens for jobs that run unattended. Each acts as its user, until it expires or is revoked.

use std::fmt::{self, Display};
use std::time::{Duration, UNIX_EPOCH};

use jiff::Timestamp;
use protocol::container::USERS;
use protocol::gate::JOB_TOKEN_PREFIX;
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{Error, ErrorKind, Handle, Identity, Result, Space};

use super::keys::sha256_hex;
use super::locking::take_existing;
use super::users::User;
use crate::model::errors::unauthenticated;
use crate::model::ids::{JobTokenName, UserId};
use crate::model::store::{self, Record, record};
use crate::settings::check_name;

/// What is stored of a job token.
#[derive(Serialize, Deserialize)]
pub(crate) struct JobToken {
    pub(crate) user: UserId,
    pub(crate) name: JobTokenName,
    secret_hash: String,
    pub(crate) created: Timestamp,
    pub(crate) expires: Timestamp,
}
record!(
    JobToken: USERS, "token",
    key JobTokenKey = |this| JobTokenKey::new(&this.user, &this.name), label this.user
);

/// Identifies a job token, as `USER/NAME`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct JobTokenKey(String);

impl JobTokenKey {
    pub(crate) fn new(user: &UserId, name: &JobTokenName) -> Self {
        Self(format!("{user}/{name}"))
    }
}

impl Display for JobTokenKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl JobToken {
    /// Makes a token, and returns its text and its expiry. Of its secret, only the hash is stored.
    pub(crate) async fn issue(
        system: &Handle,
        user: UserId,
        name: JobTokenName,
        lifetime: Duration,
    ) -> Result<(String, Timestamp)> {
        check_name("a token", name.as_str())?;
        let secret = new_id()?;
        let created = Timestamp::now();
        let expires = match created.checked_add(lifetime) {
            Ok(expires) if expires > created => expires,
            _ => {
                return Err(Error::invalid(
                    "a token cannot last that long or that short",
                ));
            }
        };

        let stored = Self {
            user,
            name,
            secret_hash: sha256_hex(secret.as_bytes()),
            created,
            expires,
        };
        let key = stored.key();

        match store::atomically(system, |records| stored.add(records)).await {
            Ok(()) => Ok((format!("{JOB_TOKEN_PREFIX}{key}.{secret}"), expires)),
            Err(error) if error.kind() == ErrorKind::Conflict => Err(Error::new(
                ErrorKind::Conflict,
                format!("there is a token {key}; revoke it first"),
            )),
            Err(error) => Err(error),
        }
    }

    pub(crate) async fn revoke(system: &Handle, key: &JobTokenKey) -> Result<()> {
        take_existing::<Self>(system, key, "token").await?;
        Ok(())
    }

    async fn add(self, records: Handle) -> Result<()> {
        // The user is taken and put back, so that the token cannot outlive one who is being
        // removed.
        let user: User = take_existing(&records, &self.user, "user").await?;
        if user.issuer.is_some() {
            return Err(Error::invalid(
                "a token would outlast what the identity provider allows; add a user with --no-password for it",
            ));
        }

        store::add(&records, &user).await?;
        store::add(&records, &self).await
    }
}

/// The identity that a job token stands for. `None` if it is some other kind of token.
pub(super) fn authenticate(space: &Space, token: &str) -> Option<Result<Identity>> {
    let (key, secret) = token.strip_prefix(JOB_TOKEN_PREFIX)?.rsplit_once('.')?;
    Some(identify(space, &JobTokenKey(key.to_owned()), secret))
}

fn identify(space: &Space, key: &JobTokenKey, secret: &str) -> Result<Identity> {
    let unknown = || unauthenticated("this token is revoked or not from this SMC");
    let stored = store::committed::<JobToken>(space, key)?
        .filter(|stored| stored.secret_hash == sha256_hex(secret.as_bytes()))
        .ok_or_else(unknown)?;
    if stored.expires <= Timestamp::now() {
        return Err(unauthenticated("this token has expired"));
    }

    let user = store::committed::<User>(space, &stored.user)?.ok_or_else(unknown)?;
    if user.disabled {
        return Err(unauthenticated("this token's user is disabled"));
    }

    let since_epoch = stored.expires.duration_since(Timestamp::UNIX_EPOCH);
    let mut identity = Identity::new(user.attributes());
    identity.expires = UNIX_EPOCH.checked_add(since_epoch.unsigned_abs());

    Ok(identity)
}
