//! Services: requests go into `requestC`, instances take them, and answers appear in `responseC`.
//!
//! The space that holds these containers runs the [`broker`]. Instances, local or remote, run
//! [`serve`]. Clients use [`Handle::call`](crate::Handle::call), or submit now and fetch later.

mod broker;
mod client;
mod instance;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::broker::{broker, containers};
pub use self::client::{Request, new_id};
pub use self::instance::{Call, serve};
use crate::{Attributes, Entry, Error, Result};

pub const REQUESTS: &str = "requestC";
pub const RESPONSES: &str = "responseC";
/// The answers to requests that ran, by which a retry is answered without running again.
const RECEIPTS: &str = "receiptC";
/// The request types that some service has said it handles.
const SERVICES: &str = "serviceC";

/// The field of a request that holds its writer's attributes, so that `DA.role` is a path in it.
const CALLER_FIELD: &str = "DA";
const RECEIPT_LIFETIME: Duration = Duration::from_secs(3600);

/// How long things wait in the service containers.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Lifetimes {
    /// A response that nobody fetches expires after this.
    pub response: Duration,
    /// A request that no instance takes is answered with an error after this.
    pub request: Duration,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self { response: Duration::from_secs(600), request: Duration::from_secs(60) }
    }
}

#[derive(Serialize, Deserialize)]
struct Response {
    id: String,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Ok(Value),
    Error(Error),
}

/// A request id holds no `/`, so no two pairs share a key.
fn key_of(user: &Attributes, id: &str) -> String {
    format!("{}/{id}", user.user_id().unwrap_or_default())
}

fn id_of(request: &Entry) -> &str {
    request.key.as_deref().and_then(|key| key.rsplit('/').next()).unwrap_or_default()
}

fn response_to(request: &Entry, outcome: Result<Value>) -> Result<Entry> {
    let outcome = outcome.map_or_else(Outcome::Error, Outcome::Ok);
    let mut response =
        Entry::encode("response", &Response { id: id_of(request).to_owned(), outcome })?;
    response.key.clone_from(&request.key);
    response.labels.clone_from(&request.labels);
    response.volatile = request.volatile;
    Ok(response)
}
