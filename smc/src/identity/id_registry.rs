//! The one namespace of ids that people and machines share.

use protocol::SMC;
use protocol::container::IDS;
use space::{Entry, Error, ErrorKind, Handle, Query, Result, Timeout};

use crate::settings::check_name;

/// People and machines share one namespace of ids, in which case makes no difference.
pub(crate) async fn claim_id(records: &Handle, what: &str, id: &str) -> Result<()> {
    check_name(what, id)?;
    let key = id.to_lowercase();
    let taken = || Error::new(ErrorKind::Conflict, format!("the id `{id}` is taken"));
    if [SMC, "system"].contains(&key.as_str()) {
        return Err(taken());
    }

    let claimed = records
        .write(
            IDS,
            [Entry::new("id", id.into()).with_key(key)],
            Timeout::ZERO,
        )
        .await;

    claimed.map_err(|error| {
        if error.kind() == ErrorKind::Conflict {
            taken()
        } else {
            error
        }
    })
}

pub(crate) async fn release_id(records: &Handle, id: &str) -> Result<()> {
    records
        .take(
            IDS,
            &Query::key(&id.to_lowercase()).optional(),
            Timeout::ZERO,
        )
        .await
        .map(drop)
}
