//! Registers and removes firewalls.

use std::collections::BTreeMap;

use protocol::configure::Register;
use space::{Handle, Result};

use crate::identity::{StoredJoinToken, claim_id, release_id};
use crate::model::errors::{may_not, not_allowed, not_found};
use crate::model::ids::{FirewallId, UserId};
use crate::model::records::Registration;
use crate::model::view::OrganisationView;
use crate::model::{containers, store};
use crate::settings::check_name;

const REGISTER: &str = "register this firewall";

/// Registers the firewall that the request names, if it names one, and returns a join token.
///
/// For a firewall that is registered already, the token replaces its earlier tokens, and the host
/// that uses it replaces the earlier host.
pub(crate) async fn register_firewall(
    view: &OrganisationView,
    request: Register,
) -> Result<String> {
    if let Some(name) = &request.firewall {
        check_name("a firewall", name)?;
        store_registration(view, &FirewallId::new(name), &request.labels).await?;
    }

    StoredJoinToken::issue(view, request)
        .await
        .map_err(may_not(REGISTER))
}

async fn store_registration(
    view: &OrganisationView,
    id: &FirewallId,
    labels: &BTreeMap<String, String>,
) -> Result<()> {
    let counter = view.lock_configuration().await?;
    let known: Option<Registration> = store::get(&view.as_service, id).await?;
    let known = known.filter(|known| known.organisation == view.organisation);
    let is_new = known.is_none();

    let mut host =
        known.unwrap_or_else(|| Registration::new(id.clone(), view.organisation.clone()));
    host.managed = true;
    host.labels.extend(labels.clone());
    store::put(&view.as_caller, &host)
        .await
        .map_err(may_not(REGISTER))?;

    if is_new {
        claim_id(&view.as_service, "a firewall", id).await?;
    }

    StoredJoinToken::withdraw(&view.as_service, id).await?;
    view.resolve_again(counter, None, &format!("{id} registered"))
        .await
}

/// Removes a firewall, with its join tokens, its tables and what is known of it.
pub(crate) async fn unregister_firewall(
    as_caller: &Handle,
    as_service: &Handle,
    author: UserId,
    id: &FirewallId,
) -> Result<()> {
    let Some(Registration { organisation, .. }) = store::get(as_caller, id).await? else {
        return Err(not_found(format!("there is no firewall `{id}`")));
    };
    let view = OrganisationView {
        as_caller: as_caller.clone(),
        as_service: as_service.clone(),
        organisation,
        author,
    };

    let counter = view.lock_configuration().await?;
    store::take::<Registration>(as_caller, id)
        .await?
        .ok_or_else(|| not_allowed(format!("remove {id}")))?;

    StoredJoinToken::withdraw(as_service, id).await?;
    release_id(as_service, id).await?;
    view.resolve_again(counter, Some(id), &format!("{id} removed"))
        .await?;

    // Last, since the fleet's task waits for these entries while they are locked.
    for container in containers::removed_with_firewall() {
        store::remove_entry(as_service, container, id.as_str()).await?;
    }

    Ok(())
}
