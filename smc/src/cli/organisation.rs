//! `smc organisation`.

use std::path::Path;

use console::Output;
use serde_json::json;

use super::local_access::with_system_access;
use crate::model::ids::OrganisationId;
use crate::model::records::FourEyes;
use crate::model::store;

/// Sets whether deployments need a second person, if `four_eyes` is given, and shows the setting.
pub(super) async fn run(
    directory: &Path,
    name: &str,
    four_eyes: Option<bool>,
    output: Output,
) -> anyhow::Result<()> {
    let organisation = OrganisationId::checked(name)?;

    let required = with_system_access(directory, async |system| {
        if let Some(required) = four_eyes {
            let setting = FourEyes {
                organisation: organisation.clone(),
                required,
            };
            store::put(system, &setting).await?;
        }

        Ok(FourEyes::is_required(system, &organisation).await?)
    })
    .await?;

    output.report(&json!({"four_eyes": required}), || {
        format!("Four-eyes approval for {name}: {required}")
    })
}
