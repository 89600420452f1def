//! Answers the deployment service's requests: decides whether a deployment may run, stores it, and
//! queues it for the fleet's task.

use jiff::Timestamp;
use protocol::configure::{Goal, Selection};
use protocol::deploy::{Deploy, DeployRequest, Deployment, Move, Options, Progress, State, Target};
use serde_json::Value;
use space::service::{self, Call};
use space::{Attributes, Error, ErrorKind, Handle, Result};

use super::ban_requests;
use super::outcomes::end_unfinished;
use crate::identity::still_has_rights;
use crate::model::errors::{denied, may_not, not_found};
use crate::model::ids::{DeploymentNumber, OrganisationId, UserId};
use crate::model::json::to_json;
use crate::model::records::{Approval, FourEyes, Queued, StoredDeployment};
use crate::model::view::OrganisationView;
use crate::model::{planning, store};

/// How many requests are worked on at once.
const CONCURRENCY: usize = 64;
const MAX_SOAK_SECONDS: u64 = 86_400;

/// Declares the service, and returns the task that answers its requests.
pub(crate) async fn serve_deployments(
    space: &Handle,
) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, DeployRequest::TYPE, CONCURRENCY, answer).await
}

async fn answer(call: Call, request: DeployRequest) -> Result<Value> {
    let view_of = |named: &Option<String>| OrganisationView::of(&call, named.as_deref());
    match request {
        DeployRequest::Deploy(request) => {
            let view = view_of(&request.selection.organisation)?;
            to_json(deploy(&view, &call.caller, request).await?)
        }
        DeployRequest::Approve(request) => {
            let view = view_of(&request.organisation)?;
            to_json(approve(&view, DeploymentNumber::new(request.deployment)).await?)
        }
        DeployRequest::Cancel(request) => {
            let view = view_of(&request.organisation)?;
            cancel(&view, DeploymentNumber::new(request.deployment)).await?;
            Ok(Value::Null)
        }
        DeployRequest::SetBan(request) => {
            let view = view_of(&request.organisation)?;
            to_json(ban_requests::set_ban(&view, &call.caller, &request).await?)
        }
        DeployRequest::SetDefence(request) => {
            let view = view_of(&request.organisation)?;
            to_json(ban_requests::set_defence(&view, &call.caller, request).await?)
        }
    }
}

/// Stores a deployment of the plan that the caller was shown, and queues it unless it needs
/// approval.
async fn deploy(
    view: &OrganisationView,
    caller: &Attributes,
    request: Deploy,
) -> Result<Deployment> {
    let Deploy {
        selection,
        moves: shown,
        options,
    } = request;
    let counter = view.lock_deployments().await?;

    let current = planning::moves(view, &selection).await?;
    if current != shown || matches!(selection.goal, Goal::Deployment(_)) {
        return Err(Error::new(
            ErrorKind::Conflict,
            "the plan is stale: something was pushed or deployed since it was shown; plan again",
        ));
    }

    if shown.is_empty() {
        return Err(not_found("there is nothing to deploy"));
    }

    let needs_approval = FourEyes::is_required(&view.as_service, &view.organisation).await?;
    let number = counter.advance(&view.as_service).await?;
    let deployment = Deployment {
        organisation: view.organisation.to_string(),
        id: number.get(),
        author: view.author.to_string(),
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

/// Records a second person's approval, and queues the deployment.
async fn approve(view: &OrganisationView, number: DeploymentNumber) -> Result<Deployment> {
    view.lock_deployments().await?;
    let mut stored = load_visible(view, number).await?;
    let deployment = &mut stored.deployment;
    if deployment.state != State::AwaitingApproval {
        return Err(Error::invalid(format!(
            "deployment {number} does not await approval: it is {}",
            deployment.state
        )));
    }

    let author = UserId::new(&deployment.author);
    if author == view.author {
        return Err(denied("a second person must approve your deployment"));
    }

    if !still_has_rights(&view.as_service, &stored.by).await? {
        return Err(denied(format!(
            "{author} has lost a right since making it; cancel it"
        )));
    }

    let approval = Approval {
        organisation: view.organisation.clone(),
        deployment: number,
        author,
        approver: view.author.clone(),
    };
    store::add(&view.as_caller, &approval)
        .await
        .map_err(may_not("approve it"))?;

    deployment.state = State::Running;
    deployment.approver = Some(view.author.to_string());
    deployment.version += 1;
    enqueue(&view.as_service, deployment, None).await?;
    store::put(&view.as_service, &stored).await?;

    Ok(stored.deployment)
}

/// Queues a cancellation. A deployment that has not started yet ends here and now.
async fn cancel(view: &OrganisationView, number: DeploymentNumber) -> Result<()> {
    view.lock_deployments().await?;
    let mut stored = load_visible(view, number).await?;
    let deployment = &mut stored.deployment;
    if !matches!(deployment.state, State::Running | State::AwaitingApproval) {
        return Err(Error::invalid(format!(
            "deployment {number} is already {}",
            deployment.state
        )));
    }

    enqueue(&view.as_caller, deployment, Some(view.author.clone()))
        .await
        .map_err(may_not("cancel it"))?;

    if deployment.state == State::AwaitingApproval {
        end_unfinished(deployment, &format!("{} cancelled it", view.author));

        // First the progress, which wakes its watchers, and then the record.
        store::put(&view.as_service, &stored.deployment).await?;
        store::put(&view.as_service, &stored).await?;
    }

    Ok(())
}

/// The deployment, if the caller may see it and all of its targets.
async fn load_visible(
    view: &OrganisationView,
    number: DeploymentNumber,
) -> Result<StoredDeployment> {
    // Planning fails if a target is hidden from the caller.
    let selection = Selection {
        goal: Goal::Deployment(number.get()),
        ..Selection::default()
    };
    planning::moves(view, &selection).await?;

    view.deployment(number).await
}

/// Asks the fleet's task to start the deployment, or to cancel it.
async fn enqueue(
    space: &Handle,
    deployment: &Deployment,
    cancelled_by: Option<UserId>,
) -> Result<()> {
    let queued = Queued {
        organisation: OrganisationId::new(&deployment.organisation),
        deployment: DeploymentNumber::new(deployment.id),
        cancelled_by,
    };
    store::add(space, &queued).await
}

/// Puts the canaries in the first wave, and the other firewalls in waves of the chosen size.
fn into_waves(moves: Vec<Move>, options: &Options) -> Result<Vec<Target>> {
    for canary in &options.canary {
        if !moves.iter().any(|planned| planned.firewall == *canary) {
            return Err(Error::invalid(format!(
                "the canary `{canary}` is not in the plan"
            )));
        }
    }

    if options.soak_seconds > MAX_SOAK_SECONDS {
        return Err(Error::invalid("a wave soaks for at most a day"));
    }

    let (canaries, rest): (Vec<Move>, Vec<Move>) = moves
        .into_iter()
        .partition(|planned| options.canary.contains(&planned.firewall));
    let first_wave = if canaries.is_empty() { 1 } else { 2 };
    let wave_size = options.wave_size.unwrap_or(usize::MAX).max(1);

    let waiting = |planned, wave| Target {
        planned,
        wave,
        progress: Progress::Waiting,
        reason: None,
    };

    let mut targets = Vec::new();
    for planned in canaries {
        targets.push(waiting(planned, 1));
    }
    for (place, planned) in rest.into_iter().enumerate() {
        targets.push(waiting(planned, first_wave + place / wave_size));
    }

    Ok(targets)
}
