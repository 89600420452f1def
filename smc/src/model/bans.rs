//! Stores and lists bans.

use std::time::Duration;

use jiff::Timestamp;
use protocol::container::BANS;
use protocol::deploy::{Ban, SetBan};
use protocol::event::shortened;
use space::{Attributes, Error, ErrorKind, Handle, Query, Result, Timeout};

use super::counters::Counter;
use super::errors::may_not;
use super::records::StoredBan;
use super::store::{self, Record, key_in};

/// Of one organisation. Block lists are for more.
const MAX_BANS: usize = 50_000;

/// How long the lifting of a permanent ban is kept for hosts that are offline.
const MAX_OFFLINE_TIME: Duration = Duration::from_secs(400 * 86_400);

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
        let counter = Counter::lock(&records, organisation, "ban").await?;
        let earlier: Option<StoredBan> =
            store::get(&records, &key_in(organisation, address)).await?;
        let keep_until = match &earlier {
            _ if lift => {
                let known = earlier.as_ref().filter(|_| !force).and_then(|earlier| earlier.keep_until);
                known.or(lasting(MAX_OFFLINE_TIME.as_secs()))
            }
            Some(earlier) => earlier.keep_until.zip(expires).map(|(a, b)| a.max(b)),
            None => expires,
        };

        // Numbered by the clock, so that the numbers go on rising after a restore.
        let serial =
            counter.advance_to(&records, u64::try_from(now.as_microsecond()).unwrap_or(0)).await?;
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

pub(crate) async fn bans(space: &Handle) -> Result<Vec<Ban>> {
    let stored = store::select::<StoredBan>(space, Query::all()).await?;
    let now = Timestamp::now();
    let in_force = stored
        .into_iter()
        .filter(|stored| !stored.lifted && stored.ban.expires.is_none_or(|expiry| expiry > now));
    Ok(in_force.map(|stored| stored.ban).collect())
}
