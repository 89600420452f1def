//! `smc node`.

use std::path::Path;

use console::Output;
use protocol::gate::MAX_ADDRESSES;
use serde_json::json;
use space::{Error, Result};

use super::local_access::with_system_access;
use crate::model::store;
use crate::server::nodes;
use crate::settings::{Settings, port_of};

#[derive(clap::Subcommand)]
pub(super) enum NodeCommand {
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
    pub(super) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        let own = &Settings::read(directory)?.address;

        with_system_access(directory, async |system| {
            let addresses = store::atomically(system, |system| async move {
                nodes::change(&system, |addresses| self.apply(addresses, own)).await
            })
            .await?;

            output.report(&json!({"addresses": addresses}), || addresses.join("\n"))
        })
        .await
    }

    /// Changes the list as the command says. `own` is this node's address.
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
