//! Answers requests to ban or unban an address, and to change the settings for automatic bans.

use std::time::{Duration, Instant};

use protocol::container::STATUS;
use protocol::deploy::{BanOutcome, Defence, SetBan, SetDefence};
use space::{Attributes, Query, Result, Timeout};

use crate::model::bans::store_ban;
use crate::model::counters::lock_defence;
use crate::model::errors::may_not;
use crate::model::ids::BanSerial;
use crate::model::records::{Presence, Registration, StoredDefence};
use crate::model::store;
use crate::model::view::OrganisationView;

/// How long the answer waits for the firewalls that are online.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(10);

/// Stores a ban or its lifting, and says what has become of it on each firewall.
pub(super) async fn set_ban(
    view: &OrganisationView,
    caller: &Attributes,
    request: &SetBan,
) -> Result<BanOutcome> {
    let stored = store_ban(&view.as_service, &view.organisation, caller, request).await?;
    wait_for_hosts(view, stored.serial).await?;

    let presences = store::map_owned_by::<Presence>(&view.as_service, &view.organisation).await?;
    let hosts = Registration::of(&view.as_caller, &view.organisation).await?;

    let mut outcome = BanOutcome {
        expires: stored.ban.expires,
        ..BanOutcome::default()
    };
    for host in hosts.values().filter(|host| host.managed) {
        let list = match presences.get(&host.id) {
            Some(presence) if has_refused(presence, stored.serial) => &mut outcome.refusing,
            Some(presence) if has_applied(presence, stored.serial) => &mut outcome.applied,
            _ => &mut outcome.later,
        };
        list.push(host.id.to_string());
    }

    Ok(outcome)
}

/// Waits until each online host has stored or refused the change, or the time is up.
async fn wait_for_hosts(view: &OrganisationView, serial: BanSerial) -> Result<()> {
    let deadline = Instant::now() + CONFIRMATION_TIMEOUT;
    let unanswered =
        format!("online = true and status.ban_serial < {serial} and not refused_ban.0 >= {serial}");

    let query =
        Query::label(view.organisation.as_str()).then(format!("query({unanswered})").parse()?);
    for entry in view.as_service.peek(STATUS, &query, Timeout::ZERO).await? {
        let answered = Query::key(entry.key.as_deref().unwrap_or_default())
            .then(format!("query(not ({unanswered}), 1)").parse()?);
        let time_left = deadline.saturating_duration_since(Instant::now());
        view.as_service
            .peek(STATUS, &answered, time_left)
            .await
            .ok();
    }

    Ok(())
}

fn has_refused(host: &Presence, serial: BanSerial) -> bool {
    matches!(host.refused_ban, Some((refused, _)) if refused == serial)
}

/// Whether the host has stored the change, and has rules in its kernel to enforce it.
fn has_applied(host: &Presence, serial: BanSerial) -> bool {
    let status = &host.status;
    host.ban_serial() >= serial
        && status.standing.confirmed.is_some()
        && !status.suspended
        && status.drifted.is_none()
}

/// Changes the settings that the request gives, and leaves the rest.
pub(super) async fn set_defence(
    view: &OrganisationView,
    caller: &Attributes,
    request: SetDefence,
) -> Result<Defence> {
    lock_defence(&view.as_service, &view.organisation).await?;
    let mut stored = StoredDefence::of(&view.as_service, &view.organisation).await?;

    if let Some(share_alerts) = request.share_alerts {
        stored.defence.share_alerts = share_alerts;
    }
    if let Some(never_ban) = request.never_ban {
        stored.defence.never_ban = never_ban;
    }
    if let Some(seconds) = request.auto_ban_seconds {
        stored.defence.auto_ban_seconds = seconds;
        stored.by = caller.clone();
    }

    store::put(&view.as_caller, &stored)
        .await
        .map_err(may_not("change these settings"))?;

    Ok(stored.defence)
}
