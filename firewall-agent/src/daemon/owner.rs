//! Records whose bans and events the agent's folder holds, and drops them when that changes.

use std::path::Path;
use std::{fs, io};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::events::Spool;
use crate::storage::identity::Identity;
use crate::storage::state::{self, Bans, SmcRoute};

const FILE: &str = "owner.json";

#[derive(PartialEq, Serialize, Deserialize)]
struct Owner {
    firewall: String,
    organisation: String,
    ca_pem: String,
}

#[derive(Default, Serialize, Deserialize)]
struct OwnerFile {
    owner: Option<Owner>,
}

/// After an enrolment under another id, organisation or SMC, drops the bans that the new owner
/// could not see and the events that it must not. The rules stay until it deploys its own.
pub(super) fn clear_if_changed(directory: &Path, identity: &Identity) -> anyhow::Result<()> {
    let owner = Owner {
        firewall: identity.firewall.clone(),
        organisation: identity.organisation.clone(),
        ca_pem: identity.ca_pem.clone(),
    };

    let path = directory.join(FILE);
    match state::read_or_default::<OwnerFile>(&path)?.owner {
        Some(before) if before == owner => return Ok(()),
        Some(_) => {
            tracing::warn!("it has a new owner; dropping the earlier one's bans and unsent events");
            clear(directory).context("cannot drop what the earlier owner left")?;
        }
        None => {}
    }

    state::write(&path, &OwnerFile { owner: Some(owner) })
}

fn clear(directory: &Path) -> io::Result<()> {
    let removals = [
        fs::remove_file(directory.join(Bans::FILE)),
        fs::remove_file(directory.join(SmcRoute::FILE)),
        fs::remove_dir_all(directory.join(Spool::FOLDER)),
    ];

    for removal in removals {
        match removal {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => other?,
        }
    }

    Ok(())
}
