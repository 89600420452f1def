//! The deployment service. It decides whether a deployment may run; the [`crate::fleet`] runs it.

use jiff::Timestamp;
use protocol::configure::{Goal, Selection};
use protocol::deploy::{Deploy, DeployRequest, Deployment, Move, Options, Progress, State, Target};
use serde_json::Value;
use space::service::{self, Call};
use space::{Attributes, Error, ErrorKind, Handle, Result};

use super::ban_requests;
use super::outcomes::end_unfinished;
use crate::identity::still_has_rights;
use crate::model::counters::{COUNTER, Counter};
use crate::model::errors::{denied, may_not};
use crate::model::planning::moves;
use crate::model::records::{Approval, FourEyes, Queued, StoredDeployment};
use crate::model::store::{self, key_in};
use crate::model::view::OrganisationView;

const CONCURRENCY: usize = 64;
const MAX_SOAK_SECONDS: u64 = 86_400;

pub(crate) async fn serve_deployments(
    space: &Handle,
) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, DeployRequest::TYPE, CONCURRENCY, answer).await
}

async fn answer(call: Call, request: DeployRequest) -> Result<Value> {
    let view = |named: &Option<String>| OrganisationView::of(&call, named.clone());
    match request {
        DeployRequest::Deploy(request) => store::json(
            deploy(
                &view(&request.selection.organisation)?,
                &call.caller,
                request,
            )
            .await,
        ),
        DeployRequest::Approve(request) => {
            store::json(approve(&view(&request.organisation)?, request.deployment).await)
        }
        DeployRequest::Cancel(request) => {
            store::json(cancel(&view(&request.organisation)?, request.deployment).await)
        }
        DeployRequest::SetBan(request) => store::json(
            ban_requests::set(&view(&request.organisation)?, &call.caller, request).await,
        ),
        DeployRequest::SetDefence(request) => store::json(
            ban_requests::set_defence(&view(&request.organisation)?, &call.caller, request).await,
        ),
    }
}

async fn deploy(
    view: &OrganisationView,
    caller: &Attributes,
    Deploy {
        selection,
        moves: shown,
        options,
    }: Deploy,
) -> Result<Deployment> {
    let counter = lock_deployments(view).await?;

    if moves(view, &selection).await? != shown || matches!(selection.goal, Goal::Deployment(_)) {
        return Err(Error::new(
            ErrorKind::Conflict,
            "the plan is stale: something was pushed or deployed since it was shown; plan again",
        ));
    }

    if shown.is_empty() {
        return Err(Error::new(
            ErrorKind::NotFound,
            "there is nothing to deploy",
        ));
    }

    let needs_approval = FourEyes::is_required(&view.as_service, &view.organisation).await?;
    let deployment = Deployment {
        organisation: view.organisation.clone(),
        id: counter.advance(&view.as_service).await?,
        author: view.author.clone(),
        approver: None,
        time: Timestamp::now(),
        goal: selection.goal,
        targets: into_waves(shown, &options)?,
        options,
        state: if needs_approval {
            State::AwaitingApproval
        } else {
            State::Running
        },
        reason: None,
        finished: false,
        version: 0,
    };

    let stored = StoredDeployment {
        deployment,
        by: caller.clone(),
    };

    store::add(&view.as_caller, &stored)
        .await
        .map_err(may_not("deploy"))?;

    if !needs_approval {
        enqueue(&view.as_service, &stored.deployment, None).await?;
    }

    Ok(stored.deployment)
}

async fn approve(view: &OrganisationView, id: u64) -> Result<Deployment> {
    lock_deployments(view).await?;
    let mut stored = load_visible(view, id).await?;
    let deployment = &mut stored.deployment;
    if deployment.state != State::AwaitingApproval {
        return Err(Error::invalid(format!(
            "deployment {id} does not await approval: it is {}",
            deployment.state
        )));
    }

    if deployment.author == view.author {
        return Err(denied("a second person must approve your deployment"));
    }

    if !still_has_rights(&view.as_service, &stored.by).await? {
        let author = &deployment.author;
        return Err(denied(format!(
            "{author} has lost a right since making it; cancel it"
        )));
    }

    let organisation = view.organisation.clone();
    let author = deployment.author.clone();
    let approver = view.author.clone();
    store::add(
        &view.as_caller,
        &Approval {
            organisation,
            deployment: id,
            author,
            approver,
        },
    )
    .await
    .map_err(may_not("approve it"))?;

    deployment.state = State::Running;
    deployment.approver = Some(view.author.clone());
    deployment.version += 1;
    enqueue(&view.as_service, deployment, None).await?;
    store::put(&view.as_service, std::slice::from_ref(&stored)).await?;

    Ok(stored.deployment)
}

async fn cancel(view: &OrganisationView, id: u64) -> Result<()> {
    lock_deployments(view).await?;
    let mut stored = load_visible(view, id).await?;
    let deployment = &mut stored.deployment;
    if !matches!(deployment.state, State::Running | State::AwaitingApproval) {
        return Err(Error::invalid(format!(
            "deployment {id} is already {}",
            deployment.state
        )));
    }

    enqueue(&view.as_caller, deployment, Some(view.author.clone()))
        .await
        .map_err(may_not("cancel it"))?;

    if deployment.state == State::AwaitingApproval {
        end_unfinished(deployment, &format!("{} cancelled it", view.author));
        store::put(&view.as_service, std::slice::from_ref(deployment)).await?;
        store::put(&view.as_service, &[stored]).await?;
    }

    Ok(())
}

async fn lock_deployments(view: &OrganisationView) -> Result<Counter> {
    Counter::lock(&view.as_service, &view.organisation, COUNTER).await
}

/// The deployment, if the caller may see it and all of its targets.
async fn load_visible(view: &OrganisationView, id: u64) -> Result<StoredDeployment> {
    moves(
        view,
        &Selection {
            goal: Goal::Deployment(id),
            ..Selection::default()
        },
    )
    .await?;

    let stored = store::get(&view.as_caller, &key_in(&view.organisation, id)).await?;
    stored.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no deployment {id}")))
}

async fn enqueue(
    space: &Handle,
    deployment: &Deployment,
    cancelled_by: Option<String>,
) -> Result<()> {
    store::add(
        space,
        &Queued {
            organisation: deployment.organisation.clone(),
            deployment: deployment.id,
            cancelled_by,
        },
    )
    .await
}

fn into_waves(moves: Vec<Move>, options: &Options) -> Result<Vec<Target>> {
    if let Some(stranger) = options
        .canary
        .iter()
        .find(|id| moves.iter().all(|planned| planned.firewall != **id))
    {
        return Err(Error::invalid(format!(
            "the canary `{stranger}` is not in the plan"
        )));
    }

    if options.soak_seconds > MAX_SOAK_SECONDS {
        return Err(Error::invalid("a wave soaks for at most a day"));
    }

    let (canaries, rest): (Vec<Move>, Vec<Move>) = moves
        .into_iter()
        .partition(|planned| options.canary.contains(&planned.firewall));
    let first = if canaries.is_empty() { 1 } else { 2 };
    let size = options.wave_size.unwrap_or(usize::MAX).max(1);

    let rest = rest
        .into_iter()
        .enumerate()
        .map(|(place, planned)| (first + place / size, planned));

    let waves = canaries.into_iter().map(|planned| (1, planned)).chain(rest);
    Ok(waves
        .map(|(wave, planned)| Target {
            planned,
            wave,
            progress: Progress::Waiting,
            reason: None,
        })
        .collect())
}
