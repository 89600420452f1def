//! An organisation's counters, which number its changes and make them wait for each other.

use std::marker::PhantomData;
use std::sync::Arc;

use protocol::container::COUNTERS;
use space::{Entry, ErrorKind, Handle, Query, Result, Timeout};

use super::ids::{BanSerial, DeploymentNumber, OrganisationId, OrganisationKey, RevisionNumber};
use super::store::LOCK_TIMEOUT;

/// A kind of number that each organisation counts up.
pub(crate) trait Counted {
    /// The counter's name, within the organisation.
    const COUNTER: &str;

    fn from_count(count: u64) -> Self;
}

impl Counted for RevisionNumber {
    const COUNTER: &str = "revision";

    fn from_count(count: u64) -> Self {
        Self::new(count)
    }
}

impl Counted for DeploymentNumber {
    const COUNTER: &str = "deployment";

    fn from_count(count: u64) -> Self {
        Self::new(count)
    }
}

impl Counted for BanSerial {
    const COUNTER: &str = "ban";

    fn from_count(count: u64) -> Self {
        Self::new(count)
    }
}

/// A counter that the current transaction has locked. Others wait until the transaction ends.
pub(crate) struct Counter<N> {
    key: OrganisationKey<str>,
    last: u64,
    number: PhantomData<N>,
}

impl<N: Counted> Counter<N> {
    /// Waits for whoever has the counter, and locks it. `records` must be in a transaction.
    pub(crate) async fn lock(records: &Handle, organisation: &OrganisationId) -> Result<Self> {
        let key = organisation.key(N::COUNTER);
        let last = lock_entry(records, &key).await?;

        Ok(Self {
            key,
            last,
            number: PhantomData,
        })
    }

    /// The last number that was given out, without locking the counter.
    pub(crate) async fn read(records: &Handle, organisation: &OrganisationId) -> Result<N> {
        let query = Query::key(organisation.key(N::COUNTER).as_str()).optional();
        let found = records.peek(COUNTERS, &query, Timeout::ZERO).await?;

        count_in(&found).map(N::from_count)
    }

    pub(crate) fn last(&self) -> N {
        N::from_count(self.last)
    }

    /// The number that [`Counter::advance`] will give.
    pub(crate) fn next(&self) -> N {
        N::from_count(self.last + 1)
    }

    pub(crate) async fn advance(self, records: &Handle) -> Result<N> {
        self.advance_to(records, 0).await
    }

    /// As [`Counter::advance`], but skips ahead to `at_least`.
    pub(crate) async fn advance_to(self, records: &Handle, at_least: u64) -> Result<N> {
        let count = at_least.max(self.last + 1);
        records.put(COUNTERS, [entry(&self.key, count)]).await?;

        Ok(N::from_count(count))
    }
}

/// Makes changes to an organisation's defence settings wait for each other. They have no numbers.
pub(crate) async fn lock_defence(records: &Handle, organisation: &OrganisationId) -> Result<()> {
    lock_entry(records, &organisation.key("defence")).await?;
    Ok(())
}

/// Locks a counter by taking its entry and writing it back. Returns its count.
async fn lock_entry(records: &Handle, key: &OrganisationKey<str>) -> Result<u64> {
    // The entry must exist before anyone can wait for it.
    let created = records
        .outside_transaction()
        .write(COUNTERS, [entry(key, 0)], Timeout::ZERO)
        .await;
    if let Err(error) = created
        && error.kind() != ErrorKind::Conflict
    {
        return Err(error);
    }

    let taken = records
        .take(COUNTERS, &Query::key(key.as_str()), LOCK_TIMEOUT)
        .await?;
    let count = count_in(&taken)?;
    records
        .write(COUNTERS, [entry(key, count)], Timeout::ZERO)
        .await?;

    Ok(count)
}

fn count_in(found: &[Arc<Entry>]) -> Result<u64> {
    found.first().map_or(Ok(0), |entry| entry.decode())
}

fn entry(key: &OrganisationKey<str>, count: u64) -> Entry {
    Entry::new("counter", count.into()).with_key(key.as_str())
}
