//! `firewalls`, and `firewall add|remove`.

use console::{Invitation, table};
use protocol::configure::{Register, Unregister};
use protocol::monitor::{Firewall, GetFirewalls};
use serde_json::json;

use super::{Consent, Context};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List your firewalls and their state
    Firewalls,
    /// Register or remove firewalls
    #[command(subcommand)]
    Firewall(Membership),
}

#[derive(clap::Subcommand)]
pub(crate) enum Membership {
    /// Print a join token for one firewall, or with --uses for many
    Add(Invitation),
    /// Revoke a firewall at once; it keeps its rules
    Remove {
        id: String,
        #[command(flatten)]
        consent: Consent,
    },
}

impl Command {
    pub(super) async fn run(
        self,
        Context { client, output, organisation }: &Context,
    ) -> anyhow::Result<()> {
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
            Self::Firewall(Membership::Add(Invitation { id, labels, uses, expires })) => {
                let (organisation, labels) = (organisation.clone(), labels.into_iter().collect());
                let lifetime_seconds = expires.map(|lifetime| lifetime.as_secs());
                let token = client
                    .ask(Register { organisation, firewall: id, labels, uses, lifetime_seconds })
                    .await?;
                output.report(&json!({"token": token}), || &token)
            }
            Self::Firewall(Membership::Remove { id, consent }) => {
                consent.ask(&format!(
                    "Remove {id} and its configuration? The host keeps its rules."
                ))?;
                client.insist(Unregister { firewall: id.clone() }).await?;
                output.report(&json!({"removed": id}), || format!("Removed {id}."))
            }
        }
    }
}

fn row(firewall: &Firewall) -> [String; 6] {
    let labels: Vec<String> =
        firewall.labels.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let foreign = firewall.foreign_chains.iter().map(|chain| format!("also filtered by {chain}"));
    [
        firewall.id.clone(),
        if firewall.online { "yes" } else { "no" }.to_owned(),
        firewall.state.to_string(),
        firewall.revision.map_or("-".to_owned(), |revision| revision.to_string()),
        labels.join(","),
        firewall.problem.iter().cloned().chain(foreign).collect::<Vec<_>>().join("; "),
    ]
}
