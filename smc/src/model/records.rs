//! What the SMC stores. These forms are on users' disks: a field is only ever added, with a default.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use protocol::agent::Status;
use protocol::configure::Revision;
use protocol::container as c;
use protocol::deploy::{Ban, Defence, Deployment};
use protocol::facts::Facts;
use protocol::rollout::Version;
use ruleset::{AddressList, Bypass, Digest, InventoryEntry, Item};
use serde::{Deserialize, Serialize};
use space::{Attributes, Error, Handle, Result};

use super::store::{self, key_in, record};

/// A host in the inventory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Registration {
    pub(crate) id: String,
    pub(crate) organisation: String,
    pub(crate) labels: BTreeMap<String, String>,
    pub(crate) addresses: Vec<IpAddr>,
    /// False for a host that rules only refer to.
    pub(crate) managed: bool,
    /// The SHA-256 of the public key that it enrolled with.
    pub(crate) key: Option<String>,
}
record!(Registration: c::FIREWALLS, "firewall", |this| this.id, label this.id);

/// What was last pushed for a firewall.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Configured {
    pub(crate) id: String,
    pub(crate) organisation: String,
    pub(crate) rules: Digest,
    /// The last revision that changed `rules`.
    pub(crate) revision: u64,
    /// The digests of its own table and of the objects that this uses.
    pub(crate) source: Vec<Digest>,
    pub(crate) groups: Vec<String>,
    pub(crate) bypasses: Vec<Bypass>,
    /// A change of inventory has made one of its tests fail.
    #[serde(default)]
    pub(crate) failing: bool,
}
record!(Configured: c::CONFIGS, "config", |this| this.id, label this.organisation);

/// Stands for a group in access decisions. Its text is in `sourceC`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Group {
    pub(crate) organisation: String,
    pub(crate) name: String,
    pub(crate) source: Vec<Digest>,
}
record!(Group: c::GROUPS, "group", |this| key_in(&this.organisation, &this.name), label this.organisation);

/// Stands for an address or service object in access decisions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Object {
    pub(crate) organisation: String,
    #[serde(flatten)]
    pub(crate) item: Item,
    pub(crate) source: Digest,
}
record!(Object: c::OBJECTS, "object", |this| key_in(&this.organisation, &this.item), label this.organisation);

#[derive(Serialize, Deserialize)]
pub(crate) struct SourceFile {
    pub(crate) organisation: String,
    pub(crate) path: String,
    pub(crate) text: Arc<str>,
}
record!(SourceFile: c::SOURCES, "file", |this| key_in(&this.organisation, &this.path), label this.organisation);

/// Who last changed each item.
#[derive(Serialize, Deserialize)]
pub(crate) struct Authors {
    pub(crate) organisation: String,
    pub(crate) items: Vec<(Item, String)>,
}
record!(Authors: c::SOURCES, "authors", |this| this.organisation);

record!(Revision: c::REVISIONS, "revision", |this| key_in(&this.organisation, this.revision), label this.organisation);

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRules {
    pub(crate) organisation: String,
    pub(crate) digest: Digest,
    pub(crate) lists: BTreeSet<Digest>,
    /// As text, which takes a tenth of the memory of a JSON tree.
    pub(crate) json: String,
}
record!(StoredRules: c::RULE_SETS, "rules", |this| key_in(&this.organisation, this.digest), label this.organisation);

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredList {
    pub(crate) organisation: String,
    pub(crate) list: Arc<AddressList>,
}
record!(StoredList: c::LISTS, "list", |this| key_in(&this.organisation, this.list.digest()), label this.organisation);

/// A deployment, with the attributes of the admin on whose behalf it runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredDeployment {
    #[serde(flatten)]
    pub(crate) deployment: Deployment,
    pub(crate) by: Attributes,
}
record!(
    StoredDeployment: c::DEPLOYMENTS, "deployment",
    |this| key_in(&this.deployment.organisation, this.deployment.id), label this.deployment.organisation
);
record!(Deployment: c::PROGRESS, "progress", |this| key_in(&this.organisation, this.id));

#[derive(Serialize, Deserialize)]
pub(crate) struct Approval {
    pub(crate) organisation: String,
    pub(crate) deployment: u64,
    pub(crate) author: String,
    pub(crate) approver: String,
}
record!(Approval: c::APPROVALS, "approval", |this| key_in(&this.organisation, this.deployment));

/// Asks the active node to start a deployment, or to cancel it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Queued {
    pub(crate) organisation: String,
    pub(crate) deployment: u64,
    pub(crate) cancelled_by: Option<String>,
}
record!(
    Queued: c::QUEUE, "queued",
    |this| key_in(&this.organisation, format!("{}/{}", this.deployment, this.cancelled_by.is_some()))
);

/// A firewall's recorded outcome: what it must run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Deployed {
    pub(crate) id: String,
    pub(crate) organisation: String,
    pub(crate) version: Version,
    pub(crate) revision: u64,
    pub(crate) keep_connections: bool,
    pub(crate) by: Attributes,
    /// The rules and the revision that it replaced.
    pub(crate) previous: Option<(Digest, u64)>,
}
record!(Deployed: c::DEPLOYED, "deployed", |this| this.id, label this.organisation);

/// What was last heard from a firewall.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Presence {
    pub(crate) id: String,
    pub(crate) organisation: String,
    pub(crate) online: bool,
    pub(crate) since: Option<Timestamp>,
    pub(crate) deploying: bool,
    /// Less the trial and the generation, which change too often to store.
    pub(crate) status: Status,
    /// Why it has not moved to its recorded outcome.
    pub(crate) problem: Option<String>,
    /// The serial number of the last change to the bans that its policy refused, and the ban.
    pub(crate) refused_ban: Option<(u64, String)>,
    /// Two machines take turns at using its identity.
    pub(crate) cloned: bool,
}
record!(Presence: c::STATUS, "presence", |this| this.id, label this.organisation);

/// What a firewall's agent last found on its host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredFacts {
    pub(crate) id: String,
    pub(crate) organisation: String,
    /// When they were first reported as they are.
    pub(crate) time: Timestamp,
    /// As text, like a rule set.
    pub(crate) json: String,
}
record!(StoredFacts: c::FACTS, "facts", |this| this.id, label this.organisation);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredBan {
    #[serde(flatten)]
    pub(crate) ban: Ban,
    pub(crate) serial: u64,
    /// A lifted ban stays for as long as an offline host could still be enforcing it.
    pub(crate) lifted: bool,
    pub(crate) keep_until: Option<Timestamp>,
    pub(crate) by: Attributes,
}
record!(StoredBan: c::BANS, "ban", |this| key_in(&this.ban.organisation, this.ban.address), label this.ban.organisation);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredDefence {
    pub(crate) organisation: String,
    #[serde(flatten)]
    pub(crate) defence: Defence,
    /// The admin who turned automatic bans on.
    pub(crate) by: Attributes,
}
record!(StoredDefence: c::ORGANISATIONS, "defence", |this| key_in(&this.organisation, "defence"));

#[derive(Serialize, Deserialize)]
pub(crate) struct FourEyes {
    pub(crate) organisation: String,
    pub(crate) required: bool,
}
record!(FourEyes: c::ORGANISATIONS, "approval", |this| key_in(&this.organisation, "approval"));

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Hits {
    pub(crate) id: String,
    pub(crate) organisation: String,
    /// Packets and the last hit, by [`protocol::agent::hit_name`].
    pub(crate) rules: BTreeMap<String, (u64, Timestamp)>,
}
record!(Hits: c::HITS, "hits", |this| this.id);

/// How peers find and know this SMC.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Server {
    pub(crate) addresses: Vec<String>,
    pub(crate) ca_pem: String,
}
record!(Server: c::SERVER, "server", |_this| Server::KEY);

impl Server {
    pub(crate) const KEY: &str = "server";

    pub(crate) async fn load(records: &Handle) -> Result<Self> {
        let stored = store::get(records, Self::KEY).await?;
        stored.ok_or_else(|| Error::invalid("the database lacks the SMC's address"))
    }
}

impl Registration {
    pub(crate) async fn of(space: &Handle, organisation: &str) -> Result<BTreeMap<String, Self>> {
        let all: Vec<Self> =
            store::select(space, store::field_is("organisation", organisation)?).await?;
        Ok(by_id(all, |host| &host.id))
    }

    pub(crate) fn inventory_entry(&self) -> InventoryEntry {
        InventoryEntry::new(self.labels.clone(), self.addresses.clone())
    }
}

impl Presence {
    /// Whether its agent is of a release that reports facts and gives proofs for a gateway.
    pub(crate) fn reports_facts(&self) -> bool {
        self.status.other_firewalls.is_some()
    }
}

impl StoredFacts {
    pub(crate) fn facts(&self) -> Option<Facts> {
        serde_json::from_str(&self.json).ok()
    }
}

impl FourEyes {
    pub(crate) async fn is_required(records: &Handle, organisation: &str) -> Result<bool> {
        let setting: Option<Self> = store::get(records, &key_in(organisation, "approval")).await?;
        Ok(setting.is_some_and(|setting| setting.required))
    }
}

impl StoredDefence {
    pub(crate) async fn of(space: &Handle, organisation: &str) -> Result<Self> {
        let stored = store::get(space, &key_in(organisation, "defence")).await?;
        Ok(stored.unwrap_or_else(|| Self {
            organisation: organisation.to_owned(),
            ..Self::default()
        }))
    }
}

pub(crate) fn by_id<R>(records: Vec<R>, id: impl Fn(&R) -> &String) -> BTreeMap<String, R> {
    records
        .into_iter()
        .map(|record| (id(&record).clone(), record))
        .collect()
}
