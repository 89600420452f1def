//! The part of the service framework that runs in the space with `requestC`.

use std::time::Duration;

use serde_json::{Map, Value};

use super::{
    BODY_FIELD, CALLER_FIELD, Lifetimes, RECEIPTS, REQUESTS, RESPONSES, SERVICES, key_of, new_id,
    receipt, response_to,
};
use crate::attributes::DELEGATED;
use crate::time::now_micros;
use crate::{
    Aspect, Attributes, ContainerSpec, Entry, Error, ErrorKind, Handle, Operation, Query, Result,
    Space, Timeout, quote,
};

/// Requests that one user may have waiting or running.
const MAX_OPEN_REQUESTS: usize = 64;
/// Responses that one user may leave unfetched before new requests are refused.
const MAX_UNFETCHED_RESPONSES: usize = 1024;
/// The label that marks a request whose type no service has claimed.
const UNHANDLED: &str = "(no service)";

/// The containers that the framework uses.
pub fn containers() -> [ContainerSpec; 4] {
    [REQUESTS, RESPONSES, RECEIPTS, SERVICES].map(ContainerSpec::standard)
}

/// Sets a space up for services. The future that it returns must be run: it answers the requests
/// that no service takes.
pub async fn broker(
    space: &Space,
    lifetimes: Lifetimes,
) -> Result<impl Future<Output = ()> + Send + use<>> {
    for spec in containers() {
        space.ensure_container(spec).await?;
    }

    space.add_aspect(StampAspect(lifetimes));
    let system = space.system();
    Ok(async move {
        loop {
            if let Err(error) = answer_unclaimed(&system, lifetimes.request).await {
                tracing::warn!(%error, "cannot answer unhandled requests");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    })
}

/// Stamps each request with its writer, over whatever the client claimed, and gives each response
/// its lifetime.
struct StampAspect(Lifetimes);

impl Aspect for StampAspect {
    fn before(&self, space: &Space, operation: &mut Operation) -> Result<()> {
        match operation.container.as_str() {
            REQUESTS if operation.kind.writes() => {
                let caller = operation.context().principal();
                check_quota(space, &caller, operation.entries.len())?;
                for request in &mut operation.entries {
                    stamp(space, request, &caller)?;
                }
                Ok(())
            }
            RESPONSES if operation.kind.writes() => {
                let entries = std::mem::take(&mut operation.entries).into_iter();
                operation.entries = entries
                    .map(|response| response.expiring_in(self.0.response))
                    .collect();
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

fn check_quota(space: &Space, caller: &Attributes, more: usize) -> Result<()> {
    let own = Query::label(caller.user_id().unwrap_or_default());
    for (container, limit, what) in [
        (REQUESTS, MAX_OPEN_REQUESTS, "requests open"),
        (RESPONSES, MAX_UNFETCHED_RESPONSES, "responses unfetched"),
    ] {
        if space.committed(container, &own)?.len() + more > limit {
            return Err(Error::busy(format!("a user may have {limit} {what}")));
        }
    }

    Ok(())
}

fn stamp(space: &Space, request: &mut Entry, caller: &Attributes) -> Result<()> {
    let id = match request.key.take() {
        Some(id) => id.replace('%', "%25").replace('/', "%2F"),
        None => new_id()?,
    };
    request.key = Some(key_of(caller, &id));
    request.labels = vec![caller.user_id().unwrap_or_default().to_owned()];
    request.expires = None;

    let mut fields = match request.value.take() {
        Value::Object(fields) => fields,
        other => Map::from_iter([(BODY_FIELD.to_owned(), other)]),
    };
    fields.retain(|name, _| !name.starts_with(DELEGATED));

    fields.insert(
        CALLER_FIELD.to_owned(),
        serde_json::to_value(caller).map_err(Error::invalid)?,
    );

    let services = space.committed(SERVICES, &Query::key(&request.type_name))?;
    if services.is_empty() {
        request.labels.push(UNHANDLED.to_owned());
    }

    request.value = fields.into();

    Ok(())
}

/// Answers with an error the requests that no service handles, and those older than `max_wait`. It
/// waits for up to half of that time for one of the first kind.
///
/// Requests that an instance is working on are locked, and so passed over.
async fn answer_unclaimed(system: &Handle, max_wait: Duration) -> Result<()> {
    let transaction = system.begin(max_wait + Duration::from_secs(60)).await?;
    let within = system.within(&transaction);
    let unhandled = Query::label(UNHANDLED).count(1);
    let requests = match within.take(REQUESTS, &unhandled, max_wait / 2).await {
        Err(error) if error.kind() == ErrorKind::TooFew => Vec::new(),
        taken => taken?,
    };

    let cutoff = u128::from(now_micros()).saturating_sub(max_wait.as_micros());
    let too_old = format!("query(@seq < {cutoff})").parse()?;
    let overdue = within.take(REQUESTS, &too_old, Timeout::ZERO).await?;

    for request in requests.iter().chain(&overdue) {
        let service = quote(&request.type_name);
        let error = if request.labels.iter().any(|label| label == UNHANDLED) {
            Error::new(ErrorKind::NotFound, format!("no service handles {service}"))
        } else {
            Error::busy(format!("no instance of {service} took the request in time"))
        };

        let response = match receipt::find(system, request).await? {
            Some(response) => response,
            None => response_to(request, Err(error))?,
        };
        within.put(RESPONSES, [response]).await?;
    }

    transaction.commit().await
}
