//! The one namespace of ids that people and machines share.

use protocol::SMC;
use protocol::container::IDS;
use space::{Entry, Error, ErrorKind, Handle, Result, Timeout};

use crate::model::ids::{PrincipalId, UserId};
use crate::model::store;
use crate::settings::check_name;

/// Reserves an id, or fails if anyone has it. Case makes no difference. `what` says what the id
/// names, as in "a user".
pub(crate) async fn claim_id(records: &Handle, what: &str, id: &impl PrincipalId) -> Result<()> {
    let id = id.to_string();
    check_name(what, &id)?;

    let key = id.to_lowercase();
    let taken = || Error::new(ErrorKind::Conflict, format!("the id `{id}` is taken"));
    if key == SMC || key == UserId::system().as_str() {
        return Err(taken());
    }

    let entry = Entry::new("id", id.as_str().into()).with_key(key);
    match records.write(IDS, [entry], Timeout::ZERO).await {
        Err(error) if error.kind() == ErrorKind::Conflict => Err(taken()),
        outcome => outcome,
    }
}

pub(crate) async fn release_id(records: &Handle, id: &impl PrincipalId) -> Result<()> {
    store::remove_entry(records, IDS, &id.to_string().to_lowercase()).await
}
