//! Lets a client follow a deployment, by the progress that `deployment/outcomes.rs` writes.

use protocol::container::PROGRESS;
use protocol::deploy::Deployment;
use protocol::monitor::WatchDeployment;
use space::{Query, Result};

use super::paging::LONG_POLL_TIMEOUT;
use crate::model::ids::DeploymentNumber;
use crate::model::store;
use crate::model::view::{OrganisationView, redact};

/// The deployment as it is now. If the client has seen that version, this first waits for the next.
pub(super) async fn watch(
    view: &OrganisationView,
    request: &WatchDeployment,
) -> Result<Deployment> {
    let number = DeploymentNumber::new(request.deployment);
    let key = view.organisation.key(&number);
    let mut deployment = view.deployment(number).await?.deployment;

    if let Some(seen) = request.seen
        && !deployment.finished
        && deployment.version <= seen
    {
        let newer = Query::key(key.as_str()).then(format!("query(version > {seen}, 1)").parse()?);
        view.as_service
            .peek(PROGRESS, &newer, LONG_POLL_TIMEOUT)
            .await
            .ok();
    }

    // `progressC` is ahead of `deploymentC` while the deployment runs.
    if let Some(progress) = store::get::<Deployment>(&view.as_service, &key).await?
        && progress.version > deployment.version
    {
        deployment = progress;
    }

    Ok(redact(deployment, &view.hidden_firewalls().await?))
}
