//! One caller's view of one organisation, through which a service does the caller's work.

use std::collections::{BTreeMap, BTreeSet};

use protocol::deploy::Deployment;
use space::service::Call;
use space::{Attributes, Error, Handle, Query, Result, Timeout};

use super::counters::Counter;
use super::errors::{denied, no_such_deployment};
use super::ids::{DeploymentNumber, FirewallId, OrganisationId, RevisionNumber, UserId};
use super::records::{Configured, StoredDeployment};
use super::store::{self, Record};

/// A caller, the organisation that their request is for, and the two ways to reach its records.
pub(crate) struct OrganisationView {
    /// Access on the caller's behalf. The policy decides what it sees and may change.
    pub(crate) as_caller: Handle,
    /// The service's own access, for its own records.
    pub(crate) as_service: Handle,
    pub(crate) organisation: OrganisationId,
    /// The caller, who is the author of what changes.
    pub(crate) author: UserId,
}

impl OrganisationView {
    /// The view for a request, which may name an organisation.
    pub(crate) fn of(call: &Call, named: Option<&str>) -> Result<Self> {
        Ok(Self {
            as_caller: call.space.clone(),
            as_service: call.records.clone(),
            organisation: organisation_of(&call.caller, named)?,
            author: UserId::of(&call.caller),
        })
    }

    /// The view of the SMC itself, or of its local operator.
    pub(crate) fn local(system: Handle, organisation: &OrganisationId) -> Result<Self> {
        Ok(Self {
            as_caller: system.clone(),
            as_service: system,
            organisation: OrganisationId::checked(organisation.as_str())?,
            author: UserId::system(),
        })
    }

    /// Waits for other changes to the configuration, and holds further ones off until this commits.
    pub(crate) async fn lock_configuration(&self) -> Result<Counter<RevisionNumber>> {
        Counter::lock(&self.as_service, &self.organisation).await
    }

    /// As [`Self::lock_configuration`], for requests to start, approve or cancel a deployment.
    pub(crate) async fn lock_deployments(&self) -> Result<Counter<DeploymentNumber>> {
        Counter::lock(&self.as_service, &self.organisation).await
    }

    /// The deployment with this number, if the caller may read it.
    pub(crate) async fn deployment(&self, number: DeploymentNumber) -> Result<StoredDeployment> {
        let stored = store::get(&self.as_caller, &self.organisation.key(&number)).await?;
        stored.ok_or_else(|| no_such_deployment(number))
    }

    /// The firewalls whose configuration the caller may read.
    pub(crate) async fn visible_firewalls(&self) -> Result<BTreeMap<FirewallId, Configured>> {
        store::map_owned_by(&self.as_caller, &self.organisation).await
    }

    /// The firewalls that have a configuration which the caller may not read.
    pub(crate) async fn hidden_firewalls(&self) -> Result<BTreeSet<FirewallId>> {
        let all = self.configured_ids(&self.as_service).await?;
        let visible = self.configured_ids(&self.as_caller).await?;

        Ok(&all - &visible)
    }

    async fn configured_ids(&self, space: &Handle) -> Result<BTreeSet<FirewallId>> {
        let own = Query::label(self.organisation.as_str());
        let entries = space
            .peek(Configured::CONTAINER, &own, Timeout::ZERO)
            .await?;
        let keys = entries.iter().filter_map(|entry| entry.key.as_deref());

        Ok(keys.map(FirewallId::new).collect())
    }
}

/// The organisation that a request is for: the one that it names, or the caller's only one.
pub(crate) fn organisation_of(caller: &Attributes, named: Option<&str>) -> Result<OrganisationId> {
    match (named, caller.values("affiliation")) {
        (Some(named), own) if own.iter().any(|one| one == named) => OrganisationId::checked(named),
        (Some(named), _) => Err(denied(format!("you do not belong to `{named}`"))),
        (None, [only]) => OrganisationId::checked(only),
        (None, []) => Err(denied("you belong to no organisation")),
        (None, _) => Err(Error::invalid(
            "you belong to several organisations; add --organisation",
        )),
    }
}

/// Takes the hidden firewalls out of a deployment, and with them a reason that might name one.
pub(crate) fn redact(mut deployment: Deployment, hidden: &BTreeSet<FirewallId>) -> Deployment {
    if hidden.is_empty() {
        return deployment;
    }

    let count = deployment.targets.len();
    deployment
        .targets
        .retain(|target| !hidden.contains(&FirewallId::new(&target.planned.firewall)));

    if deployment.targets.len() < count && deployment.reason.is_some() {
        deployment.reason = Some("it involves firewalls that you may not see".to_owned());
    }

    deployment
}
