//! Describes the state of each firewall, for the monitoring service and for the metrics.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use protocol::container::RULE_SETS;
use protocol::monitor::{Details, Firewall, Mode, State};
use protocol::rollout::Version;
use ruleset::Digest;
use space::service::Call;
use space::{Handle, Query, Result, Timeout};

use super::errors::not_found;
use super::ids::{FirewallId, OrganisationId};
use super::records::{Configured, Deployed, Presence, Registration, StoredFacts};
use super::store::{self, Record};

/// What admins are told of a firewall that two machines pose as.
pub(crate) const CLONED: &str = "two machines use its identity, as when a disk is cloned; \
    enrol one of them under a name of its own";

/// How the JSON of a rule set in audit mode starts. The order of the fields cannot change, since
/// the digest depends on it.
const AUDIT_MODE_PREFIX: &str = r#"{"mode":"audit""#;

/// The firewalls that `space` may read in `firewallC`.
pub(crate) async fn list(space: &Handle, records: &Handle) -> Result<Vec<Firewall>> {
    let hosts: Vec<Registration> = store::select(space, Query::all()).await?;
    let configs = of_owners::<Configured>(records, &hosts).await?;
    let deployed = of_owners::<Deployed>(records, &hosts).await?;
    let mut presences = of_owners::<Presence>(records, &hosts).await?;

    let mut modes = Modes::default();
    let mut firewalls = Vec::new();
    for host in hosts.into_iter().filter(|host| host.managed) {
        let presence = presences.remove(&host.id).unwrap_or_default();
        let config = configs.get(&host.id);
        let deployed = deployed.get(&host.id);
        let mode = modes.of(records, &host, config, deployed).await?;
        firewalls.push(describe(host, presence, config, deployed, mode));
    }

    firewalls.sort_by(|a, b| a.id.cmp(&b.id));
    Ok(firewalls)
}

/// One firewall, with the facts that the caller may read in `factC`.
pub(crate) async fn details(call: &Call, id: &FirewallId) -> Result<Details> {
    let host = store::get::<Registration>(&call.space, id).await?;
    let Some(host) = host.filter(|host| host.managed) else {
        let id = text::printable(id.as_str());
        return Err(not_found(format!(
            "there is no firewall `{id}`; `firewalls` lists yours"
        )));
    };

    let config: Option<Configured> = store::get(&call.records, id).await?;
    let deployed: Option<Deployed> = store::get(&call.records, id).await?;
    let presence: Presence = store::get(&call.records, id).await?.unwrap_or_default();
    let mut stored: Option<StoredFacts> = store::get(&call.space, id).await?;
    if !presence.reports_facts() {
        stored = None;
    }

    let config = config.as_ref();
    let deployed = deployed.as_ref();
    let mode = Modes::default()
        .of(&call.records, &host, config, deployed)
        .await?;

    Ok(Details {
        firewall: describe(host, presence, config, deployed, mode),
        facts: stored.as_ref().and_then(StoredFacts::facts),
        facts_time: stored.map(|stored| stored.time),
    })
}

/// Caches the mode of each rule set.
#[derive(Default)]
struct Modes(BTreeMap<Digest, Mode>);

impl Modes {
    /// The mode of a host's deployed rules, or else of those that were pushed for it.
    async fn of(
        &mut self,
        records: &Handle,
        host: &Registration,
        config: Option<&Configured>,
        deployed: Option<&Deployed>,
    ) -> Result<Mode> {
        let rules = deployed.map(|deployed| deployed.version.rules);
        let Some(rules) = rules.or(config.map(|config| config.rules)) else {
            return Ok(Mode::Enforce);
        };

        if let Entry::Vacant(place) = self.0.entry(rules) {
            // Parsing each rule set would make a list of firewalls as slow as their rules are long.
            let key = Query::key(host.organisation.key(&rules).as_str()).optional();
            let stored = records.peek(RULE_SETS, &key, Timeout::ZERO).await?;
            let json = stored
                .first()
                .and_then(|entry| entry.value["json"].as_str());
            let is_audit = json.is_some_and(|json| json.starts_with(AUDIT_MODE_PREFIX));

            place.insert(if is_audit { Mode::Audit } else { Mode::Enforce });
        }

        Ok(self.0[&rules])
    }
}

/// Puts a firewall's records together as the client shows them.
fn describe(
    host: Registration,
    presence: Presence,
    config: Option<&Configured>,
    deployed: Option<&Deployed>,
    mode: Mode,
) -> Firewall {
    let state = state(&host, &presence, config, deployed);
    let ban_serial = presence.ban_serial();
    let Presence {
        online,
        since,
        status,
        problem,
        refused_ban,
        cloned,
        ..
    } = presence;

    let refused_ban = refused_ban.filter(|(serial, _)| *serial > ban_serial);
    let problem = if cloned {
        Some(CLONED.to_owned())
    } else {
        status
            .drifted
            .or(problem)
            .or(refused_ban.map(|(_, what)| what))
    };

    Firewall {
        id: host.id.to_string(),
        organisation: host.organisation.to_string(),
        online,
        in_sync: state == State::InSync,
        state,
        labels: host.labels,
        addresses: host.addresses,
        revision: deployed.map(|deployed| deployed.revision.get()),
        pushed_revision: config.map(|config| config.revision.get()),
        since,
        version: Some(status.version).filter(|version| !version.is_empty()),
        failsafe_ssh: status.failsafe_ssh,
        other_firewalls: status
            .other_firewalls
            .unwrap_or_else(|| status.foreign_chains.clone()),
        foreign_chains: status.foreign_chains,
        problem,
        troubles: status.troubles,
        mode,
    }
}

/// The one state that matters most, where several apply.
fn state(
    host: &Registration,
    presence: &Presence,
    config: Option<&Configured>,
    deployed: Option<&Deployed>,
) -> State {
    let running = presence.status.standing.confirmed;
    let recorded = deployed.map(|deployed| deployed.version);
    let generation = |version: Option<Version>| version.map(|version| version.generation);

    match config {
        _ if host.key.is_none() => State::NotEnrolled,
        _ if presence.cloned => State::Cloned,
        _ if presence.status.suspended => State::Suspended,
        _ if presence.deploying => State::Deploying,
        _ if presence.status.drifted.is_some() => State::Drifted,
        _ if generation(running) < generation(recorded) => State::Behind,
        _ if running != recorded => State::Ahead,
        None => State::Unconfigured,
        Some(config) if recorded.is_some_and(|version| version.rules == config.rules) => {
            State::InSync
        }
        Some(_) => State::Pending,
    }
}

/// All the records of one type that belong to the organisations which own `hosts`.
pub(crate) async fn of_owners<R: Record<Key = FirewallId>>(
    records: &Handle,
    hosts: &[Registration],
) -> Result<BTreeMap<FirewallId, R>> {
    let owners: BTreeSet<&OrganisationId> = hosts.iter().map(|host| &host.organisation).collect();

    let mut all = Vec::new();
    for organisation in owners {
        all.extend(store::owned_by::<R>(records, organisation).await?);
    }

    Ok(store::by_key(all))
}
