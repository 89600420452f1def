//! Stores and lists bans, whether an admin asks for one or it is automatic.

use std::time::Duration;

use jiff::Timestamp;
use protocol::container::BANS;
use protocol::deploy::{Ban, SetBan};
use protocol::event::shortened;
use space::{Attributes, Error, Handle, Query, Result, Timeout};

use super::counters::Counter;
use super::errors::{may_not, not_found};
use super::ids::{BanSerial, OrganisationId, UserId};
use super::records::StoredBan;
use super::store::{self, Record};

/// The most bans that one organisation may have in force. Block lists are for more.
const MAX_BANS: usize = 50_000;
/// How long the lifting of a permanent ban is kept for hosts that are offline.
const MAX_OFFLINE_TIME: Duration = Duration::from_secs(400 * 86_400);

/// The bans in force that `space` may read.
pub(crate) async fn bans_in_force(space: &Handle) -> Result<Vec<Ban>> {
    let stored = store::select::<StoredBan>(space, Query::all()).await?;
    let now = Timestamp::now();
    let in_force = stored.into_iter().filter(|stored| stored.is_in_force(now));

    Ok(in_force.map(|stored| stored.ban).collect())
}

/// Stores a ban or its lifting on behalf of `by`. It commits at once, so that the fleet hears of
/// it.
pub(crate) async fn store_ban(
    records: &Handle,
    organisation: &OrganisationId,
    by: &Attributes,
    request: &SetBan,
) -> Result<StoredBan> {
    let ban = requested_ban(organisation, by, request)?;

    store::atomically(records, |records| async move {
        let counter = Counter::<BanSerial>::lock(&records, organisation).await?;
        let address = ban.address;
        let earlier: Option<StoredBan> = store::get(&records, &organisation.key(&address)).await?;

        // Numbered by the clock, so that the numbers go on rising after a restore.
        let clock = u64::try_from(ban.time.as_microsecond()).unwrap_or(0);
        let stored = StoredBan {
            serial: counter.advance_to(&records, clock).await?,
            lifted: request.lift,
            keep_until: keep_until(&ban, request, earlier.as_ref()),
            by: by.clone(),
            ban,
        };
        write(&records.on_behalf_of(by), &stored).await?;

        // These checks follow the write, so that only a caller who may ban learns their outcome.
        if !request.lift {
            check_count(&records, organisation).await?;
        } else if !request.force && earlier.is_none_or(|earlier| earlier.lifted) {
            return Err(not_found(format!(
                "{address} is not banned; `bans` lists what is, and --force lifts one that only the hosts have"
            )));
        }

        Ok(stored)
    })
    .await
}

/// Checks a request, and returns the ban that it describes.
fn requested_ban(organisation: &OrganisationId, by: &Attributes, request: &SetBan) -> Result<Ban> {
    let address = request.address.trunc();
    if address.prefix_len() == 0 && !request.lift {
        return Err(Error::invalid(format!(
            "{address} is every address; to close a host, deploy a rule set"
        )));
    }

    let now = Timestamp::now();
    let expires = match request.seconds {
        None => None,
        Some(seconds) => match now.checked_add(Duration::from_secs(seconds)) {
            Ok(expiry) if seconds > 0 => Some(expiry),
            _ => return Err(Error::invalid("a ban cannot last that long or that short")),
        },
    };

    Ok(Ban {
        organisation: organisation.to_string(),
        address,
        expires,
        author: UserId::of(by).to_string(),
        time: now,
        reason: shortened(&request.reason),
    })
}

/// Until when the record must stay: for as long as an offline host could hold any ban of the
/// address. `None` is for ever.
fn keep_until(ban: &Ban, request: &SetBan, earlier: Option<&StoredBan>) -> Option<Timestamp> {
    match earlier {
        Some(StoredBan {
            keep_until: Some(known),
            ..
        }) if request.lift && !request.force => Some(*known),
        _ if request.lift => ban.time.checked_add(MAX_OFFLINE_TIME).ok(),
        Some(earlier) => Some(earlier.keep_until?.max(ban.expires?)),
        None => ban.expires,
    }
}

async fn write(as_admin: &Handle, stored: &StoredBan) -> Result<()> {
    let mut entry = stored.entry()?;
    entry.expires = stored
        .keep_until
        .and_then(|time| u64::try_from(time.as_millisecond()).ok());

    as_admin
        .put(BANS, [entry])
        .await
        .map_err(may_not("ban or unban"))
}

async fn check_count(records: &Handle, organisation: &OrganisationId) -> Result<()> {
    let in_force = Query::label(organisation.as_str()).then("query(lifted = false)".parse()?);
    if records.peek(BANS, &in_force, Timeout::ZERO).await?.len() > MAX_BANS {
        return Err(Error::invalid(format!(
            "an organisation may have {MAX_BANS} bans; use a block list"
        )));
    }

    Ok(())
}
