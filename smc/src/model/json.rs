//! Turns an answer into the JSON that goes back to the caller.

use serde::Serialize;
use serde_json::Value;
use space::{Error, Result};

pub(crate) fn to_json(answer: impl Serialize) -> Result<Value> {
    serde_json::to_value(answer).map_err(Error::invalid)
}
