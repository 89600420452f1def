//! The addresses at which peers look for the SMC. They dial all at once, and the active node
//! answers.

use space::{Handle, Result};

use crate::model::records::Server;
use crate::model::store;
use crate::settings::Settings;

/// Makes sure that this node is listed. If a lone SMC is not, it has moved, and its old address
/// goes.
pub(crate) async fn announce(system: &Handle, settings: &Settings) -> Result<()> {
    change(system, |addresses| {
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
    })
    .await?;

    Ok(())
}

/// Edits the list of addresses, and returns it as it then is.
pub(crate) async fn change(
    system: &Handle,
    edit: impl FnOnce(&mut Vec<String>) -> Result<()>,
) -> Result<Vec<String>> {
    let before = Server::load(system).await?;
    let mut server = before.clone();
    edit(&mut server.addresses)?;

    if server != before {
        // Taken and added, since peers wait for a later entry and a replacement keeps its place.
        store::take::<Server>(system, &Server::KEY).await?;
        store::add(system, &server).await?;
    }

    Ok(server.addresses)
}
