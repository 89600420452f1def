//! `history`.

use std::collections::BTreeSet;

use protocol::configure::{GetHistory, History, Revision};
use protocol::deploy::Deployment;
use space::{Query, Result, Timeout};

use super::Editor;
use crate::records::{Configured, StoredDeployment};
use crate::store::{self, Record};

const DEFAULT_LIMIT: usize = 50;

pub(super) async fn history(editor: &Editor, request: &GetHistory) -> Result<History> {
    let hidden = editor.hidden_firewalls().await?;
    let limit = if request.limit == 0 {
        DEFAULT_LIMIT
    } else {
        request.limit
    };

    let is_wanted = |id: &String| request.firewall.as_ref().is_none_or(|wanted| wanted == id);
    let revisions = newest(editor, limit, |mut revision: Revision| {
        let changed_any = !revision.firewalls.is_empty();
        revision.firewalls.retain(|id, _| !hidden.contains(id));
        (revision.firewalls.keys().any(is_wanted) || !changed_any && request.firewall.is_none())
            .then_some(revision)
    });

    let deployments = newest(editor, limit, |stored: StoredDeployment| {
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

/// The deployment, less the firewalls that the caller may not see.
pub(crate) async fn visible_part(editor: &Editor, deployment: Deployment) -> Result<Deployment> {
    Ok(without(deployment, &editor.hidden_firewalls().await?))
}

impl Editor {
    async fn hidden_firewalls(&self) -> Result<BTreeSet<String>> {
        let own = Query::label(&self.organisation);
        let all = self
            .records
            .peek(Configured::CONTAINER, &own, Timeout::ZERO)
            .await?;

        let mut hidden: BTreeSet<String> =
            all.iter().filter_map(|entry| entry.key.clone()).collect();
        for entry in self
            .space
            .peek(Configured::CONTAINER, &own, Timeout::ZERO)
            .await?
        {
            hidden.remove(entry.key.as_deref().unwrap_or_default());
        }

        Ok(hidden)
    }
}

fn without(mut deployment: Deployment, hidden: &BTreeSet<String>) -> Deployment {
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

async fn newest<R: Record, T>(
    editor: &Editor,
    limit: usize,
    pick: impl Fn(R) -> Option<T>,
) -> Result<Vec<T>> {
    let entries = editor
        .space
        .peek(
            R::CONTAINER,
            &Query::label(&editor.organisation),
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
