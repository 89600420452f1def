//! Typed records as entries. Every access goes through a handle, and so through the policy.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use space::{Entry, Error, Handle, Query, Result, Space, Timeout, quote};

/// How long one change waits for another change of the same organisation.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(300);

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
        impl $crate::model::store::Record for $type {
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
    let transaction = space.begin(2 * LOCK_TIMEOUT).await?;
    let result = work(space.within(&transaction)).await?;
    transaction.commit().await.map(|()| result)
}

/// A service's answer, as it goes into `responseC`.
pub(crate) fn json(answer: Result<impl Serialize>) -> Result<serde_json::Value> {
    serde_json::to_value(answer?).map_err(Error::invalid)
}
