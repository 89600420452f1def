//! Invoking a service.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{REQUESTS, RESPONSES, key_of};
use crate::random::new_id;
use crate::{Entry, Error, ErrorDetail, ErrorKind, Handle, OperationKind, Query, Result, Timeout};

/// A request with its id. Submitting the same one again does not run it again.
#[derive(Clone, Debug)]
pub struct Request {
    id: String,
    entry: Arc<Entry>,
}

impl Request {
    /// A request for the service that handles `type_name`, with a random id.
    ///
    /// Access rules see the fields of `body`, and its writer's attributes as the field `DA`.
    pub fn new(type_name: &str, body: &impl Serialize) -> Result<Self> {
        Self::with_id(type_name, &new_id()?, body)
    }

    /// As [`Request::new`], with a given id. It must be unique among the user's requests, and hold
    /// neither `/` nor `%`.
    pub fn with_id(type_name: &str, id: &str, body: &impl Serialize) -> Result<Self> {
        if id.contains(['/', '%']) {
            return Err(Error::invalid("a request id holds neither `/` nor `%`"));
        }
        Ok(Self {
            id: id.to_owned(),
            entry: Arc::new(Entry::encode(type_name, body)?.with_key(id)),
        })
    }

    /// Keeps the request and its response off the disk. A retry then runs it again, so use this
    /// only for a request that changes nothing.
    #[must_use]
    pub fn volatile(mut self) -> Self {
        Arc::make_mut(&mut self.entry).volatile = true;
        self
    }

    /// The id by which [`Handle::fetch`] finds the response.
    pub fn id(&self) -> &str {
        &self.id
    }
}

impl Handle {
    /// [Submits](Handle::submit) a request and [fetches](Handle::fetch) its response.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: &Request,
        timeout: impl Into<Timeout>,
    ) -> Result<T> {
        self.submit(request).await?;
        self.fetch(request.id(), timeout).await
    }

    /// Writes a request to `requestC`, without waiting for its response.
    ///
    /// If that write is denied, the error has [`ErrorDetail::RequestDenied`].
    pub async fn submit(&self, request: &Request) -> Result<()> {
        let entries = vec![request.entry.clone()];
        let write = self.operate(
            OperationKind::Write,
            REQUESTS,
            Query::all(),
            entries,
            Timeout::ZERO,
        );
        let Err(error) = write.await else {
            return Ok(());
        };

        match error.kind() {
            // An earlier try arrived, and is waiting or running.
            ErrorKind::Conflict => Ok(()),
            ErrorKind::Denied => Err(error.with_detail(Some(ErrorDetail::RequestDenied))),
            _ => Err(error),
        }
    }

    /// Takes the response to one of the user's own requests, and returns the service's result or
    /// error. Fails with [`ErrorKind::TooFew`] if none comes in time.
    pub async fn fetch<T: DeserializeOwned>(
        &self,
        id: &str,
        timeout: impl Into<Timeout>,
    ) -> Result<T> {
        let late = || Error::new(ErrorKind::TooFew, "the response has not come");
        let key = Query::key(&key_of(&self.principal(), id));
        let taken = match self.take(RESPONSES, &key, timeout).await {
            Err(error) if error.kind() == ErrorKind::TooFew => return Err(late()),
            taken => taken?,
        };

        let response = &taken.first().ok_or_else(late)?.value;
        let outcome = match response.get("ok") {
            Some(value) => T::deserialize(value).map(Ok),
            None => Error::deserialize(&response["error"]).map(Err),
        };

        outcome.map_err(|error| Error::invalid(format!("malformed response: {error}")))?
    }
}
