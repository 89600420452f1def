//! Reads and writes typed records as entries. Every access goes through a handle, and so through
//! the policy, except [`committed`].

use std::collections::BTreeMap;
use std::fmt::Display;
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use space::{Entry, Handle, Query, Result, Space, Timeout, quote};

use super::ids::OrganisationId;

/// How long one change waits for another change of the same organisation.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(300);

/// A value that is stored as one entry. Implement it with [`record!`].
pub(crate) trait Record: Serialize + DeserializeOwned {
    const CONTAINER: &str;
    /// The entry type, which tells apart the records that share a container.
    const TYPE: &str;

    /// What the record is looked up by. Its text is the entry's key.
    type Key: Display;

    fn key(&self) -> Self::Key;

    fn label(&self) -> Option<&str>;

    fn entry(&self) -> Result<Entry> {
        let mut entry = Entry::encode(Self::TYPE, self)?.with_key(self.key().to_string());
        entry.labels.extend(self.label().map(str::to_owned));
        Ok(entry)
    }
}

/// Says where a type is stored: its container, its entry type, its key and, if any, its label.
macro_rules! record {
    (
        $type:ty: $container:expr, $name:literal,
        key $key_type:ty = |$this:ident| $key:expr $(, label $label:expr)?
    ) => {
        impl $crate::model::store::Record for $type {
            const CONTAINER: &str = $container;
            const TYPE: &str = $name;

            type Key = $key_type;

            fn key(&self) -> Self::Key {
                let $this = self;
                $key
            }

            fn label(&self) -> Option<&str> {
                None$(.or({ let $this = self; Some($label.as_str()) }))?
            }
        }
    };
}

pub(crate) use record;

/// The record with this key. `None` if it is absent, or may not be read.
pub(crate) async fn get<R: Record>(space: &Handle, key: &R::Key) -> Result<Option<R>> {
    let query = Query::key(&key.to_string()).optional();
    Ok(select(space, query).await?.pop())
}

/// The records that match a query, and that `space` may read.
pub(crate) async fn select<R: Record>(space: &Handle, query: Query) -> Result<Vec<R>> {
    decode(&space.peek(R::CONTAINER, &query, Timeout::ZERO).await?)
}

/// An organisation's records, oldest first. They must be labelled with their organisation.
pub(crate) async fn owned_by<R: Record>(
    space: &Handle,
    organisation: &OrganisationId,
) -> Result<Vec<R>> {
    select(space, Query::label(organisation.as_str())).await
}

/// As [`owned_by`], by key.
pub(crate) async fn map_owned_by<R: Record<Key: Ord>>(
    space: &Handle,
    organisation: &OrganisationId,
) -> Result<BTreeMap<R::Key, R>> {
    Ok(by_key(owned_by(space, organisation).await?))
}

pub(crate) fn by_key<R: Record<Key: Ord>>(records: Vec<R>) -> BTreeMap<R::Key, R> {
    records
        .into_iter()
        .map(|record| (record.key(), record))
        .collect()
}

/// Selects the entries in which `field` has this value.
pub(crate) fn field_is(field: &str, value: &str) -> Result<Query> {
    format!("query({field} = {})", quote(value)).parse()
}

/// As [`get`], but with internal access and without waiting, so that an aspect can call it.
pub(crate) fn committed<R: Record>(space: &Space, key: &R::Key) -> Result<Option<R>> {
    let entries = space.committed(R::CONTAINER, &Query::key(&key.to_string()))?;
    Ok(decode(&entries)?.pop())
}

/// Decodes the entries that are of the record's type, and skips the others.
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

/// Adds a record, or replaces the one that has its key.
pub(crate) async fn put<R: Record>(space: &Handle, record: &R) -> Result<()> {
    put_all(space, slice::from_ref(record)).await
}

/// As [`put`], for many records in one operation.
pub(crate) async fn put_all<R: Record>(space: &Handle, records: &[R]) -> Result<()> {
    if records.is_empty() {
        return Ok(());
    }

    let entries = records.iter().map(R::entry).collect::<Result<Vec<_>>>()?;
    space.put(R::CONTAINER, entries).await
}

/// Removes the record with this key, and returns it. `None` if it is absent, or may not be taken.
pub(crate) async fn take<R: Record>(space: &Handle, key: &R::Key) -> Result<Option<R>> {
    let query = Query::key(&key.to_string()).optional();
    let taken = space.take(R::CONTAINER, &query, Timeout::ZERO).await?;
    Ok(decode(&taken)?.pop())
}

/// Removes the entry with this key, if there is one, without decoding it.
pub(crate) async fn remove_entry(space: &Handle, container: &str, key: &str) -> Result<()> {
    space
        .take(container, &Query::key(key).optional(), Timeout::ZERO)
        .await?;
    Ok(())
}

/// Runs `work` in a transaction of its own, and commits if it succeeds.
pub(crate) async fn atomically<T, F: Future<Output = Result<T>>>(
    space: &Handle,
    work: impl FnOnce(Handle) -> F,
) -> Result<T> {
    let space = space.outside_transaction();
    let transaction = space.begin(2 * LOCK_TIMEOUT).await?;
    let result = work(space.within(&transaction)).await?;
    transaction.commit().await?;

    Ok(result)
}
