//! The monitoring service, and the tasks that look after the events.

mod audit_trail;
mod correlate;
mod events;
mod paging;
mod permissions;
mod retention;
mod rule_hits;
mod watch_deployment;

use protocol::container::{AUDIT, EVENTS};
use protocol::monitor::MonitorRequest;
use serde_json::Value;
use space::service::{self, Call};
use space::{Error, Handle, Result, Space};

use self::audit_trail::audit;
use self::watch_deployment::watch;
use crate::model::bans::bans;
use crate::model::records::StoredDefence;
use crate::model::tasks::Tasks;
use crate::model::view::{OrganisationView, organisation_of};
use crate::model::{firewall_state, store};
use crate::settings::Settings;

/// Most of these are waiting for news, which costs next to nothing.
const CONCURRENCY: usize = 4096;

pub(crate) async fn serve(space: &Handle) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, MonitorRequest::TYPE, CONCURRENCY, answer).await
}

pub(crate) fn start_background_tasks(
    space: &Space,
    settings: &Settings,
    tasks: &mut Tasks,
) -> Result<()> {
    let Settings { events, audit, .. } = settings;
    for (container, max_age, max_kib, max_kib_each) in [
        (
            EVENTS,
            events.max_age.0,
            events.max_kib,
            events.max_kib_per_firewall,
        ),
        (AUDIT, audit.max_age.0, audit.max_kib, audit.max_kib),
    ] {
        let limits = retention::Limits {
            max_age,
            max_kib,
            max_kib_each,
        };
        tasks.spawn(retention::start(space, container, limits)?);
    }

    tasks.spawn(correlate::start(space));

    Ok(())
}

async fn answer(call: Call, request: MonitorRequest) -> Result<Value> {
    let space = &call.space;
    match request {
        MonitorRequest::GetFirewalls(_) => {
            store::json(firewall_state::list(space, &call.records).await)
        }
        MonitorRequest::GetFirewall(request) => {
            store::json(firewall_state::details(&call, &request.firewall).await)
        }
        MonitorRequest::GetEvents(request) => store::json(events::page(space, request).await),
        MonitorRequest::FollowEvents(request) => store::json(events::follow(space, request).await),
        MonitorRequest::Summarise(request) => store::json(events::summarise(space, request).await),
        MonitorRequest::GetHits(request) => store::json(rule_hits::hits(&call, request).await),
        MonitorRequest::GetBans(_) => store::json(bans(space).await),
        MonitorRequest::GetDefence(request) => {
            let stored =
                StoredDefence::of(space, &organisation_of(&call.caller, request.organisation)?)
                    .await;
            store::json(stored.map(|stored| stored.defence))
        }
        MonitorRequest::GetAudit(request) => store::json(audit(space, &request).await),
        MonitorRequest::GetPermissions(_) => store::json(permissions::of(&call).await),
        MonitorRequest::WatchDeployment(request) => store::json(
            watch(
                &OrganisationView::of(&call, request.organisation.clone())?,
                &request,
            )
            .await,
        ),
    }
}
