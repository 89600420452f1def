//! `smc node`.

use console::Output;
use protocol::gate::MAX_ADDRESSES;
use serde_json::json;
use space::{Error, Handle, Result};

use crate::model::store;
use crate::server::nodes;
use crate::settings::port_of;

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
            nodes::change(&system, |addresses| self.apply(addresses, own)).await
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
