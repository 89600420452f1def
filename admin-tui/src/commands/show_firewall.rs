//! `firewall show`.

use std::net::IpAddr;

use jiff::Timestamp;
use protocol::facts::Facts;
use protocol::monitor::{Details, Firewall, GetFirewall};
use serde::Serialize;

use super::Context;
use crate::client::facts;
use crate::client::wording::{self, local_time};

/// The firewall's object in `firewalls`, with its facts beside it.
#[derive(Serialize)]
struct FirewallJson<'a> {
    #[serde(flatten)]
    firewall: &'a Firewall,
    /// Empty if there are none.
    #[serde(flatten)]
    facts: &'a Facts,
    facts_time: Option<Timestamp>,
    inventory_addresses: &'a [IpAddr],
}

pub(super) async fn run(context: &Context, id: String) -> anyhow::Result<()> {
    let details = context.client.ask(GetFirewall { firewall: id }).await?;
    let unknown = Facts::default();
    let facts = details.facts.as_ref().unwrap_or(&unknown);

    let mut json = serde_json::to_value(FirewallJson {
        firewall: &details.firewall,
        facts,
        facts_time: details.facts_time,
        inventory_addresses: &details.firewall.addresses,
    })?;

    json["addresses"] = facts
        .addresses()
        .map(|(_, address)| address.to_string())
        .collect();

    context.output.report(&json, || describe(&details))
}

fn describe(
    Details {
        firewall,
        facts,
        facts_time,
    }: &Details,
) -> String {
    let link = if firewall.online { "online" } else { "offline" };
    let since = firewall
        .since
        .map(|since| format!(" since {}", local_time(since)));

    let inventory = firewall
        .addresses
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>();

    let fields = [
        (
            "state",
            format!("{}, {link}{}", firewall.state, since.unwrap_or_default()),
        ),
        ("mode", firewall.mode.to_string()),
        (
            "revision",
            firewall
                .revision
                .map(|revision| revision.to_string())
                .unwrap_or_default(),
        ),
        ("labels", wording::labels(firewall).join(",")),
        ("inventory", inventory.join(", ")),
        ("agent", firewall.version.clone().unwrap_or_default()),
        ("guards", wording::failsafe(&firewall.failsafe_ssh)),
        (
            "facts",
            facts_time.map_or(wording::NO_FACTS.to_owned(), |time| {
                format!("as of {}", local_time(time))
            }),
        ),
    ];

    let troubles = firewall.problem.iter().chain(&firewall.troubles);
    let fields = fields
        .into_iter()
        .chain(troubles.map(|trouble| ("trouble", trouble.clone())));

    let mut lines = vec![format!("{} ({})", firewall.id, firewall.organisation)];
    for (name, value) in fields.filter(|(_, value)| !value.is_empty()) {
        lines.push(format!(
            "  {:10} {}",
            format!("{name}:"),
            text::printable(&value)
        ));
    }

    for (heading, section) in facts.iter().flat_map(facts::sections) {
        lines.push(format!("\n{heading}"));
        lines.extend(
            section
                .iter()
                .map(|line| format!("  {}", text::printable(line))),
        );
    }

    lines.join("\n")
}
