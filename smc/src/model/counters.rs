//! An organisation's running numbers.

use protocol::container::COUNTERS;
use space::{Entry, ErrorKind, Handle, Query, Result, Timeout};

use super::store::{LOCK_TIMEOUT, key_in};

pub(crate) const REVISION: &str = "revision";

/// Numbers an organisation's deployments.
pub(crate) const COUNTER: &str = "deployment";

/// One of an organisation's running numbers. Holding it makes others wait until the transaction ends.
pub(crate) struct Counter {
    key: String,
    pub(crate) last: u64,
}

impl Counter {
    pub(crate) async fn lock(records: &Handle, organisation: &str, name: &str) -> Result<Self> {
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
            .take(COUNTERS, &Query::key(&counter.key), LOCK_TIMEOUT)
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
