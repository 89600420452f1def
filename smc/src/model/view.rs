//! One caller's view of one organisation.

use std::collections::BTreeSet;

use protocol::deploy::Deployment;
use space::service::Call;
use space::{Attributes, Error, Handle, Query, Result, Timeout};

use super::counters::{Counter, REVISION};
use super::errors::denied;
use super::records::Configured;
use super::store::Record;
use crate::settings::check_name;

/// Someone at work on one organisation's configuration.
pub(crate) struct OrganisationView {
    /// Access on their behalf.
    pub(crate) as_caller: Handle,
    /// The service's own access.
    pub(crate) as_service: Handle,
    pub(crate) organisation: String,
    pub(crate) author: String,
}

impl OrganisationView {
    pub(crate) fn of(call: &Call, organisation: Option<String>) -> Result<Self> {
        Ok(Self {
            as_caller: call.space.clone(),
            as_service: call.records.clone(),
            organisation: organisation_of(&call.caller, organisation)?,
            author: call.caller.user_id().unwrap_or_default().to_owned(),
        })
    }

    /// The SMC's own operator.
    pub(crate) fn local(system: Handle, organisation: &str) -> Result<Self> {
        check_name("an organisation", organisation)?;
        Ok(Self {
            as_caller: system.clone(),
            as_service: system,
            organisation: organisation.to_owned(),
            author: "system".to_owned(),
        })
    }

    /// Waits for the organisation's other changes, and holds further ones off until this one commits.
    pub(crate) async fn lock_configuration(&self) -> Result<Counter> {
        Counter::lock(&self.as_service, &self.organisation, REVISION).await
    }
}

/// The organisation that a request is for: the one that it names, or the caller's only one.
pub(crate) fn organisation_of(caller: &Attributes, named: Option<String>) -> Result<String> {
    let organisation = match (named, caller.values("affiliation")) {
        (Some(named), own) if own.contains(&named) => named,
        (Some(named), _) => return Err(denied(format!("you do not belong to `{named}`"))),
        (None, [only]) => only.clone(),
        (None, []) => return Err(denied("you belong to no organisation")),
        (None, _) => {
            return Err(Error::invalid(
                "you belong to several organisations; add --organisation",
            ));
        }
    };

    check_name("an organisation", &organisation).map(|()| organisation)
}

/// The deployment, less the firewalls that the caller may not see.
pub(crate) async fn visible_deployment(
    view: &OrganisationView,
    deployment: Deployment,
) -> Result<Deployment> {
    Ok(without(deployment, &view.hidden_firewalls().await?))
}

impl OrganisationView {
    pub(crate) async fn hidden_firewalls(&self) -> Result<BTreeSet<String>> {
        let own = Query::label(&self.organisation);
        let all = self
            .as_service
            .peek(Configured::CONTAINER, &own, Timeout::ZERO)
            .await?;

        let mut hidden: BTreeSet<String> =
            all.iter().filter_map(|entry| entry.key.clone()).collect();
        for entry in self
            .as_caller
            .peek(Configured::CONTAINER, &own, Timeout::ZERO)
            .await?
        {
            hidden.remove(entry.key.as_deref().unwrap_or_default());
        }

        Ok(hidden)
    }
}

pub(crate) fn without(mut deployment: Deployment, hidden: &BTreeSet<String>) -> Deployment {
    let count = deployment.targets.len();
    deployment
        .targets
        .retain(|target| !hidden.contains(&target.planned.firewall));

    if deployment.targets.len() < count {
        deployment.reason = deployment
            .reason
            .map(|_| "it involves firewalls that you may not see".to_owned());
    }

    deployment
}
