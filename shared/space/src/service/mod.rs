//! Services: requests go into `requestC`, instances take them, and answers appear in `responseC`.
//!
//! The space that holds these containers runs the [`broker()`]. Instances, local or remote, run
//! [`serve`]. Clients use [`Handle::call`](crate::Handle::call), or submit now and fetch later.

mod broker;
mod client;
mod fair_share;
mod instance;
mod receipt;

use std::time::Duration;

use serde_json::{Map, Value};

pub use self::broker::{broker, containers};
pub use self::client::Request;
pub use self::instance::{Call, serve};
pub use crate::random::new_id;
use crate::{Attributes, Entry, Error, Result};

/// The container to which clients write requests.
pub const REQUESTS: &str = "requestC";
/// The container from which clients take responses.
pub const RESPONSES: &str = "responseC";
/// Copies of the responses, by which a retry is answered.
const RECEIPTS: &str = "receiptC";
/// The request types that some service has said it handles.
const SERVICES: &str = "serviceC";

/// The field of a request that holds its writer's attributes, so that `DA.role` is a path in it.
const CALLER_FIELD: &str = "DA";
/// The field that holds a request's body, where that is no object.
const BODY_FIELD: &str = "@body";

/// How long things wait in the service containers.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Lifetimes {
    /// A response that nobody fetches expires after this. The default is 10 minutes.
    pub response: Duration,
    /// A request that no instance takes is answered with an error after this. The default is 60
    /// seconds.
    pub request: Duration,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self {
            response: Duration::from_secs(600),
            request: Duration::from_secs(60),
        }
    }
}

/// The key of a request and of its response. An id holds no `/`, so no two pairs share a key.
fn key_of(user: &Attributes, id: &str) -> String {
    format!("{}/{id}", user.user_id().unwrap_or_default())
}

fn id_of(request: &Entry) -> &str {
    request
        .key
        .as_deref()
        .and_then(|key| key.rsplit('/').next())
        .unwrap_or_default()
}

/// The response to a request. Its value is `{"id": ..., "ok": ...}` or `{"id": ..., "error": ...}`.
fn response_to(request: &Entry, outcome: Result<Value>) -> Result<Entry> {
    let (name, value) = match outcome {
        Ok(value) => ("ok", value),
        Err(error) => (
            "error",
            serde_json::to_value(error).map_err(Error::invalid)?,
        ),
    };

    let fields = [
        ("id".to_owned(), id_of(request).into()),
        (name.to_owned(), value),
    ];

    let mut response = Entry::new("response", Map::from_iter(fields).into());
    response.key.clone_from(&request.key);
    response.labels.extend(request.labels.first().cloned());
    response.volatile = request.volatile;

    response.check_limits()?;
    Ok(response)
}
