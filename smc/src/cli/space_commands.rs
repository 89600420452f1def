//! `smc space`.

use clap::Subcommand;
use console::{Output, SpaceCommand};
use serde_json::json;
use space::{ContainerSpec, Handle};

use crate::model::containers;

#[derive(Subcommand)]
pub(super) enum SpaceCommands {
    /// Create a container
    Create {
        name: String,
        /// Any of key, label, fifo, type, linda and query [default: all]
        #[arg(long, value_delimiter = ',')]
        coordinators: Option<Vec<String>>,
    },
    /// Delete a container that you created, with its entries
    Delete { name: String },
    /// List the containers
    List,
    #[command(flatten)]
    Entries(SpaceCommand),
}

impl SpaceCommands {
    pub(super) async fn run(self, system: &Handle, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Create { name, coordinators } => {
                let spec = match coordinators {
                    Some(chosen) => ContainerSpec::new(&name, chosen),
                    None => ContainerSpec::standard(&name),
                };
                system.create_container(spec.clone()).await?;
                output.report(&spec, || format!("Created {name}."))
            }
            Self::Delete { name } => {
                anyhow::ensure!(
                    containers::specs().iter().all(|own| own.name != name),
                    "the SMC needs `{name}`"
                );
                system.delete_container(&name).await?;
                output.report(&json!({"deleted": name}), || format!("Deleted {name}."))
            }
            Self::List => {
                let all = system.containers().await?;
                let rows = all.iter().map(|spec| {
                    [
                        spec.name.clone(),
                        spec.durable.to_string(),
                        spec.coordinators.join(","),
                    ]
                });

                output.report(&all, || {
                    console::table(["NAME", "DURABLE", "COORDINATORS"], rows)
                })
            }
            Self::Entries(command) => command.run(system, output).await,
        }
    }
}
