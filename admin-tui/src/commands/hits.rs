//! `hits`: how many packets each deployed rule has matched.

use console::table;
use protocol::monitor::{GetHits, RuleHits};

use super::Context;
use crate::client::wording::local_time;

pub(super) async fn run(
    context: &Context,
    firewall: Option<String>,
    only_unused: bool,
) -> anyhow::Result<()> {
    let mut hits = context.client.ask(GetHits { firewall }).await?;
    if only_unused {
        hits.retain(|rule| rule.packets == 0 && !rule.builtin);
    }

    let headings = ["FIREWALL", "RULE", "PACKETS", "LAST HIT"];
    context
        .output
        .report(&hits, || table(headings, hits.iter().map(row)))
}

fn row(hits: &RuleHits) -> [String; 4] {
    [
        hits.firewall.as_deref().unwrap_or("(group)").to_owned(),
        hits.rule.clone(),
        hits.packets.to_string(),
        hits.last_hit.map_or("never".to_owned(), local_time),
    ]
}
