//! The addresses at which peers look for the SMC. They dial all at once, and the active node answers.

use console::Output;
use protocol::gate::MAX_ADDRESSES;
use serde_json::json;
use space::{Error, Handle, Result};

use crate::records::Server;
use crate::settings::{Settings, port_of};
use crate::store;

#[derive(clap::Subcommand)]
pub(crate) enum NodeCommand {
    /// Show the addresses
    List,
    /// Tell agents, workers and clients of another node
    Add {
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
    /// Stop telling them of a node
    Remove {
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
}

impl NodeCommand {
    pub(crate) async fn run(
        self,
        system: &Handle,
        own: &str,
        output: Output,
    ) -> anyhow::Result<()> {
        let addresses = store::atomically(system, |system| async move {
            change(&system, |addresses| self.apply(addresses, own)).await
        });
        let addresses = addresses.await?;
        output.report(&json!({"addresses": addresses}), || addresses.join("\n"))
    }

    fn apply(self, addresses: &mut Vec<String>, own: &str) -> Result<()> {
        match self {
            Self::Add { address } if !addresses.contains(&address) => {
                port_of(&address).map_err(Error::invalid)?;
                if addresses.len() >= MAX_ADDRESSES {
                    return Err(Error::invalid(format!(
                        "an SMC may have {MAX_ADDRESSES} nodes"
                    )));
                }
                addresses.push(address);
            }
            Self::Remove { address } if address == own => {
                return Err(Error::invalid(format!(
                    "{address} is this node; stop it, and remove it on the one that takes over"
                )));
            }
            Self::Remove { address } if !addresses.contains(&address) => {
                return Err(Error::invalid(format!("there is no node {address}")));
            }
            Self::Remove { address } => addresses.retain(|known| *known != address),
            Self::Add { .. } | Self::List => {}
        }

        Ok(())
    }
}

/// Makes sure that this node is listed. An SMC that is alone has moved if it is not.
pub(crate) async fn announce(system: &Handle, settings: &Settings) -> Result<()> {
    let list_own = |addresses: &mut Vec<String>| {
        if addresses.contains(&settings.address) {
            return Ok(());
        }

        if settings.database.is_none() && addresses.len() == 1 {
            addresses.clear();
        }

        tracing::warn!(
            "{} is a new address: agents that were not told of it by `smc node add` \
             need it in their agent.toml",
            settings.address
        );
        addresses.push(settings.address.clone());

        Ok(())
    };

    change(system, list_own).await.map(drop)
}

async fn change(
    system: &Handle,
    edit: impl FnOnce(&mut Vec<String>) -> Result<()>,
) -> Result<Vec<String>> {
    let before = Server::load(system).await?;
    let mut server = before.clone();
    edit(&mut server.addresses)?;

    if server != before {
        // Not a replacement, which would keep its place: peers wait for a later entry.
        store::take::<Server>(system, Server::KEY).await?;
        store::add(system, &server).await?;
    }

    Ok(server.addresses)
}
