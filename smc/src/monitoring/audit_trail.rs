//! Reads the audit trail.

use protocol::container::AUDIT;
use protocol::monitor::{AuditRecord, GetAudit};
use space::{Handle, Result, Timeout};

use super::paging::newest_before;

pub(super) async fn audit(space: &Handle, request: &GetAudit) -> Result<Vec<AuditRecord>> {
    let entries = space
        .peek(
            AUDIT,
            &newest_before(request.before.unwrap_or(u64::MAX), request.limit)?,
            Timeout::ZERO,
        )
        .await?;

    Ok(entries
        .iter()
        .rev()
        .filter_map(|entry| {
            Some(AuditRecord {
                id: entry.seq,
                ..entry.decode().ok()?
            })
        })
        .collect())
}
