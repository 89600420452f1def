//! Distributed intrusion detection: finds one source that raises alerts on several firewalls,
//! raises a correlated alert, and bans the source where an organisation wants that.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;
use protocol::SMC;
use protocol::container::EVENTS;
use protocol::deploy::SetBan;
use protocol::event::{self, Event, Kind, Severity};
use space::{Aspect, Change, Entry, Error, ErrorKind, Handle, Result, Space};
use tokio::sync::mpsc;

use crate::identity::still_has_rights;
use crate::model::bans::store_ban;
use crate::model::ids::{FirewallId, OrganisationId};
use crate::model::records::{Registration, StoredBan, StoredDefence};
use crate::model::store;

/// How long an alert counts.
const WINDOW: Duration = Duration::from_secs(600);
/// How many firewalls a source must probe. Two, so that no firewall can raise a correlated alert
/// alone.
const MIN_FIREWALLS: usize = 2;
/// The most alerts that are remembered for each firewall, so that none can crowd out another's.
const MAX_SIGHTINGS: usize = 1000;
const QUEUE: usize = 65_536;

/// The aspect that queues each committed alert about a probe.
struct Alerts(mpsc::Sender<Event>);

/// Which sources have lately probed which firewalls.
#[derive(Default)]
struct Sightings {
    by_source: HashMap<IpAddr, Campaign>,
    /// Each firewall's sightings, oldest first.
    by_firewall: HashMap<FirewallId, VecDeque<(Timestamp, IpAddr)>>,
}

/// One source's probes.
struct Campaign {
    began: Timestamp,
    /// By organisation, each firewall with its last sighting.
    victims: BTreeMap<OrganisationId, BTreeMap<FirewallId, Timestamp>>,
    /// The count in each organisation's alert.
    announced: BTreeMap<OrganisationId, usize>,
}

/// Returns the task that correlates the alerts that are committed from now on.
pub(super) fn start(space: &Space) -> impl Future<Output = Error> + use<> {
    let (sender, mut alerts) = mpsc::channel::<Event>(QUEUE);
    let system = space.system();
    space.add_aspect(Alerts(sender));

    async move {
        let mut sightings = Sightings::default();
        while let Some(alert) = alerts.recv().await {
            let Some(from) = alert.from else { continue };

            // An alert that waited out an outage is no part of what happens now.
            let now = Timestamp::now();
            if alert.time <= now - WINDOW {
                continue;
            }

            let campaign = sightings.add(from, &alert, now);
            if let Err(error) = respond(&system, from, campaign).await {
                tracing::warn!(%error, "cannot raise a correlated alert");
            }
        }

        Error::new(ErrorKind::Other, "the alerts have ended")
    }
}

impl Aspect for Alerts {
    fn committed(&self, _: &Space, change: &Change) {
        if &*change.container != EVENTS {
            return;
        }

        for entry in &change.added {
            if entry.value["kind"] == "alert"
                && let Ok(alert) = entry.decode::<Event>()
                && alert.is_probe()
            {
                self.0.try_send(alert).ok();
            }
        }
    }
}

impl Sightings {
    /// Notes an alert about `from`, and returns that source's campaign.
    fn add(&mut self, from: IpAddr, alert: &Event, now: Timestamp) -> &mut Campaign {
        let firewall = FirewallId::new(&alert.source);
        let own = self.by_firewall.entry(firewall.clone()).or_default();
        own.push_back((now, from));

        while let Some(&(time, source)) = own.front()
            && (own.len() > MAX_SIGHTINGS || time < now - WINDOW)
        {
            own.pop_front();
            forget(&mut self.by_source, source, |id, seen| {
                *id == firewall && seen <= time
            });
        }
        forget(&mut self.by_source, from, |_, seen| seen < now - WINDOW);

        let campaign = self.by_source.entry(from).or_insert_with(|| Campaign {
            began: now,
            victims: BTreeMap::new(),
            announced: BTreeMap::new(),
        });
        let organisation = OrganisationId::new(&alert.organisation);
        campaign
            .victims
            .entry(organisation)
            .or_default()
            .insert(firewall, now);

        campaign
    }
}

/// Forgets a source's stale sightings, and its campaign if none is left.
fn forget(
    campaigns: &mut HashMap<IpAddr, Campaign>,
    source: IpAddr,
    is_stale: impl Fn(&FirewallId, Timestamp) -> bool,
) {
    let Some(campaign) = campaigns.get_mut(&source) else {
        return;
    };
    campaign.victims.retain(|_, firewalls| {
        firewalls.retain(|id, seen| !is_stale(id, *seen));
        !firewalls.is_empty()
    });

    if campaign.victims.is_empty() {
        campaigns.remove(&source);
    }
}

impl Campaign {
    /// How many probed firewalls an organisation may know of: its own, and if it shares alerts,
    /// those of the others that do.
    fn count_for(
        &self,
        organisation: &OrganisationId,
        sharing: &BTreeSet<OrganisationId>,
    ) -> usize {
        let may_know_of = |other: &OrganisationId| {
            other == organisation || (sharing.contains(organisation) && sharing.contains(other))
        };

        self.victims
            .iter()
            .filter(|(other, _)| may_know_of(other))
            .map(|(_, firewalls)| firewalls.len())
            .sum()
    }

    /// An organisation's correlated alert. It always has the same key, so it grows in place.
    fn alert_for(
        &self,
        organisation: &OrganisationId,
        from: IpAddr,
        count: usize,
    ) -> Result<Entry> {
        let victims = &self.victims[organisation];
        let names: Vec<&str> = victims.keys().map(FirewallId::as_str).collect();
        let message = format!(
            "one source has probed {count} firewalls (of yours: {})",
            names.join(", ")
        );

        // The time is of one of its own sightings, so that it tells nothing of the others'.
        let time = victims.values().copied().max().unwrap_or(self.began);
        let alert = Event {
            count: count as u64,
            from: Some(from),
            organisation: organisation.to_string(),
            ..Event::new(SMC, Kind::Correlated, Severity::Critical, time)
        };

        Ok(Entry::encode(event::TYPE, &alert.with_message(&message))?
            .with_key(format!("{SMC}/{organisation}/{from}/{}", self.began))
            .with_label(SMC)
            .with_label(format!("{SMC}/{organisation}")))
    }
}

/// Alerts each organisation that knows of enough probed firewalls, and bans the source for it.
async fn respond(system: &Handle, from: IpAddr, campaign: &mut Campaign) -> Result<()> {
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
        let count = campaign.count_for(organisation, &sharing);
        if count < MIN_FIREWALLS {
            continue;
        }

        // With each sighting, since a campaign can outlast its ban.
        if own.defence.auto_ban_seconds > 0
            && let Err(error) = ban(system, &own, from, campaign.began).await
        {
            tracing::warn!(%error, "cannot ban {from} for {organisation}");
        }

        let announced = campaign.announced.get(organisation).copied().unwrap_or(0);
        if count > announced {
            let alert = campaign.alert_for(organisation, from, count)?;
            system.put(EVENTS, [alert]).await?;
            campaign.announced.insert(organisation.clone(), count);
        }
    }

    Ok(())
}

/// Bans a source on behalf of the admin who turned automatic bans on, unless it is exempt.
async fn ban(system: &Handle, own: &StoredDefence, from: IpAddr, began: Timestamp) -> Result<()> {
    let organisation = &own.organisation;
    let address = IpNet::from(from);

    // An admin's ban is not cut short, and an admin's unban holds for the rest of the campaign.
    let is_settled = match store::get::<StoredBan>(system, &organisation.key(&address)).await? {
        Some(earlier) if earlier.lifted => earlier.ban.time >= began,
        Some(earlier) => earlier.is_in_force(Timestamp::now()),
        None => false,
    };
    let is_exempt = own
        .defence
        .never_ban
        .iter()
        .any(|network| network.contains(&from));
    if is_settled || is_exempt || !still_has_rights(system, &own.by).await? {
        return Ok(());
    }

    let hosts = Registration::of(system, organisation).await?;
    if hosts.values().any(|host| host.addresses.contains(&from)) {
        return Ok(());
    }

    let request = SetBan {
        organisation: None,
        address,
        lift: false,
        force: false,
        seconds: Some(own.defence.auto_ban_seconds),
        reason: "automatic: it probed several firewalls".to_owned(),
    };
    store_ban(system, organisation, &own.by, &request).await?;

    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Notes one probe, and returns how many firewalls its organisation then knows of.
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

        let sharing = ["X", "Y"].map(OrganisationId::new).into();
        sightings
            .add(std::net::Ipv4Addr::from(source).into(), &alert, now)
            .count_for(&OrganisationId::new(organisation), &sharing)
    }

    #[test]
    fn firewalls_count_once_within_the_window_and_across_those_who_share() {
        let sightings = &mut Sightings::default();
        assert_eq!(see(sightings, "a", "X", 1, 0), 1);
        assert_eq!(see(sightings, "a", "X", 1, 1), 1);

        assert_eq!(see(sightings, "b", "Y", 1, 2), 2);
        assert_eq!(see(sightings, "c", "Z", 1, 3), 1);
        assert_eq!(see(sightings, "b", "Y", 1, 700), 1);
    }

    #[test]
    fn one_firewall_cannot_crowd_out_another() {
        let sightings = &mut Sightings::default();
        see(sightings, "a", "X", 0, 0);
        for source in 1..5000 {
            assert_eq!(see(sightings, "captured", "X", source, 1), 1);
        }

        assert_eq!(sightings.by_source.len(), MAX_SIGHTINGS + 1);
        assert_eq!(see(sightings, "b", "X", 0, 2), 2);
    }
}
