//! Bans, and the settings for automatic ones.

use std::time::{Duration, Instant};

use protocol::container::STATUS;
use protocol::deploy::{BanOutcome, Defence, SetBan, SetDefence};
use space::{Attributes, Query, Result, Timeout};

use crate::model::bans::store_ban;
use crate::model::counters::Counter;
use crate::model::errors::may_not;
use crate::model::records::{Presence, Registration, StoredDefence, by_id};
use crate::model::store;
use crate::model::view::OrganisationView;

/// How long the answer waits for the firewalls that are online.
const WAIT: Duration = Duration::from_secs(10);

pub(super) async fn set(
    view: &OrganisationView,
    caller: &Attributes,
    request: SetBan,
) -> Result<BanOutcome> {
    let stored = store_ban(&view.as_service, &view.organisation, caller, request).await?;
    let serial = stored.serial;
    let deadline = Instant::now() + WAIT;
    let unanswered =
        format!("online = true and status.ban_serial < {serial} and not refused_ban.0 >= {serial}");
    let own = Query::label(&view.organisation);

    let waiting = view
        .as_service
        .peek(
            STATUS,
            &own.then(format!("query({unanswered})").parse()?),
            Timeout::ZERO,
        )
        .await?;

    for entry in &waiting {
        let answered = Query::key(entry.key.as_deref().unwrap_or_default())
            .then(format!("query(not ({unanswered}), 1)").parse()?);
        view.as_service
            .peek(
                STATUS,
                &answered,
                deadline.saturating_duration_since(Instant::now()),
            )
            .await
            .ok();
    }

    let presences = by_id(
        store::owned_by(&view.as_service, &view.organisation).await?,
        |host: &Presence| &host.id,
    );

    let mut outcome = BanOutcome {
        expires: stored.ban.expires,
        ..BanOutcome::default()
    };

    for id in Registration::of(&view.as_caller, &view.organisation)
        .await?
        .into_values()
        .filter(|host| host.managed)
        .map(|host| host.id)
    {
        match presences.get(&id) {
            Some(host)
                if host
                    .refused_ban
                    .as_ref()
                    .is_some_and(|(refused, _)| *refused == serial) =>
            {
                outcome.refusing.push(id)
            }
            Some(Presence { status, .. })
                if status.ban_serial >= serial
                    && status.standing.confirmed.is_some()
                    && !status.suspended
                    && status.drifted.is_none() =>
            {
                outcome.applied.push(id);
            }
            _ => outcome.later.push(id),
        }
    }

    Ok(outcome)
}

pub(super) async fn set_defence(
    view: &OrganisationView,
    caller: &Attributes,
    request: SetDefence,
) -> Result<Defence> {
    Counter::lock(&view.as_service, &view.organisation, "defence").await?;
    let mut stored = StoredDefence::of(&view.as_service, &view.organisation).await?;
    let SetDefence {
        share_alerts,
        auto_ban_seconds,
        never_ban,
        ..
    } = request;
    stored.defence.share_alerts = share_alerts.unwrap_or(stored.defence.share_alerts);
    stored.defence.never_ban = never_ban.unwrap_or(stored.defence.never_ban);

    if let Some(seconds) = auto_ban_seconds {
        stored.defence.auto_ban_seconds = seconds;
        stored.by = caller.clone();
    }

    store::put(&view.as_caller, std::slice::from_ref(&stored))
        .await
        .map_err(may_not("change these settings"))?;
    Ok(stored.defence)
}
