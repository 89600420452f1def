//! `smc firewall`.

use clap::Subcommand;
use console::{Invitation, Output, note};
use protocol::configure::Register;
use serde_json::json;
use space::Handle;

use crate::configuration::{register_firewall, unregister};
use crate::model::store;
use crate::model::view::OrganisationView;

#[derive(Subcommand)]
pub(super) enum FirewallCommand {
    /// Print a join token for one firewall, or with --uses for many
    Add {
        #[command(flatten)]
        invitation: Invitation,
        /// The organisation that owns it
        #[arg(long, value_name = "ORG")]
        affiliation: String,
    },
    /// Revoke a firewall at once; it keeps its rules
    Remove { id: String },
}

impl FirewallCommand {
    pub(super) async fn run(self, system: &Handle, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Add {
                invitation:
                    Invitation {
                        id,
                        uses,
                        labels,
                        expires,
                    },
                affiliation,
            } => {
                let lifetime_seconds = expires.map(|lifetime| lifetime.as_secs());
                let request = Register {
                    organisation: None,
                    firewall: id,
                    labels: labels.into_iter().collect(),
                    uses,
                    lifetime_seconds,
                };

                let register = |system| async {
                    register_firewall(&OrganisationView::local(system, &affiliation)?, request)
                        .await
                };
                let token = store::atomically(system, register).await?;

                output.report(&json!({"token": token}), || &token)
            }
            Self::Remove { id } => {
                let id = id.as_str();
                store::atomically(system, |system| async move {
                    unregister(&system, &system, "system", id).await
                })
                .await?;

                note(format!(
                    "{id} keeps its rules. To take them out, run there: nft delete table inet {}",
                    ruleset::TABLE
                ));

                output.report(&json!({"removed": id}), || format!("Removed {id}."))
            }
        }
    }
}
