//! `firewalls`, and `firewall add|show|remove`.

use console::{Invitation, table};
use protocol::configure::{Register, Unregister};
use protocol::monitor::{Firewall, GetFirewalls};
use serde_json::json;

use super::{Confirmation, Context, show_firewall};
use crate::client::wording;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List your firewalls and their state
    Firewalls,
    /// Register, show or remove firewalls
    #[command(subcommand)]
    Firewall(FirewallCommand),
}

#[derive(clap::Subcommand)]
pub(crate) enum FirewallCommand {
    /// Print a join token for one firewall, or with --uses for many
    Add(Invitation),
    /// Show a firewall, and what its agent finds on the host
    Show { id: String },
    /// Revoke a firewall at once; it keeps its rules
    Remove {
        id: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Firewalls => list(context).await,
            Self::Firewall(FirewallCommand::Add(invitation)) => add(context, invitation).await,
            Self::Firewall(FirewallCommand::Show { id }) => show_firewall::run(context, id).await,
            Self::Firewall(FirewallCommand::Remove { id, confirmation }) => {
                remove(context, &id, confirmation).await
            }
        }
    }
}

async fn list(context: &Context) -> anyhow::Result<()> {
    let firewalls = context.client.ask(GetFirewalls {}).await?;
    context.output.report(&firewalls, || {
        if firewalls.is_empty() {
            return "No firewalls yet. Register one with `firewall add`.".to_owned();
        }

        let headings = ["ID", "ONLINE", "STATE", "REVISION", "LABELS", "NOTES"];
        table(headings, firewalls.iter().map(row))
    })
}

async fn add(context: &Context, invitation: Invitation) -> anyhow::Result<()> {
    let request = Register {
        organisation: context.organisation.clone(),
        firewall: invitation.id,
        labels: invitation.labels.into_iter().collect(),
        uses: invitation.uses,
        lifetime_seconds: invitation.expires.map(|lifetime| lifetime.as_secs()),
    };

    let token = context.client.ask(request).await?;
    context.output.report(&json!({"token": token}), || &token)
}

async fn remove(context: &Context, id: &str, confirmation: Confirmation) -> anyhow::Result<()> {
    confirmation.require(&format!(
        "Remove {id} and its configuration? The host keeps its rules."
    ))?;

    let firewall = id.to_owned();
    context.client.send_change(Unregister { firewall }).await?;
    context
        .output
        .report(&json!({"removed": id}), || format!("Removed {id}."))
}

fn row(firewall: &Firewall) -> [String; 6] {
    let foreign = firewall
        .other_firewalls
        .iter()
        .map(|name| format!("also filtered by {name}"));

    let troubles = firewall.problem.iter().chain(&firewall.troubles).cloned();
    [
        firewall.id.clone(),
        if firewall.online { "yes" } else { "no" }.to_owned(),
        firewall.state.to_string(),
        firewall
            .revision
            .map_or("-".to_owned(), |revision| revision.to_string()),
        wording::labels(firewall).join(","),
        troubles.chain(foreign).collect::<Vec<_>>().join("; "),
    ]
}
