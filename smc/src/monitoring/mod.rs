//! The monitoring service, which answers the requests that only read, and the tasks that look after
//! the events.
//!
//! # The path of an event
//!
//! An agent writes an event to `eventC`, where `model/aspects/quotas.rs` checks and stamps it. The
//! SMC raises its own in `deployment/` and in [`correlate`]. [`events`] answers queries,
//! [`retention`] removes what is old, and `exporters/` counts events and posts them.
//!
//! CONTRIBUTING.md has the steps to add a kind of event.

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

use crate::model::bans::bans_in_force;
use crate::model::firewall_state;
use crate::model::ids::FirewallId;
use crate::model::json::to_json;
use crate::model::records::StoredDefence;
use crate::model::tasks::Tasks;
use crate::model::view::{OrganisationView, organisation_of};
use crate::settings::Settings;

/// How many requests are worked on at once. Most are waiting for something new, which costs next to
/// nothing.
const CONCURRENCY: usize = 4096;

/// Declares the service, and returns the task that answers its requests.
pub(crate) async fn serve(space: &Handle) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, MonitorRequest::TYPE, CONCURRENCY, answer).await
}

/// Starts the retention of events and of the audit trail, and the correlation of alerts.
pub(crate) fn start_background_tasks(
    space: &Space,
    settings: &Settings,
    tasks: &mut Tasks,
) -> Result<()> {
    let event_limits = retention::Limits {
        max_age: settings.events.max_age.0,
        max_kib: settings.events.max_kib,
        max_kib_each: settings.events.max_kib_per_firewall,
    };
    let audit_limits = retention::Limits {
        max_age: settings.audit.max_age.0,
        max_kib: settings.audit.max_kib,
        max_kib_each: settings.audit.max_kib,
    };

    tasks.spawn(retention::start(space, EVENTS, event_limits)?);
    tasks.spawn(retention::start(space, AUDIT, audit_limits)?);
    tasks.spawn(correlate::start(space));

    Ok(())
}

async fn answer(call: Call, request: MonitorRequest) -> Result<Value> {
    let space = &call.space;
    match request {
        MonitorRequest::GetFirewalls(_) => {
            to_json(firewall_state::list(space, &call.records).await?)
        }
        MonitorRequest::GetFirewall(request) => {
            let id = FirewallId::new(request.firewall);
            to_json(firewall_state::details(&call, &id).await?)
        }
        MonitorRequest::GetEvents(request) => to_json(events::page(space, request).await?),
        MonitorRequest::FollowEvents(request) => to_json(events::follow(space, request).await?),
        MonitorRequest::Summarise(request) => to_json(events::summarise(space, request).await?),
        MonitorRequest::GetHits(request) => to_json(rule_hits::hits(&call, request).await?),
        MonitorRequest::GetBans(_) => to_json(bans_in_force(space).await?),
        MonitorRequest::GetDefence(request) => {
            let organisation = organisation_of(&call.caller, request.organisation.as_deref())?;
            to_json(StoredDefence::of(space, &organisation).await?.defence)
        }
        MonitorRequest::GetAudit(request) => to_json(audit_trail::page(space, &request).await?),
        MonitorRequest::GetPermissions(_) => to_json(permissions::of(&call).await?),
        MonitorRequest::WatchDeployment(request) => {
            let view = OrganisationView::of(&call, request.organisation.as_deref())?;
            to_json(watch_deployment::watch(&view, &request).await?)
        }
    }
}
