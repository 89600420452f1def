//! Lets a client follow a deployment's progress.

use protocol::container::PROGRESS;
use protocol::deploy::Deployment;
use protocol::monitor::WatchDeployment;
use space::{Error, ErrorKind, Query, Result};

use super::paging::LONG_POLL_TIMEOUT;
use crate::model::records::StoredDeployment;
use crate::model::store::{self, key_in};
use crate::model::view::{OrganisationView, visible_deployment};

pub(super) async fn watch(
    view: &OrganisationView,
    request: &WatchDeployment,
) -> Result<Deployment> {
    let key = key_in(&view.organisation, request.deployment);
    let unknown = || {
        Error::new(
            ErrorKind::NotFound,
            format!("there is no deployment {}", request.deployment),
        )
    };

    let StoredDeployment { mut deployment, .. } = store::get(&view.as_caller, &key)
        .await?
        .ok_or_else(unknown)?;
    if let Some(seen) = request
        .seen
        .filter(|&seen| !deployment.finished && deployment.version <= seen)
    {
        let newer = Query::key(&key).then(format!("query(version > {seen}, 1)").parse()?);
        view.as_service
            .peek(PROGRESS, &newer, LONG_POLL_TIMEOUT)
            .await
            .ok();
    }

    if let Some(live) = store::get::<Deployment>(&view.as_service, &key)
        .await?
        .filter(|live| live.version > deployment.version)
    {
        deployment = live;
    }

    visible_deployment(view, deployment).await
}
