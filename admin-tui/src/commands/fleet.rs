//! `firewalls`, and `firewall add|show|remove`.

use console::{Invitation, table};
use protocol::configure::{Register, Unregister};
use protocol::monitor::{Firewall, GetFirewalls};
use serde_json::json;

use super::{Confirmation, Context};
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
        let Context {
            client,
            output,
            organisation,
        } = context;

        match self {
            Self::Firewalls => {
                let firewalls = client.ask(GetFirewalls {}).await?;
                output.report(&firewalls, || match firewalls.is_empty() {
                    true => "No firewalls yet. Register one with `firewall add`.".to_owned(),
                    false => table(
                        ["ID", "ONLINE", "STATE", "REVISION", "LABELS", "NOTES"],
                        firewalls.iter().map(row),
                    ),
                })
            }
            Self::Firewall(FirewallCommand::Add(Invitation {
                id,
                labels,
                uses,
                expires,
            })) => {
                let organisation = organisation.clone();
                let labels = labels.into_iter().collect();
                let lifetime_seconds = expires.map(|lifetime| lifetime.as_secs());
                let token = client
                    .ask(Register {
                        organisation,
                        firewall: id,
                        labels,
                        uses,
                        lifetime_seconds,
                    })
                    .await?;

                output.report(&json!({"token": token}), || &token)
            }
            Self::Firewall(FirewallCommand::Show { id }) => {
                super::show_firewall::run(context, id).await
            }
            Self::Firewall(FirewallCommand::Remove { id, confirmation }) => {
                confirmation.require(&format!(
                    "Remove {id} and its configuration? The host keeps its rules."
                ))?;

                client
                    .send_change(Unregister {
                        firewall: id.clone(),
                    })
                    .await?;

                output.report(&json!({"removed": id}), || format!("Removed {id}."))
            }
        }
    }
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
