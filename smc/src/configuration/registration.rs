//! Registering and removing firewalls.

use protocol::configure::Register;
use space::{Error, ErrorKind, Handle, Query, Result, Timeout};

use crate::identity::{StoredJoinToken, claim_id, release_id};
use crate::model::errors::{denied, may_not};
use crate::model::records::Registration;
use crate::model::view::OrganisationView;
use crate::model::{containers, store};
use crate::settings::check_name;

/// Returns the join token. For a firewall that is registered, it replaces the earlier tokens, and
/// the host that uses it replaces the earlier host.
pub(crate) async fn register_firewall(
    view: &OrganisationView,
    request: Register,
) -> Result<String> {
    let refusal = || may_not("register this firewall");
    if let Some(id) = &request.firewall {
        check_name("a firewall", id)?;
        let counter = view.lock_configuration().await?;
        let known: Option<Registration> = store::get(&view.as_service, id).await?;
        let known = known.filter(|known| known.organisation == view.organisation);

        let new = Registration {
            id: id.clone(),
            organisation: view.organisation.clone(),
            ..Registration::default()
        };

        let mut host = Registration {
            managed: true,
            ..known.clone().unwrap_or(new)
        };
        host.labels.extend(request.labels.clone());
        store::put(&view.as_caller, std::slice::from_ref(&host))
            .await
            .map_err(refusal())?;

        if known.is_none() {
            claim_id(&view.as_service, "a firewall", id).await?;
        }

        StoredJoinToken::withdraw(&view.as_service, id).await?;
        view.refresh(counter, None, &format!("{id} registered"))
            .await?;
    }

    StoredJoinToken::issue(view, request)
        .await
        .map_err(refusal())
}

pub(crate) async fn unregister(
    space: &Handle,
    records: &Handle,
    author: &str,
    id: &str,
) -> Result<()> {
    let unknown = || Error::new(ErrorKind::NotFound, format!("there is no firewall `{id}`"));
    let Registration { organisation, .. } = store::get(space, id).await?.ok_or_else(unknown)?;
    let view = OrganisationView {
        as_caller: space.clone(),
        as_service: records.clone(),
        organisation,
        author: author.to_owned(),
    };

    let counter = view.lock_configuration().await?;
    let taken = store::take::<Registration>(space, id).await?;
    taken.ok_or_else(|| denied(format!("the policy does not let you remove {id}")))?;
    StoredJoinToken::withdraw(records, id).await?;
    release_id(records, id).await?;
    view.refresh(counter, Some(id), &format!("{id} removed"))
        .await?;

    // Last, since the fleet's task waits for these entries while they are locked.
    for container in containers::removed_with_firewall() {
        records
            .take(container, &Query::key(id).optional(), Timeout::ZERO)
            .await?;
    }

    Ok(())
}
