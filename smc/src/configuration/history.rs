//! `history`: the newest revisions and deployments, as far as the caller may see them.

use std::slice;

use protocol::configure::{GetHistory, History, Revision};
use space::{Query, Result, Timeout};

use crate::model::ids::FirewallId;
use crate::model::records::StoredDeployment;
use crate::model::store::{self, Record};
use crate::model::view::{OrganisationView, redact};

const DEFAULT_LIMIT: usize = 50;

pub(super) async fn history(view: &OrganisationView, request: &GetHistory) -> Result<History> {
    let hidden = view.hidden_firewalls().await?;
    let limit = match request.limit {
        0 => DEFAULT_LIMIT,
        limit => limit,
    };
    let is_wanted = |id: &String| request.firewall.as_ref().is_none_or(|wanted| wanted == id);

    let pick_revision = |mut revision: Revision| {
        if revision.firewalls.is_empty() {
            return request.firewall.is_none().then_some(revision);
        }

        revision
            .firewalls
            .retain(|id, _| !hidden.contains(&FirewallId::new(id)));
        revision.firewalls.keys().any(is_wanted).then_some(revision)
    };

    let pick_deployment = |stored: StoredDeployment| {
        let deployment = redact(stored.deployment, &hidden);
        let mut targets = deployment.targets.iter();
        let has_wanted_target = targets.any(|target| is_wanted(&target.planned.firewall));
        has_wanted_target.then_some(deployment)
    };

    Ok(History {
        revisions: newest(view, limit, pick_revision).await?,
        deployments: newest(view, limit, pick_deployment).await?,
    })
}

/// Up to `limit` of what `pick` makes of the organisation's records, newest first.
async fn newest<R: Record, T>(
    view: &OrganisationView,
    limit: usize,
    pick: impl Fn(R) -> Option<T>,
) -> Result<Vec<T>> {
    let own = Query::label(view.organisation.as_str());
    let entries = view
        .as_caller
        .peek(R::CONTAINER, &own, Timeout::ZERO)
        .await?;

    // Decoded one at a time, since most are never needed.
    let mut found = Vec::new();
    for entry in entries.iter().rev() {
        let record = store::decode(slice::from_ref(entry))?.pop();
        found.extend(record.and_then(&pick));
        if found.len() == limit {
            break;
        }
    }

    Ok(found)
}
