//! Bans, and the settings for automatic ones.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use protocol::container::{BANS, STATUS};
use protocol::deploy::{Ban, BanOutcome, Defence, SetBan, SetDefence};
use protocol::event::shortened;
use space::{Attributes, Error, ErrorKind, Handle, Query, Result, Timeout};

use crate::configuration::Editor;
use crate::records::{Presence, Registration, StoredBan, StoredDefence, by_id};
use crate::store::{self, Counter, Record, key_in, may_not};

/// Of one organisation. Block lists are for more.
const MAX_BANS: usize = 50_000;
/// How long the lifting of a permanent ban is kept for hosts that are offline.
const LONGEST_ABSENCE: Duration = Duration::from_secs(400 * 86_400);
/// How long the answer waits for the firewalls that are online.
const WAIT: Duration = Duration::from_secs(10);

pub(super) async fn set(
    editor: &Editor,
    caller: &Attributes,
    request: SetBan,
) -> Result<BanOutcome> {
    let stored = store_ban(&editor.records, &editor.organisation, caller, request).await?;
    let serial = stored.serial;
    let deadline = Instant::now() + WAIT;
    let unanswered =
        format!("online = true and status.ban_serial < {serial} and not refused_ban.0 >= {serial}");
    let own = Query::label(&editor.organisation);

    let waiting = editor
        .records
        .peek(
            STATUS,
            &own.then(format!("query({unanswered})").parse()?),
            Timeout::ZERO,
        )
        .await?;

    for entry in &waiting {
        let answered = Query::key(entry.key.as_deref().unwrap_or_default())
            .then(format!("query(not ({unanswered}), 1)").parse()?);
        editor
            .records
            .peek(
                STATUS,
                &answered,
                deadline.saturating_duration_since(Instant::now()),
            )
            .await
            .ok();
    }

    let presences = by_id(
        store::owned_by(&editor.records, &editor.organisation).await?,
        |host: &Presence| &host.id,
    );

    let mut outcome = BanOutcome {
        expires: stored.ban.expires,
        ..BanOutcome::default()
    };

    for id in Registration::of(&editor.space, &editor.organisation)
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

/// Stores a ban or its lifting on behalf of `by`. It commits at once, so that the fleet hears of it.
pub(crate) async fn store_ban(
    records: &Handle,
    organisation: &str,
    by: &Attributes,
    request: SetBan,
) -> Result<StoredBan> {
    let SetBan {
        address,
        lift,
        force,
        seconds,
        reason,
        ..
    } = request;

    let address = address.trunc();
    let now = Timestamp::now();

    if address.prefix_len() == 0 && !lift {
        return Err(Error::invalid(format!(
            "{address} is every address; to close a host, deploy a rule set"
        )));
    }

    let lasting = |seconds| {
        now.checked_add(Duration::from_secs(seconds))
            .ok()
            .filter(|_| seconds > 0)
    };

    let expires = seconds
        .map(|seconds| {
            lasting(seconds)
                .ok_or_else(|| Error::invalid("a ban cannot last that long or that short"))
        })
        .transpose()?;

    store::atomically(records, |records| async move {
        let turn = Counter::hold(&records, organisation, "ban").await?;
        let earlier: Option<StoredBan> =
            store::get(&records, &key_in(organisation, address)).await?;
        let keep_until = match &earlier {
            _ if lift => {
                let known = earlier.as_ref().filter(|_| !force).and_then(|earlier| earlier.keep_until);
                known.or(lasting(LONGEST_ABSENCE.as_secs()))
            }
            Some(earlier) => earlier.keep_until.zip(expires).map(|(a, b)| a.max(b)),
            None => expires,
        };

        // Numbered by the clock, so that the numbers go on rising after a restore.
        let serial =
            turn.advance_to(&records, u64::try_from(now.as_microsecond()).unwrap_or(0)).await?;
        let author = by.user_id().unwrap_or_default().to_owned();
        let ban = Ban {
            organisation: organisation.to_owned(),
            address,
            expires,
            author,
            time: now,
            reason: shortened(&reason),
        };

        let stored = StoredBan { ban, serial, lifted: lift, keep_until, by: by.clone() };
        let mut entry = stored.entry()?;
        entry.expires = keep_until.and_then(|time| u64::try_from(time.as_millisecond()).ok());
        records.on_behalf_of(by).put(BANS, [entry]).await.map_err(may_not("ban or unban"))?;

        if lift && !force && earlier.as_ref().is_none_or(|earlier| earlier.lifted) {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("{address} is not banned; `bans` lists what is, and --force lifts one that only the hosts have"),
            ));
        }

        let in_force = Query::label(organisation).then("query(lifted = false)".parse()?);
        if !lift && records.peek(BANS, &in_force, Timeout::ZERO).await?.len() > MAX_BANS {
            return Err(Error::invalid(format!(
                "an organisation may have {MAX_BANS} bans; use a block list"
            )));
        }

        Ok(stored)
    })
    .await
}

pub(super) async fn set_defence(
    editor: &Editor,
    caller: &Attributes,
    request: SetDefence,
) -> Result<Defence> {
    Counter::hold(&editor.records, &editor.organisation, "defence").await?;
    let mut stored = StoredDefence::of(&editor.records, &editor.organisation).await?;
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

    store::put(&editor.space, std::slice::from_ref(&stored))
        .await
        .map_err(may_not("change these settings"))?;
    Ok(stored.defence)
}
