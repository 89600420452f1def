//! Reads the audit trail.

use protocol::container::AUDIT;
use protocol::monitor::{AuditRecord, GetAudit};
use space::{Handle, Result, Timeout};

use super::paging::newest_before;

/// The newest records that the caller may read, oldest first.
pub(super) async fn page(space: &Handle, request: &GetAudit) -> Result<Vec<AuditRecord>> {
    let query = newest_before(request.before.unwrap_or(u64::MAX), request.limit)?;
    let entries = space.peek(AUDIT, &query, Timeout::ZERO).await?;

    let mut records = Vec::new();
    for entry in entries.iter().rev() {
        if let Ok(record) = entry.decode() {
            records.push(AuditRecord {
                id: entry.seq,
                ..record
            });
        }
    }

    Ok(records)
}
