//! `audit`: a page of the audit trail.

use console::table;
use protocol::monitor::{AuditRecord, GetAudit};

use super::Context;
use crate::client::wording::local_time;

pub(super) async fn run(
    context: &Context,
    before: Option<u64>,
    limit: usize,
) -> anyhow::Result<()> {
    let records = context.client.ask(GetAudit { before, limit }).await?;

    let headings = ["ID", "TIME", "WHO", "KIND", "WHAT"];
    context
        .output
        .report(&records, || table(headings, records.iter().map(row)))
}

fn row(record: &AuditRecord) -> [String; 5] {
    [
        record.id.to_string(),
        local_time(record.time),
        record.who.clone(),
        record.kind.clone(),
        record.what.clone(),
    ]
}
