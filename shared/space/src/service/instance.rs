//! A service instance.
//!
//! It holds each request in one transaction and does the work in another. If the instance dies,
//! both roll back and the request is there for the next. The work commits together with a receipt,
//! so that a request which comes again, for whatever reason, is answered and not run.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::de::value::MapDeserializer;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::task::JoinSet;

use super::fair_share::{WorkSlots, next_request};
use super::{BODY_FIELD, CALLER_FIELD, REQUESTS, RESPONSES, SERVICES, receipt, response_to};
use crate::{Attributes, Entry, Error, ErrorKind, Handle, Result, Transaction};

/// How long a request may run.
const WORK_TIMEOUT: Duration = Duration::from_secs(600);
/// How long one transaction waits for a request before a fresh one replaces it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// What a handler works with. The changes made through both handles commit with its response,
/// and are undone if it fails.
#[non_exhaustive]
pub struct Call {
    /// The authenticated attributes of the request's writer.
    pub caller: Attributes,
    /// Indirect access, on the caller's behalf.
    pub space: Handle,
    /// The service's own access, for its own records.
    pub records: Handle,
}

/// Declares that requests of this type are handled, and returns the instance to run. It works on
/// up to `concurrency` requests at once, and ends only when its connection or its access does.
///
/// No user or organisation gets all of that: of 8, one user gets 5. A handler has 10 minutes.
pub async fn serve<Q, A, F, H>(
    space: &Handle,
    request_type: &str,
    concurrency: usize,
    handler: H,
) -> Result<impl Future<Output = Error> + Send + use<Q, A, F, H>>
where
    Q: DeserializeOwned + Send + 'static,
    A: Serialize,
    F: Future<Output = Result<A>> + Send + 'static,
    H: Fn(Call, Q) -> F + Send + Sync + 'static,
{
    space
        .put(
            SERVICES,
            [Entry::new("service", Value::Null).with_key(request_type)],
        )
        .await?;

    let handler = Arc::new(handler);
    let handler: Handler = Arc::new(move |call, request| {
        let handler = handler.clone();
        Box::pin(async move {
            let work = handler(call, body_of(&request)?);
            serde_json::to_value(work.await?).map_err(Error::invalid)
        })
    });

    Ok(run(
        space.clone(),
        request_type.to_owned(),
        WorkSlots::new(concurrency),
        handler,
    ))
}

type Work = std::pin::Pin<Box<dyn Future<Output = Result<Value>> + Send>>;
type Handler = Arc<dyn Fn(Call, Arc<Entry>) -> Work + Send + Sync>;

/// Deserialises a request's body, without the caller's attributes that the broker added.
fn body_of<Q: DeserializeOwned>(request: &Entry) -> Result<Q> {
    let fields = request.value.as_object().into_iter().flatten();
    let fields = fields.filter(|(name, _)| *name != CALLER_FIELD);
    let body = match request.value.get(BODY_FIELD) {
        Some(body) => Q::deserialize(body),
        // A struct is read in place. Enums and the like need the fields as a `Value` of their own.
        None => {
            let in_place = fields.clone().map(|(name, value)| (name.as_str(), value));
            Q::deserialize(MapDeserializer::<_, serde_json::Error>::new(in_place)).or_else(|_| {
                let copied = fields.map(|(name, value)| (name.clone(), value.clone()));
                serde_json::from_value(copied.collect())
            })
        }
    };

    body.map_err(|error| Error::invalid(format!("malformed {}: {error}", request.type_name)))
}

async fn run(space: Handle, request_type: String, mut slots: WorkSlots, handler: Handler) -> Error {
    loop {
        if slots.all_taken() {
            slots.freed().await;
        }

        let exclusions = slots.exclusions();
        let shares_change = async {
            while slots.exclusions() == exclusions {
                slots.freed().await;
            }
        };

        let claimed = tokio::select! {
            biased;
            claimed = claim(&space, &request_type, &exclusions) => claimed,
            () = shares_change => continue,
        };

        match claimed {
            Ok((claim, request)) => {
                let work = complete(space.clone(), claim, request.clone(), handler.clone());
                slots.start(&request, work);
            }
            Err(error) if error.kind() == ErrorKind::TooFew => {}
            Err(error) if has_lost_access(&error) => return error,
            Err(error) => {
                tracing::warn!(%error, "cannot take a request");
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}

fn has_lost_access(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Unreachable | ErrorKind::Unauthenticated
    )
}

/// Takes the next request, in a transaction that keeps it locked until it is answered.
async fn claim(
    space: &Handle,
    request_type: &str,
    exclusions: &[String],
) -> Result<(Transaction, Arc<Entry>)> {
    let next = next_request(request_type, exclusions)?;
    let claim = space.begin(IDLE_TIMEOUT + 2 * WORK_TIMEOUT).await?;
    let mut taken = space
        .within(&claim)
        .take(REQUESTS, &next, IDLE_TIMEOUT)
        .await?;

    let request = taken
        .pop()
        .ok_or_else(|| Error::new(ErrorKind::TooFew, "no request"))?;
    Ok((claim, request))
}

/// Answers a claimed request, or on failure leaves it for another try.
async fn complete(space: Handle, claim: Transaction, request: Arc<Entry>, handler: Handler) {
    // The response appears in the same instant as the request goes, so that a client who has
    // fetched it can submit the id again and be answered again.
    let respond = async {
        let response = answer(&space, &request, &handler).await?;
        space.within(&claim).put(RESPONSES, [response]).await
    };

    let outcome = match respond.await {
        Ok(()) => claim.commit().await,
        Err(error) => {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            Err(error)
        }
    };

    if let Err(error) = outcome {
        tracing::warn!(%error, "cannot answer a request; it stays in requestC");
    }
}

/// The response to a request: from its receipt if it has run before, or else from the handler.
async fn answer(space: &Handle, request: &Arc<Entry>, handler: &Handler) -> Result<Entry> {
    if let Some(response) = receipt::find(space, request).await? {
        return Ok(response);
    }

    let work = space.begin(2 * WORK_TIMEOUT).await?;
    let records = space.within(&work);
    let caller = Attributes::deserialize(&request.value[CALLER_FIELD]).unwrap_or_default();
    let call = Call {
        space: records.on_behalf_of(&caller),
        caller,
        records: records.clone(),
    };

    let outcome = run_isolated(handler(call, request.clone())).await;
    let error = match outcome.and_then(|value| response_to(request, Ok(value))) {
        Ok(response) => {
            let commit = async {
                receipt::store(&records, &response).await?;
                work.commit().await
            };

            match commit.await {
                Ok(()) => return Ok(response),
                // Another try would end the same way.
                Err(error)
                    if matches!(error.kind(), ErrorKind::RolledBack | ErrorKind::Invalid) =>
                {
                    error
                }
                Err(error) => return Err(error),
            }
        }
        Err(error) => {
            work.roll_back().await;
            error
        }
    };

    let response = response_to(request, Err(error))?;
    receipt::store(space, &response).await?;
    Ok(response)
}

/// Runs a handler in a task of its own. A panic or an overrun becomes an error, so that such a
/// request is not tried for ever.
async fn run_isolated(work: impl Future<Output = Result<Value>> + Send + 'static) -> Result<Value> {
    let mut task = JoinSet::new();
    task.spawn(work);

    match tokio::time::timeout(WORK_TIMEOUT, task.join_next()).await {
        Ok(Some(Ok(outcome))) => outcome,
        Ok(_) => Err(Error::new(
            ErrorKind::Other,
            "the service failed on this request",
        )),
        Err(_) => Err(Error::busy("the request took too long")),
    }
}
