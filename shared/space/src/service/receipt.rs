//! The responses that were given, by which a retry is answered without running again.

use std::time::Duration;

use serde_json::Value;

use super::RECEIPTS;
use crate::{Entry, Error, Handle, Query, Result, Timeout};

const LIFETIME: Duration = Duration::from_secs(3600);

/// Writes the receipt for a response. It holds the value as text, which takes a tenth of the memory
/// of its tree.
pub(super) async fn store(space: &Handle, response: &Entry) -> Result<()> {
    if response.volatile {
        return Ok(());
    }
    let receipt = response.with_value(Value::String(response.value.to_string()));
    space
        .write(RECEIPTS, [receipt.expiring_in(LIFETIME)], Timeout::ZERO)
        .await
}

/// The response that this request has had before, if it has.
pub(super) async fn find(space: &Handle, request: &Entry) -> Result<Option<Entry>> {
    let key = Query::key(request.key.as_deref().unwrap_or_default()).optional();
    let Some(receipt) = space.peek(RECEIPTS, &key, Timeout::ZERO).await?.pop() else {
        return Ok(None);
    };

    let value = receipt
        .value
        .as_str()
        .unwrap_or_default()
        .parse()
        .map_err(Error::invalid)?;

    Ok(Some(receipt.with_value(value)))
}
