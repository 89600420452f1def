//! What the SMC stores. These forms are on users' disks: a field is only ever added, with a
//! default.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use jiff::Timestamp;
use protocol::agent::Status;
use protocol::configure::Revision;
use protocol::container as c;
use protocol::deploy::{Ban, Defence, Deployment};
use protocol::facts::Facts;
use protocol::rollout::Version;
use ruleset::{AddressList, Bypass, Digest, Inventory, InventoryEntry, Item};
use serde::{Deserialize, Serialize};
use space::{Attributes, Error, Handle, Result};

use super::ids::{
    BanSerial, DeploymentKey, DeploymentNumber, FirewallId, GroupName, OrganisationId,
    OrganisationKey, RevisionNumber, UserId,
};
use super::store::{self, record};

/// A host in the inventory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Registration {
    pub(crate) id: FirewallId,
    pub(crate) organisation: OrganisationId,
    pub(crate) labels: BTreeMap<String, String>,
    pub(crate) addresses: Vec<IpAddr>,
    /// False for a host that rules only refer to.
    pub(crate) managed: bool,
    /// The SHA-256 of the public key that it enrolled with.
    pub(crate) key: Option<String>,
}
record!(
    Registration: c::FIREWALLS, "firewall",
    key FirewallId = |this| this.id.clone(),
    label this.id
);

/// What was last pushed for a firewall.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Configured {
    pub(crate) id: FirewallId,
    pub(crate) organisation: OrganisationId,
    pub(crate) rules: Digest,
    /// The last revision that changed `rules`.
    pub(crate) revision: RevisionNumber,
    /// The digests of the firewall's own table and of the objects that the table uses.
    pub(crate) source: Vec<Digest>,
    pub(crate) groups: Vec<GroupName>,
    /// Its settings that get round a group's rules.
    pub(crate) bypasses: Vec<Bypass>,
    /// Whether a change of inventory has made one of its tests fail.
    #[serde(default)]
    pub(crate) failing: bool,
}
record!(
    Configured: c::CONFIGS, "config",
    key FirewallId = |this| this.id.clone(),
    label this.organisation
);

/// A group, as access rules see it. Its text is in `sourceC`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Group {
    pub(crate) organisation: OrganisationId,
    pub(crate) name: GroupName,
    pub(crate) source: Vec<Digest>,
}
record!(
    Group: c::GROUPS, "group",
    key OrganisationKey<GroupName> = |this| this.organisation.key(&this.name),
    label this.organisation
);

/// An address or service object, as access rules see it. Its text is in `sourceC`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Object {
    pub(crate) organisation: OrganisationId,
    #[serde(flatten)]
    pub(crate) item: Item,
    pub(crate) source: Digest,
}
record!(
    Object: c::OBJECTS, "object",
    key OrganisationKey<Item> = |this| this.organisation.key(&this.item),
    label this.organisation
);

/// One file of an organisation's configuration.
#[derive(Serialize, Deserialize)]
pub(crate) struct SourceFile {
    pub(crate) organisation: OrganisationId,
    pub(crate) path: String,
    pub(crate) text: Arc<str>,
}
record!(
    SourceFile: c::SOURCES, "file",
    key OrganisationKey<str> = |this| this.organisation.key(this.path.as_str()),
    label this.organisation
);

/// Who last changed each item.
#[derive(Serialize, Deserialize)]
pub(crate) struct Authors {
    pub(crate) organisation: OrganisationId,
    pub(crate) items: Vec<(Item, UserId)>,
}
record!(Authors: c::SOURCES, "authors", key OrganisationId = |this| this.organisation.clone());

record!(
    Revision: c::REVISIONS, "revision",
    key OrganisationKey<RevisionNumber> = |this| {
        OrganisationId::new(&this.organisation).key(&RevisionNumber::new(this.revision))
    },
    label this.organisation
);

/// A resolved rule set, stored once for all the firewalls that have it.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRules {
    pub(crate) organisation: OrganisationId,
    pub(crate) digest: Digest,
    pub(crate) lists: BTreeSet<Digest>,
    /// As text, which takes a tenth of the memory of a JSON tree.
    pub(crate) json: String,
}
record!(
    StoredRules: c::RULE_SETS, "rules",
    key OrganisationKey<Digest> = |this| this.organisation.key(&this.digest),
    label this.organisation
);

/// An address list that a stored rule set refers to.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredList {
    pub(crate) organisation: OrganisationId,
    pub(crate) list: Arc<AddressList>,
}
record!(
    StoredList: c::LISTS, "list",
    key OrganisationKey<Digest> = |this| this.organisation.key(&this.list.digest()),
    label this.organisation
);

/// A deployment, with the attributes of the admin on whose behalf it runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredDeployment {
    #[serde(flatten)]
    pub(crate) deployment: Deployment,
    pub(crate) by: Attributes,
}
record!(
    StoredDeployment: c::DEPLOYMENTS, "deployment",
    key DeploymentKey = |this| this.deployment.key(),
    label this.deployment.organisation
);

// On its own, a deployment is the latest progress of one that runs or has just finished.
record!(
    Deployment: c::PROGRESS, "progress",
    key DeploymentKey = |this| {
        OrganisationId::new(&this.organisation).key(&DeploymentNumber::new(this.id))
    }
);

/// A second person's approval of a deployment.
#[derive(Serialize, Deserialize)]
pub(crate) struct Approval {
    pub(crate) organisation: OrganisationId,
    pub(crate) deployment: DeploymentNumber,
    pub(crate) author: UserId,
    pub(crate) approver: UserId,
}
record!(
    Approval: c::APPROVALS, "approval",
    key DeploymentKey = |this| this.organisation.key(&this.deployment)
);

/// Asks the active node to start a deployment, or to cancel it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Queued {
    pub(crate) organisation: OrganisationId,
    pub(crate) deployment: DeploymentNumber,
    /// Who cancels it. With `None`, it is to start.
    pub(crate) cancelled_by: Option<UserId>,
}
record!(
    Queued: c::QUEUE, "queued",
    key OrganisationKey<str> = |this| {
        let name = format!("{}/{}", this.deployment, this.cancelled_by.is_some());
        this.organisation.key(name.as_str())
    }
);

/// A firewall's recorded outcome: the rules that it must run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Deployed {
    pub(crate) id: FirewallId,
    pub(crate) organisation: OrganisationId,
    pub(crate) version: Version,
    pub(crate) revision: RevisionNumber,
    pub(crate) keep_connections: bool,
    /// The admin who deployed them.
    pub(crate) by: Attributes,
    /// The rules and the revision that it replaced.
    pub(crate) previous: Option<(Digest, RevisionNumber)>,
}
record!(
    Deployed: c::DEPLOYED, "deployed",
    key FirewallId = |this| this.id.clone(),
    label this.organisation
);

/// What was last heard from a firewall.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Presence {
    pub(crate) id: FirewallId,
    pub(crate) organisation: OrganisationId,
    pub(crate) online: bool,
    /// When it last went online or offline.
    pub(crate) since: Option<Timestamp>,
    pub(crate) deploying: bool,
    /// Its last status, without the trial and the highest generation, which change too often to
    /// store.
    pub(crate) status: Status,
    /// Why it has not moved to its recorded outcome.
    pub(crate) problem: Option<String>,
    /// The serial number of the last change to the bans that its policy refused, and the ban.
    pub(crate) refused_ban: Option<(BanSerial, String)>,
    /// Whether two machines take turns at using its identity.
    pub(crate) cloned: bool,
}
record!(
    Presence: c::STATUS, "presence",
    key FirewallId = |this| this.id.clone(),
    label this.organisation
);

/// What a firewall's agent last found on its host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredFacts {
    pub(crate) id: FirewallId,
    pub(crate) organisation: OrganisationId,
    /// When they were first reported as they are.
    pub(crate) time: Timestamp,
    /// The facts as text, to save memory.
    pub(crate) json: String,
}
record!(
    StoredFacts: c::FACTS, "facts",
    key FirewallId = |this| this.id.clone(),
    label this.organisation
);

/// A ban or its lifting, with the admin on whose behalf it is sent to the hosts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredBan {
    #[serde(flatten)]
    pub(crate) ban: Ban,
    pub(crate) serial: BanSerial,
    /// A lifted ban stays for as long as an offline host could still be enforcing it.
    pub(crate) lifted: bool,
    /// When the entry expires. With `None`, it never does.
    pub(crate) keep_until: Option<Timestamp>,
    pub(crate) by: Attributes,
}
record!(
    StoredBan: c::BANS, "ban",
    key OrganisationKey<IpNet> = |this| this.organisation().key(&this.ban.address),
    label this.ban.organisation
);

/// An organisation's settings for shared alerts and automatic bans.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredDefence {
    pub(crate) organisation: OrganisationId,
    #[serde(flatten)]
    pub(crate) defence: Defence,
    /// The admin who turned automatic bans on.
    pub(crate) by: Attributes,
}
record!(
    StoredDefence: c::ORGANISATIONS, "defence",
    key OrganisationKey<str> = |this| this.organisation.key(Self::NAME)
);

/// Whether a second person must approve each of an organisation's deployments.
#[derive(Serialize, Deserialize)]
pub(crate) struct FourEyes {
    pub(crate) organisation: OrganisationId,
    pub(crate) required: bool,
}
record!(
    FourEyes: c::ORGANISATIONS, "approval",
    key OrganisationKey<str> = |this| this.organisation.key(Self::NAME)
);

/// How often a firewall's rules were hit.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Hits {
    pub(crate) id: FirewallId,
    pub(crate) organisation: OrganisationId,
    /// Packets and the last hit, by [`protocol::agent::hit_name`].
    pub(crate) rules: BTreeMap<String, (u64, Timestamp)>,
}
record!(Hits: c::HITS, "hits", key FirewallId = |this| this.id.clone());

/// The addresses at which peers find this SMC, and the CA by which they verify it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Server {
    pub(crate) addresses: Vec<String>,
    pub(crate) ca_pem: String,
}
record!(Server: c::SERVER, "server", key &'static str = |_this| Self::KEY);

impl Server {
    pub(crate) const KEY: &str = "server";

    pub(crate) async fn load(records: &Handle) -> Result<Self> {
        let stored = store::get(records, &Self::KEY).await?;
        stored.ok_or_else(|| Error::invalid("the database lacks the SMC's address"))
    }
}

impl Registration {
    /// A host that is not managed, and has no labels or addresses yet.
    pub(crate) fn new(id: FirewallId, organisation: OrganisationId) -> Self {
        Self {
            id,
            organisation,
            ..Self::default()
        }
    }

    /// Those of an organisation's hosts that `space` may read.
    pub(crate) async fn of(space: &Handle, organisation: &OrganisationId) -> Result<Hosts> {
        let query = store::field_is("organisation", organisation.as_str())?;
        Ok(store::by_key(store::select(space, query).await?))
    }
}

/// An organisation's hosts.
pub(crate) type Hosts = BTreeMap<FirewallId, Registration>;

/// The hosts as the `ruleset` crate takes them.
pub(crate) fn inventory_of(hosts: &Hosts) -> Inventory {
    let entry =
        |host: &Registration| InventoryEntry::new(host.labels.clone(), host.addresses.clone());
    hosts
        .iter()
        .map(|(id, host)| (id.to_string(), entry(host)))
        .collect()
}

impl StoredDeployment {
    pub(crate) fn organisation(&self) -> OrganisationId {
        OrganisationId::new(&self.deployment.organisation)
    }

    /// The firewalls that it moves.
    pub(crate) fn firewalls(&self) -> impl Iterator<Item = FirewallId> {
        let targets = self.deployment.targets.iter();
        targets.map(|target| FirewallId::new(&target.planned.firewall))
    }
}

impl StoredBan {
    pub(crate) fn organisation(&self) -> OrganisationId {
        OrganisationId::new(&self.ban.organisation)
    }

    pub(crate) fn is_in_force(&self, now: Timestamp) -> bool {
        !self.lifted && self.ban.expires.is_none_or(|expiry| expiry > now)
    }
}

impl Presence {
    /// Whether its agent is of a release that reports facts and gives proofs for a gateway.
    pub(crate) fn reports_facts(&self) -> bool {
        self.status.other_firewalls.is_some()
    }

    /// The last change to the bans that its agent has stored.
    pub(crate) fn ban_serial(&self) -> BanSerial {
        BanSerial::new(self.status.ban_serial)
    }
}

impl StoredFacts {
    pub(crate) fn facts(&self) -> Option<Facts> {
        serde_json::from_str(&self.json).ok()
    }
}

impl FourEyes {
    const NAME: &str = "approval";

    pub(crate) async fn is_required(
        records: &Handle,
        organisation: &OrganisationId,
    ) -> Result<bool> {
        let setting: Option<Self> = store::get(records, &organisation.key(Self::NAME)).await?;
        Ok(setting.is_some_and(|setting| setting.required))
    }
}

impl StoredDefence {
    const NAME: &str = "defence";

    /// An organisation's settings, or the defaults if it has stored none.
    pub(crate) async fn of(space: &Handle, organisation: &OrganisationId) -> Result<Self> {
        let stored = store::get(space, &organisation.key(Self::NAME)).await?;
        Ok(stored.unwrap_or_else(|| Self {
            organisation: organisation.clone(),
            ..Self::default()
        }))
    }
}
