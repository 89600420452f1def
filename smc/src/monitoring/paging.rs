//! Limits and queries that the monitoring service's answers share.

use std::time::Duration;

use protocol::monitor::WAIT_SECONDS;
use space::{Query, Result};

/// The most events, audit records or entries of a ranking in one answer.
pub(super) const MAX_PAGE: usize = 10_000;

/// How long a request waits for something new, before it is answered without.
pub(super) const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(WAIT_SECONDS);

/// The newest entries whose `seq` is below `before`, newest first.
pub(super) fn newest_before(before: u64, limit: usize) -> Result<Query> {
    format!(
        "query(@seq < {before}, order by @seq desc, limit {})",
        limit.clamp(1, MAX_PAGE)
    )
    .parse()
}
