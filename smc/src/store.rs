//! Typed records as entries. Every access goes through a handle, and so through the policy.

use std::sync::Arc;
use std::time::Duration;

use protocol::container::COUNTERS;
use serde::Serialize;
use serde::de::DeserializeOwned;
use space::{Attributes, Entry, Error, ErrorKind, Handle, Query, Result, Space, Timeout, quote};

/// How long one change waits for another change of the same organisation.
const TURN_TIME: Duration = Duration::from_secs(300);

pub(crate) trait Record: Serialize + DeserializeOwned {
    const CONTAINER: &str;
    const TYPE: &str;

    fn key(&self) -> String;

    fn label(&self) -> Option<&str>;

    fn entry(&self) -> Result<Entry> {
        let mut entry = Entry::encode(Self::TYPE, self)?.with_key(self.key());
        entry.labels.extend(self.label().map(str::to_owned));
        Ok(entry)
    }
}

/// Says where a type is stored: its container, its entry type, its key and, if any, its label.
macro_rules! record {
    ($type:ty: $container:expr, $name:literal, |$this:ident| $key:expr $(, label $label:expr)?) => {
        impl $crate::store::Record for $type {
            const CONTAINER: &str = $container;
            const TYPE: &str = $name;

            fn key(&self) -> String {
                let $this = self;
                $key.to_string()
            }

            fn label(&self) -> Option<&str> {
                None$(.or({ let $this = self; Some($label.as_str()) }))?
            }
        }
    };
}

pub(crate) use record;

/// The key of something whose name is unique within an organisation.
pub(crate) fn key_in(organisation: &str, name: impl std::fmt::Display) -> String {
    format!("{organisation}/{name}")
}

pub(crate) async fn get<R: Record>(space: &Handle, key: &str) -> Result<Option<R>> {
    Ok(select(space, Query::key(key).optional()).await?.pop())
}

pub(crate) async fn select<R: Record>(space: &Handle, query: Query) -> Result<Vec<R>> {
    decode(&space.peek(R::CONTAINER, &query, Timeout::ZERO).await?)
}

/// For records that are labelled with their organisation.
pub(crate) async fn owned_by<R: Record>(space: &Handle, organisation: &str) -> Result<Vec<R>> {
    select(space, Query::label(organisation)).await
}

pub(crate) fn field_is(field: &str, value: &str) -> Result<Query> {
    format!("query({field} = {})", quote(value)).parse()
}

/// As [`get`], with internal access and at once, for aspects.
pub(crate) fn committed<R: Record>(space: &Space, key: &str) -> Result<Option<R>> {
    Ok(decode(&space.committed(R::CONTAINER, &Query::key(key))?)?.pop())
}

pub(crate) fn decode<R: Record>(entries: &[Arc<Entry>]) -> Result<Vec<R>> {
    entries
        .iter()
        .filter(|entry| entry.type_name == R::TYPE)
        .map(|entry| entry.decode())
        .collect()
}

/// Adds a record whose key must be free.
pub(crate) async fn add<R: Record>(space: &Handle, record: &R) -> Result<()> {
    space
        .write(R::CONTAINER, [record.entry()?], Timeout::ZERO)
        .await
}

pub(crate) async fn put<R: Record>(space: &Handle, records: &[R]) -> Result<()> {
    if records.is_empty() {
        return Ok(());
    }

    space
        .put(
            R::CONTAINER,
            records.iter().map(R::entry).collect::<Result<Vec<_>>>()?,
        )
        .await
}

/// None if it is absent, or may not be taken.
pub(crate) async fn take<R: Record>(space: &Handle, key: &str) -> Result<Option<R>> {
    Ok(decode(
        &space
            .take(R::CONTAINER, &Query::key(key).optional(), Timeout::ZERO)
            .await?,
    )?
    .pop())
}

/// Runs `work` in a transaction of its own, and commits if it succeeds.
pub(crate) async fn atomically<T, F: Future<Output = Result<T>>>(
    space: &Handle,
    work: impl FnOnce(Handle) -> F,
) -> Result<T> {
    let space = space.outside_transaction();
    let transaction = space.begin(2 * TURN_TIME).await?;
    let result = work(space.within(&transaction)).await?;
    transaction.commit().await.map(|()| result)
}

/// One of an organisation's running numbers. Holding it makes others wait until the transaction ends.
pub(crate) struct Counter {
    key: String,
    pub(crate) last: u64,
}

impl Counter {
    pub(crate) async fn hold(records: &Handle, organisation: &str, name: &str) -> Result<Self> {
        let mut counter = Self {
            key: key_in(organisation, name),
            last: 0,
        };

        match records
            .outside_transaction()
            .write(COUNTERS, [counter.entry()], Timeout::ZERO)
            .await
        {
            Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
            _ => {}
        }

        let held = records
            .take(COUNTERS, &Query::key(&counter.key), TURN_TIME)
            .await?;
        counter.last = held.first().map_or(Ok(0), |entry| entry.decode())?;
        records
            .write(COUNTERS, [counter.entry()], Timeout::ZERO)
            .await?;

        Ok(counter)
    }

    pub(crate) async fn advance_to(mut self, records: &Handle, number: u64) -> Result<u64> {
        self.last = number.max(self.last + 1);
        records
            .put(COUNTERS, [self.entry()])
            .await
            .map(|()| self.last)
    }

    pub(crate) async fn advance(self, records: &Handle) -> Result<u64> {
        self.advance_to(records, 0).await
    }

    pub(crate) async fn read(records: &Handle, organisation: &str, name: &str) -> Result<u64> {
        let found = records
            .peek(
                COUNTERS,
                &Query::key(&key_in(organisation, name)).optional(),
                Timeout::ZERO,
            )
            .await?;

        found.first().map_or(Ok(0), |entry| entry.decode())
    }

    fn entry(&self) -> Entry {
        Entry::new("counter", self.last.into()).with_key(&self.key)
    }
}

/// The organisation that a request is for: the one that it names, or the caller's only one.
pub(crate) fn organisation_of(caller: &Attributes, named: Option<String>) -> Result<String> {
    let organisation = match (named, caller.values("affiliation")) {
        (Some(named), own) if own.contains(&named) => named,
        (Some(named), _) => return Err(denied(format!("you do not belong to `{named}`"))),
        (None, [only]) => only.clone(),
        (None, []) => return Err(denied("you belong to no organisation")),
        (None, _) => {
            return Err(Error::invalid(
                "you belong to several organisations; add --organisation",
            ));
        }
    };

    crate::identity::check_name("an organisation", &organisation).map(|()| organisation)
}

pub(crate) fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

/// Words a denial for someone who knows nothing of containers.
pub(crate) fn may_not(what: impl std::fmt::Display) -> impl FnOnce(Error) -> Error {
    move |error| match error.kind() {
        ErrorKind::Denied => denied(format!("the policy does not let you {what}")),
        _ => error,
    }
}

/// Runs heavy work off the threads that serve the network.
pub(crate) async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::new(ErrorKind::Other, error.to_string()))?
}

/// A service's answer, as it goes into `responseC`.
pub(crate) fn json(answer: Result<impl Serialize>) -> Result<serde_json::Value> {
    serde_json::to_value(answer?).map_err(Error::invalid)
}
