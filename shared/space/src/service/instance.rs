//! A service instance.
//!
//! It holds each request in one transaction and does the work in another. If the instance dies,
//! both roll back and the request is there for the next. The work commits together with a receipt,
//! so that a request which comes again, for whatever reason, is answered and not run.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::task::JoinSet;

use super::{CALLER_FIELD, RECEIPT_LIFETIME, RECEIPTS, REQUESTS, RESPONSES, SERVICES, response_to};
use crate::{Attributes, Entry, Error, ErrorKind, Handle, Query, Result, Timeout, Transaction};

/// How long a request may run.
const WORK_TIME: Duration = Duration::from_secs(600);
/// How long one transaction waits for a request before it makes way for a fresh one.
const IDLE_TIME: Duration = Duration::from_secs(600);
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
    space.put(SERVICES, [Entry::new("service", Value::Null).with_key(request_type)]).await?;
    let handler: Handler = Arc::new(move |call, request| {
        let work = body_of(request).map(|body| handler(call, body));
        Box::pin(async move { serde_json::to_value(work?.await?).map_err(Error::invalid) })
    });
    Ok(run(space.clone(), Query::of_type(request_type).count(1), concurrency.max(1), handler))
}

type Handler = Arc<
    dyn Fn(Call, &Entry) -> std::pin::Pin<Box<dyn Future<Output = Result<Value>> + Send>>
        + Send
        + Sync,
>;

fn body_of<Q: DeserializeOwned>(request: &Entry) -> Result<Q> {
    let fields =
        request.value.as_object().into_iter().flatten().filter(|(name, _)| *name != CALLER_FIELD);
    Entry::new(
        &request.type_name,
        fields.map(|(name, value)| (name.clone(), value.clone())).collect(),
    )
    .decode()
}

async fn run(space: Handle, next: Query, concurrency: usize, handler: Handler) -> Error {
    let mut working = JoinSet::new();
    loop {
        while working.try_join_next().is_some() {}
        if working.len() >= concurrency {
            working.join_next().await;
        }
        match claim(&space, &next).await {
            Ok((claim, request)) => {
                drop(working.spawn(complete(space.clone(), claim, request, handler.clone())))
            }
            Err(error) if error.kind() == ErrorKind::TooFew => {}
            Err(error)
                if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Unauthenticated) =>
            {
                return error;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot take a request");
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}

async fn claim(space: &Handle, next: &Query) -> Result<(Transaction, Arc<Entry>)> {
    let claim = space.begin(IDLE_TIME + 2 * WORK_TIME).await?;
    let request = space.within(&claim).take(REQUESTS, next, IDLE_TIME).await?.pop();
    Ok((claim, request.ok_or_else(|| Error::new(ErrorKind::TooFew, "no request"))?))
}

async fn complete(space: Handle, claim: Transaction, request: Arc<Entry>, handler: Handler) {
    // The response appears in the same instant as the request goes, so that a client who has
    // fetched it can submit the id again and be answered again.
    let respond = async {
        space.within(&claim).put(RESPONSES, [answer(&space, &request, &handler).await?]).await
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

async fn answer(space: &Handle, request: &Entry, handler: &Handler) -> Result<Entry> {
    let key = Query::key(request.key.as_deref().unwrap_or_default()).optional();
    if let Some(receipt) = space.peek(RECEIPTS, &key, Timeout::ZERO).await?.pop() {
        return Ok(Arc::unwrap_or_clone(receipt));
    }
    let work = space.begin(2 * WORK_TIME).await?;
    let records = space.within(&work);
    let caller = Attributes::deserialize(&request.value[CALLER_FIELD]).unwrap_or_default();
    let call = Call { space: records.on_behalf_of(&caller), caller, records: records.clone() };
    let outcome = isolated(handler(call, request)).await;
    let (succeeded, response) = (outcome.is_ok(), response_to(request, outcome)?);
    let receipt = (!request.volatile).then(|| response.clone().expiring_in(RECEIPT_LIFETIME));
    if succeeded {
        records.write(RECEIPTS, receipt, Timeout::ZERO).await?;
        work.commit().await?;
    } else {
        work.roll_back().await;
        space.write(RECEIPTS, receipt, Timeout::ZERO).await?;
    }
    Ok(response)
}

/// Turns a panic or an overrun into an answer, so that such a request is not tried for ever.
async fn isolated(work: impl Future<Output = Result<Value>> + Send + 'static) -> Result<Value> {
    let mut task = JoinSet::new();
    task.spawn(work);
    match tokio::time::timeout(WORK_TIME, task.join_next()).await {
        Ok(Some(Ok(outcome))) => outcome,
        Ok(_) => Err(Error::new(ErrorKind::Other, "the service failed on this request")),
        Err(_) => Err(Error::new(ErrorKind::Busy, "the request took too long")),
    }
}
