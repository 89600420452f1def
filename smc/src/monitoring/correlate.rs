//! Distributed intrusion detection: one source that raises alerts on several firewalls.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use jiff::Timestamp;
use protocol::SMC;
use protocol::container::EVENTS;
use protocol::deploy::SetBan;
use protocol::event::{self, Event, Kind, Severity};
use space::{Aspect, Change, Entry, Error, ErrorKind, Handle, Result, Space};
use tokio::sync::mpsc;

use crate::identity::still_has_rights;
use crate::model::bans::store_ban;
use crate::model::records::{Registration, StoredBan, StoredDefence};
use crate::model::store::{self, key_in};

const WINDOW: Duration = Duration::from_secs(600);
/// Two, so that no firewall can raise an alert alone.
const MIN_FIREWALLS: usize = 2;
/// For each firewall, so that none can crowd out another's.
const MAX_SIGHTINGS: usize = 1000;
const QUEUE: usize = 65_536;

struct Alerts(mpsc::Sender<Event>);

/// Who has lately been probed by whom.
#[derive(Default)]
struct Sightings {
    by_source: HashMap<IpAddr, Campaign>,
    by_firewall: HashMap<String, VecDeque<(Timestamp, IpAddr)>>,
}

struct Campaign {
    began: Timestamp,
    /// By organisation, each firewall with its last sighting.
    victims: BTreeMap<String, BTreeMap<String, Timestamp>>,
    /// The count in each organisation's alert.
    announced: BTreeMap<String, usize>,
}

pub(super) fn start(space: &Space) -> impl Future<Output = Error> + use<> {
    let (sender, mut alerts) = mpsc::channel(QUEUE);
    let system = space.system();
    space.add_aspect(Alerts(sender));

    async move {
        let mut sightings = Sightings::default();
        while let Some(alert) = alerts.recv().await {
            let now = Timestamp::now();

            // An alert that waited out an outage is no part of what happens now.
            let Some(from) = alert.from.filter(|_| alert.time > now - WINDOW) else {
                continue;
            };

            if let Err(error) = announce(&system, from, sightings.add(from, &alert, now)).await {
                tracing::warn!(%error, "cannot raise a correlated alert");
            }
        }

        Error::new(ErrorKind::Other, "the alerts have ended")
    }
}

impl Aspect for Alerts {
    fn committed(&self, _: &Space, change: &Change) {
        let alerts = change
            .added
            .iter()
            .filter(|entry| &*change.container == EVENTS && entry.value["kind"] == "alert");

        for alert in alerts
            .filter_map(|entry| entry.decode().ok())
            .filter(Event::is_probe)
        {
            self.0.try_send(alert).ok();
        }
    }
}

impl Sightings {
    fn add(&mut self, from: IpAddr, alert: &Event, now: Timestamp) -> &mut Campaign {
        let own = self.by_firewall.entry(alert.source.clone()).or_default();
        own.push_back((now, from));

        while let Some(&(time, source)) = own
            .front()
            .filter(|(time, _)| own.len() > MAX_SIGHTINGS || *time < now - WINDOW)
        {
            own.pop_front();
            if self.by_source.get_mut(&source).is_some_and(|campaign| {
                campaign.forget(|id, seen| id == alert.source && seen <= time)
            }) {
                self.by_source.remove(&source);
            }
        }

        if self
            .by_source
            .get_mut(&from)
            .is_some_and(|campaign| campaign.forget(|_, seen| seen < now - WINDOW))
        {
            self.by_source.remove(&from);
        }

        let new = || Campaign {
            began: now,
            victims: BTreeMap::new(),
            announced: BTreeMap::new(),
        };

        let campaign = self.by_source.entry(from).or_insert_with(new);
        campaign
            .victims
            .entry(alert.organisation.clone())
            .or_default()
            .insert(alert.source.clone(), now);

        campaign
    }
}

impl Campaign {
    /// Returns whether nothing is left.
    fn forget(&mut self, is_stale: impl Fn(&str, Timestamp) -> bool) -> bool {
        self.victims.retain(|_, own| {
            own.retain(|id, seen| !is_stale(id, *seen));
            !own.is_empty()
        });
        self.victims.is_empty()
    }

    /// The firewalls that an organisation may be told the number of.
    fn count_for(&self, organisation: &str, sharing: &BTreeSet<String>) -> usize {
        let counts = |other: &String| {
            other == organisation || sharing.contains(organisation) && sharing.contains(other)
        };
        self.victims
            .iter()
            .filter(|(other, _)| counts(other))
            .map(|(_, own)| own.len())
            .sum()
    }
}

/// Each organisation has one alert for a campaign, which grows in place.
async fn announce(system: &Handle, from: IpAddr, campaign: &mut Campaign) -> Result<()> {
    let mut settings = Vec::new();
    for organisation in campaign.victims.keys() {
        settings.push(StoredDefence::of(system, organisation).await?);
    }

    let sharing = settings
        .iter()
        .filter(|own| own.defence.share_alerts)
        .map(|own| own.organisation.clone())
        .collect();

    for own in settings {
        let organisation = &own.organisation;
        let count = campaign.count_for(&own.organisation, &sharing);
        if count < MIN_FIREWALLS {
            continue;
        }

        // With each sighting, since a campaign can outlast its ban.
        if own.defence.auto_ban_seconds > 0
            && let Err(error) = ban(system, &own, from, campaign.began).await
        {
            tracing::warn!(%error, "cannot ban {from} for {organisation}");
        }

        if campaign
            .announced
            .get(organisation)
            .is_some_and(|&announced| announced >= count)
        {
            continue;
        }

        let victims = &campaign.victims[organisation];
        let names: Vec<&str> = victims.keys().map(String::as_str).collect();

        // The time is of one of its own sightings, so that it tells nothing of the others'.
        let time = victims.values().copied().max().unwrap_or(campaign.began);
        let alert = Event {
            count: count as u64,
            from: Some(from),
            organisation: organisation.clone(),
            ..Event::new(SMC, Kind::Correlated, Severity::Critical, time)
        };

        let alert = alert.saying(&format!(
            "one source has probed {count} firewalls (of yours: {})",
            names.join(", ")
        ));

        let entry = Entry::encode(event::TYPE, &alert)?
            .with_key(format!("{SMC}/{organisation}/{from}/{}", campaign.began));
        system
            .put(
                EVENTS,
                [entry.with_label(SMC).with_label(key_in(SMC, organisation))],
            )
            .await?;

        campaign.announced.insert(organisation.clone(), count);
    }

    Ok(())
}

async fn ban(system: &Handle, own: &StoredDefence, from: IpAddr, began: Timestamp) -> Result<()> {
    let StoredDefence {
        organisation,
        defence,
        by,
    } = own;

    let earlier: Option<StoredBan> =
        store::get(system, &key_in(organisation, ipnet::IpNet::from(from))).await?;

    // An admin's ban is not cut short, and an admin's unban holds for the rest of the campaign.
    let is_settled = earlier.is_some_and(|StoredBan { ban, lifted, .. }| match lifted {
        true => ban.time >= began,
        false => ban.expires.is_none_or(|expiry| expiry > Timestamp::now()),
    });

    if is_settled
        || defence
            .never_ban
            .iter()
            .any(|network| network.contains(&from))
        || !still_has_rights(system, by).await?
    {
        return Ok(());
    }

    let hosts = Registration::of(system, organisation).await?;
    if hosts.values().any(|host| host.addresses.contains(&from)) {
        return Ok(());
    }

    let seconds = Some(defence.auto_ban_seconds);
    let reason = "automatic: it probed several firewalls".to_owned();
    store_ban(
        system,
        organisation,
        by,
        SetBan {
            organisation: None,
            address: from.into(),
            lift: false,
            force: false,
            seconds,
            reason,
        },
    )
    .await
    .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn see(
        sightings: &mut Sightings,
        firewall: &str,
        organisation: &str,
        source: u32,
        second: i64,
    ) -> usize {
        let now = Timestamp::from_second(100_000 + second).unwrap();
        let alert = Event {
            organisation: organisation.into(),
            ..Event::new(firewall, Kind::Alert, Severity::Warning, now)
        };

        let sharing = ["X".to_owned(), "Y".to_owned()].into();
        sightings
            .add(std::net::Ipv4Addr::from(source).into(), &alert, now)
            .count_for(organisation, &sharing)
    }

    #[test]
    fn firewalls_count_once_within_the_window_and_across_those_who_share() {
        let sightings = &mut Sightings::default();
        assert_eq!(
            [
                see(sightings, "a", "X", 1, 0),
                see(sightings, "a", "X", 1, 1)
            ],
            [1, 1]
        );

        assert_eq!(
            [
                see(sightings, "b", "Y", 1, 2),
                see(sightings, "c", "Z", 1, 3)
            ],
            [2, 1]
        );
        assert_eq!(see(sightings, "b", "Y", 1, 700), 1);
    }

    #[test]
    fn one_firewall_cannot_crowd_out_another() {
        let sightings = &mut Sightings::default();
        see(sightings, "a", "X", 0, 0);
        (1..5000).for_each(|source| assert_eq!(see(sightings, "captured", "X", source, 1), 1));
        assert_eq!(sightings.by_source.len(), MAX_SIGHTINGS + 1);
        assert_eq!(see(sightings, "b", "X", 0, 2), 2);
    }
}
