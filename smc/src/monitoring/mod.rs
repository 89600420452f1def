//! The monitoring service, and the tasks that look after the events.

mod correlate;
mod events;
mod firewalls;
mod permissions;
mod retention;

use std::time::Duration;

use jiff::Timestamp;
use protocol::container::{AUDIT, EVENTS, PROGRESS};
use protocol::deploy::{Ban, Deployment};
use protocol::monitor::{AuditRecord, GetAudit, MonitorRequest, WAIT_SECONDS, WatchDeployment};
use serde_json::Value;
use space::service::{self, Call};
use space::{Error, ErrorKind, Handle, Query, Result, Space, Timeout};

pub(crate) use self::firewalls::list as firewalls;
use crate::configuration::{Editor, visible_part};
use crate::records::{StoredBan, StoredDefence, StoredDeployment};
use crate::server::Parts;
use crate::settings::Settings;
use crate::store::{self, key_in, organisation_of};

/// Most of these are waiting for news, which costs next to nothing.
const CONCURRENCY: usize = 4096;
const MAX_PAGE: usize = 10_000;
const WAIT: Duration = Duration::from_secs(WAIT_SECONDS);

pub(crate) async fn serve(space: &Handle) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, MonitorRequest::TYPE, CONCURRENCY, answer).await
}

pub(crate) fn start_keepers(space: &Space, settings: &Settings, parts: &mut Parts) -> Result<()> {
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
        parts.spawn(retention::start(space, container, limits)?);
    }

    parts.spawn(correlate::start(space));

    Ok(())
}

async fn answer(call: Call, request: MonitorRequest) -> Result<Value> {
    let space = &call.space;
    match request {
        MonitorRequest::GetFirewalls(_) => store::json(firewalls::list(space, &call.records).await),
        MonitorRequest::GetFirewall(request) => {
            store::json(firewalls::details(&call, &request.firewall).await)
        }
        MonitorRequest::GetEvents(request) => store::json(events::page(space, request).await),
        MonitorRequest::FollowEvents(request) => store::json(events::follow(space, request).await),
        MonitorRequest::Summarise(request) => store::json(events::summarise(space, request).await),
        MonitorRequest::GetHits(request) => store::json(firewalls::hits(&call, request).await),
        MonitorRequest::GetBans(_) => store::json(bans(space).await),
        MonitorRequest::GetDefence(request) => {
            let stored =
                StoredDefence::of(space, &organisation_of(&call.caller, request.organisation)?)
                    .await;
            store::json(stored.map(|stored| stored.defence))
        }
        MonitorRequest::GetAudit(request) => store::json(audit(space, &request).await),
        MonitorRequest::GetPermissions(_) => store::json(permissions::of(&call).await),
        MonitorRequest::WatchDeployment(request) => {
            store::json(watch(&Editor::of(&call, request.organisation.clone())?, &request).await)
        }
    }
}

pub(crate) async fn bans(space: &Handle) -> Result<Vec<Ban>> {
    let stored = store::select::<StoredBan>(space, Query::all()).await?;
    let now = Timestamp::now();
    let in_force = stored
        .into_iter()
        .filter(|stored| !stored.lifted && stored.ban.expires.is_none_or(|expiry| expiry > now));
    Ok(in_force.map(|stored| stored.ban).collect())
}

async fn audit(space: &Handle, request: &GetAudit) -> Result<Vec<AuditRecord>> {
    let entries = space
        .peek(
            AUDIT,
            &newest_before(request.before.unwrap_or(u64::MAX), request.limit)?,
            Timeout::ZERO,
        )
        .await?;

    Ok(entries
        .iter()
        .rev()
        .filter_map(|entry| {
            Some(AuditRecord {
                id: entry.seq,
                ..entry.decode().ok()?
            })
        })
        .collect())
}

async fn watch(editor: &Editor, request: &WatchDeployment) -> Result<Deployment> {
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

/// The newest entries whose `seq` is below `before`, newest first.
fn newest_before(before: u64, limit: usize) -> Result<Query> {
    format!(
        "query(@seq < {before}, order by @seq desc, limit {})",
        limit.clamp(1, MAX_PAGE)
    )
    .parse()
}
