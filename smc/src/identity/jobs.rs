//! Tokens for jobs that run unattended. Each acts as its user, until it expires or is revoked.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use console::{Output, table};
use jiff::Timestamp;
use protocol::container::USERS;
use protocol::gate::JOB_TOKEN_PREFIX;
use serde::{Deserialize, Serialize};
use serde_json::json;
use space::service::new_id;
use space::{Error, ErrorKind, Handle, Identity, Query, Result, Space};

use super::keys::hash;
use super::users::User;
use super::{check_name, hold, unauthenticated};
use crate::home::administer;
use crate::store::{self, key_in, record};

#[derive(Serialize, Deserialize)]
struct JobToken {
    user: String,
    name: String,
    secret_hash: String,
    created: Timestamp,
    expires: Timestamp,
}
record!(JobToken: USERS, "token", |this| key_in(&this.user, &this.name), label this.user);

#[derive(clap::Subcommand)]
pub(crate) enum TokenCommand {
    /// Print a new token, which is shown only this once
    Add {
        /// What it is for
        name: String,
        /// Whom it acts as
        #[arg(long, value_name = "NAME")]
        user: String,
        /// How long it is valid
        #[arg(long, value_name = "TIME", default_value = "90d", value_parser = humantime::parse_duration)]
        expires: Duration,
    },
    /// List the tokens, without their secrets
    List,
    /// Revoke a token at once
    Revoke {
        name: String,
        #[arg(long, value_name = "NAME")]
        user: String,
    },
}

impl TokenCommand {
    pub(crate) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        administer(directory, async |system| match self {
            Self::Add {
                name,
                user,
                expires,
            } => {
                let (token, expires) = add(system, user, name, expires).await?;
                output.report(&json!({"token": token, "expires": expires}), || &token)
            }
            Self::List => list(system, output).await,
            Self::Revoke { name, user } => {
                let key = key_in(&user, &name);
                hold::<JobToken>(system, &key, "token").await?;
                output.report(&json!({"revoked": name, "user": user}), || {
                    format!("Revoked {key}.")
                })
            }
        })
        .await
    }
}

/// Whose `token` is. None if it is some other kind of token.
pub(super) fn authenticate(space: &Space, token: &str) -> Option<Result<Identity>> {
    let (key, secret) = token.strip_prefix(JOB_TOKEN_PREFIX)?.rsplit_once('.')?;
    let identify = || {
        let refusal = || unauthenticated("this token is revoked or not from this SMC");
        let stored = store::committed::<JobToken>(space, key)?
            .filter(|stored| stored.secret_hash == hash(secret.as_bytes()))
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

async fn add(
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
        secret_hash: hash(secret.as_bytes()),
        created,
        expires,
    };

    let added = store::atomically(system, |records| async move {
        // Held, so that the token cannot outlive a user who is being removed.
        let user: User = hold(&records, &stored.user, "user").await?;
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

async fn list(system: &Handle, output: Output) -> anyhow::Result<()> {
    let mut tokens: Vec<JobToken> = store::select(system, Query::all()).await?;
    tokens.sort_by_key(store::Record::key);

    let described = tokens.iter().map(
        |JobToken {
             user,
             name,
             created,
             expires,
             ..
         }| { json!({"user": user, "name": name, "created": created, "expires": expires}) },
    );

    let rows = tokens.iter().map(
        |JobToken {
             user,
             name,
             created,
             expires,
             ..
         }| {
            [
                user.clone(),
                name.clone(),
                format!("{created:.0}"),
                format!("{expires:.0}"),
            ]
        },
    );

    output.report(&described.collect::<Vec<_>>(), || {
        table(["USER", "NAME", "CREATED", "EXPIRES"], rows)
    })
}
