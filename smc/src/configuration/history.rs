//! `history`.

use protocol::configure::{GetHistory, History, Revision};
use space::{Query, Result, Timeout};

use crate::model::records::StoredDeployment;
use crate::model::store::{self, Record};
use crate::model::view::{OrganisationView, without};

const DEFAULT_LIMIT: usize = 50;

pub(super) async fn history(view: &OrganisationView, request: &GetHistory) -> Result<History> {
    let hidden = view.hidden_firewalls().await?;
    let limit = if request.limit == 0 {
        DEFAULT_LIMIT
    } else {
        request.limit
    };

    let is_wanted = |id: &String| request.firewall.as_ref().is_none_or(|wanted| wanted == id);
    let revisions = newest(view, limit, |mut revision: Revision| {
        let changed_any = !revision.firewalls.is_empty();
        revision.firewalls.retain(|id, _| !hidden.contains(id));
        (revision.firewalls.keys().any(is_wanted) || !changed_any && request.firewall.is_none())
            .then_some(revision)
    });

    let deployments = newest(view, limit, |stored: StoredDeployment| {
        let deployment = without(stored.deployment, &hidden);
        deployment
            .targets
            .iter()
            .any(|target| is_wanted(&target.planned.firewall))
            .then_some(deployment)
    });

    Ok(History {
        revisions: revisions.await?,
        deployments: deployments.await?,
    })
}

async fn newest<R: Record, T>(
    view: &OrganisationView,
    limit: usize,
    pick: impl Fn(R) -> Option<T>,
) -> Result<Vec<T>> {
    let entries = view
        .as_caller
        .peek(
            R::CONTAINER,
            &Query::label(&view.organisation),
            Timeout::ZERO,
        )
        .await?;

    let mut found = Vec::new();
    for entry in entries.rchunks(1) {
        found.extend(store::decode(entry)?.into_iter().filter_map(&pick));
        if found.len() == limit {
            break;
        }
    }

    Ok(found)
}
