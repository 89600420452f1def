//! `smc firewall`.

use clap::Subcommand;
use console::{Invitation, Output, note};
use protocol::configure::Register;
use serde_json::json;
use space::Handle;

use crate::configuration::{register_firewall, unregister_firewall};
use crate::model::ids::{FirewallId, OrganisationId, UserId};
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
                invitation,
                affiliation,
            } => {
                let token = add(system, invitation, &OrganisationId::new(affiliation)).await?;
                output.report(&json!({"token": token}), || &token)
            }
            Self::Remove { id } => {
                let id = &FirewallId::new(id);
                store::atomically(system, |system| async move {
                    unregister_firewall(&system, &system, UserId::system(), id).await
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

/// Returns the join token.
async fn add(
    system: &Handle,
    invitation: Invitation,
    organisation: &OrganisationId,
) -> space::Result<String> {
    let request = Register {
        organisation: None,
        firewall: invitation.id,
        labels: invitation.labels.into_iter().collect(),
        uses: invitation.uses,
        lifetime_seconds: invitation.expires.map(|lifetime| lifetime.as_secs()),
    };

    store::atomically(system, |system| async move {
        register_firewall(&OrganisationView::local(system, organisation)?, request).await
    })
    .await
}
