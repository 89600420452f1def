//! Who is who: the keys, people and machines, and the aspect that authenticates them.

mod auth_endpoint;
mod authentication;
mod enrolment;
mod id_registry;
mod job_tokens;
mod keyring;
mod keys;
mod oidc;
mod renewal;
mod users;
mod workers;

use std::time::Duration;

use space::{Error, ErrorKind, Handle, Query, Result};

pub(crate) use self::auth_endpoint::AuthEndpoint;
pub(crate) use self::authentication::Authentication;
pub(crate) use self::enrolment::StoredJoinToken;
pub(crate) use self::id_registry::{claim_id, release_id};
pub(crate) use self::job_tokens::{JobToken, add_job_token, revoke_job_token};
pub(crate) use self::keys::Keys;
pub(crate) use self::renewal::{renew_keys, rotate_token_key};
pub(crate) use self::users::{User, hash_password, still_has_rights};
pub(crate) use self::workers::{Worker, WorkerAuthentication};
use crate::model::store::{self, Record};

/// How long a change to a user or to the keys waits for another.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// Takes a record that must exist, after any other transaction that has it.
async fn take_existing<R: Record>(records: &Handle, key: &str, what: &str) -> Result<R> {
    let unknown = || {
        Error::new(
            ErrorKind::NotFound,
            format!("there is no {what} `{}`", text::printable(key)),
        )
    };
    store::get::<R>(records, key).await?.ok_or_else(unknown)?;

    let taken = records
        .take(R::CONTAINER, &Query::key(key).count(1), LOCK_TIMEOUT)
        .await?;
    store::decode(&taken)?.pop().ok_or_else(unknown)
}

fn unauthenticated(message: &str) -> Error {
    Error::new(ErrorKind::Unauthenticated, message)
}
