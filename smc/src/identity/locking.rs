//! Makes changes to one user, job token or key wait for each other.

use std::time::Duration;

use space::{Handle, Query, Result};

use crate::model::errors::not_found;
use crate::model::store::{self, Record};

/// How long a change waits for another.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// Takes a record that must exist, after any other transaction that has it. `what` names its kind
/// in the error.
pub(super) async fn take_existing<R: Record>(
    records: &Handle,
    key: &R::Key,
    what: &str,
) -> Result<R> {
    let key_text = key.to_string();
    let unknown = || {
        not_found(format!(
            "there is no {what} `{}`",
            text::printable(&key_text)
        ))
    };
    store::get::<R>(records, key).await?.ok_or_else(unknown)?;

    let query = Query::key(&key_text).count(1);
    let taken = records.take(R::CONTAINER, &query, LOCK_TIMEOUT).await?;
    store::decode(&taken)?.pop().ok_or_else(unknown)
}
