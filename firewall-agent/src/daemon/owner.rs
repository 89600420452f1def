//! Whose bans and events the agent's folder holds.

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

/// After an enrolment under another id, organisation or SMC, drops the bans that the new owner
/// could not see and the events that it must not. The rules stay until it deploys its own.
pub(crate) fn clear_if_changed(directory: &Path, identity: &Identity) -> anyhow::Result<()> {
    let Identity {
        firewall,
        organisation,
        ca_pem,
        ..
    } = identity.clone();

    let path = directory.join(FILE);
    let owner = Owner {
        firewall,
        organisation,
        ca_pem,
    };

    match state::read_or_default::<Recorded>(&path)?.owner {
        Some(before) if before == owner => return Ok(()),
        Some(_) => {
            tracing::warn!("it has a new owner; dropping the earlier one's bans and unsent events");

            let removals = [
                fs::remove_file(directory.join(Bans::FILE)),
                fs::remove_file(directory.join(SmcRoute::FILE)),
                fs::remove_dir_all(directory.join(Spool::FOLDER)),
            ];

            for removal in removals {
                match removal {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    other => other.context("cannot drop what the earlier owner left")?,
                }
            }
        }
        None => {}
    }

    state::write(&path, &Recorded { owner: Some(owner) })
}

#[derive(Default, Serialize, Deserialize)]
struct Recorded {
    owner: Option<Owner>,
}
