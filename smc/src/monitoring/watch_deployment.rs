//! Lets a client follow a deployment's progress.

use protocol::container::PROGRESS;
use protocol::deploy::Deployment;
use protocol::monitor::WatchDeployment;
use space::{Error, ErrorKind, Query, Result};

use super::paging::WAIT;
use crate::model::records::StoredDeployment;
use crate::model::store::{self, key_in};
use crate::model::view::{Editor, visible_part};

pub(super) async fn watch(editor: &Editor, request: &WatchDeployment) -> Result<Deployment> {
    let key = key_in(&editor.organisation, request.deployment);
    let unknown = || {
        Error::new(
            ErrorKind::NotFound,
            format!("there is no deployment {}", request.deployment),
        )
    };

    let StoredDeployment { mut deployment, .. } =
        store::get(&editor.space, &key).await?.ok_or_else(unknown)?;
    if let Some(seen) = request
        .seen
        .filter(|&seen| !deployment.finished && deployment.version <= seen)
    {
        let newer = Query::key(&key).then(format!("query(version > {seen}, 1)").parse()?);
        editor.records.peek(PROGRESS, &newer, WAIT).await.ok();
    }

    if let Some(live) = store::get::<Deployment>(&editor.records, &key)
        .await?
        .filter(|live| live.version > deployment.version)
    {
        deployment = live;
    }

    visible_part(editor, deployment).await
}
