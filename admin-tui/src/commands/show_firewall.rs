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

    // Here `addresses` are those found on the host; the inventory's have a key of their own.
    json["addresses"] = facts
        .addresses()
        .map(|(_, address)| address.to_string())
        .collect();

    context.output.report(&json, || describe(&details))
}

fn describe(details: &Details) -> String {
    let firewall = &details.firewall;
    let mut lines = vec![format!("{} ({})", firewall.id, firewall.organisation)];

    for (name, value) in fields(details) {
        if !value.is_empty() {
            let label = format!("{name}:");
            lines.push(format!("  {label:10} {}", text::printable(&value)));
        }
    }

    for (heading, section) in details.facts.iter().flat_map(facts::sections) {
        lines.push(format!("\n{heading}"));
        for line in section {
            lines.push(format!("  {}", text::printable(&line)));
        }
    }

    lines.join("\n")
}

/// Names and values. A value that is not known is empty.
fn fields(details: &Details) -> Vec<(&'static str, String)> {
    let firewall = &details.firewall;
    let mut state = format!("{}, {}", firewall.state, wording::presence(firewall));
    if let Some(since) = firewall.since {
        state += &format!(" since {}", local_time(since));
    }
    let revision = firewall.revision.map(|revision| revision.to_string());
    let facts = match details.facts_time {
        Some(time) => format!("as of {}", local_time(time)),
        None => wording::NO_FACTS.to_owned(),
    };

    let mut fields = vec![
        ("state", state),
        ("mode", firewall.mode.to_string()),
        ("revision", revision.unwrap_or_default()),
        ("labels", wording::labels(firewall).join(",")),
        ("inventory", wording::addresses(firewall).join(", ")),
        ("agent", firewall.version.clone().unwrap_or_default()),
        ("guards", wording::failsafe(&firewall.failsafe_ssh)),
        ("facts", facts),
    ];
    for trouble in firewall.problem.iter().chain(&firewall.troubles) {
        fields.push(("trouble", trouble.clone()));
    }

    fields
}
