//! Requests to the configuration service: push, pull, plan, history and registration.

use std::collections::BTreeMap;

use jiff::Timestamp;
use ruleset::analysis::Finding;
use ruleset::{Digest, Folder, Inventory, Item};
use serde::{Deserialize, Serialize};

use crate::deploy::Deployment;
pub use crate::plan::{Goal, Plan, PlanGroup, Selection};
use crate::request::service;

service!(ConfigureRequest = "configureReq" {
    stored Push -> Pushed,
    volatile Pull -> Pulled,
    volatile Selection -> Plan,
    volatile GetHistory -> History,
    volatile Register -> String,
    stored Unregister -> (),
});

/// Each item's digest when a folder was last pulled or pushed. A push uses it to find conflicts.
pub type Base = Vec<(Item, Digest)>;

/// Stores a folder of configuration as a new revision. It deploys nothing.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Push {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The files.
    pub folder: Folder,
    /// What the folder was last pulled or pushed as. It is empty for a new folder.
    pub base: Base,
    /// The revision's message.
    pub message: String,
    /// Whether to remove the stored items that the folder lacks, as far as the caller can see them.
    pub prune: bool,
}

/// The answer to a [`Push`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pushed {
    /// The organisation that was pushed to.
    pub organisation: String,
    /// Its revision after the push.
    pub revision: u64,
    /// The items that were added or changed.
    pub changed: Vec<Item>,
    /// The items that were removed.
    pub removed: Vec<Item>,
    /// Items that someone else has changed and the folder has not. Their version stays.
    pub kept: Vec<Item>,
    /// The firewalls whose rule sets changed.
    pub affected: Vec<String>,
    /// What `check` finds in the result.
    pub findings: Vec<Finding>,
    /// The base for the folder's next push.
    pub base: Base,
}

/// Asks for the stored configuration, as far as the caller may read it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Pull {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
}

/// The answer to a [`Pull`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pulled {
    /// The organisation whose configuration this is.
    pub organisation: String,
    /// Its latest revision.
    pub revision: u64,
    /// The files.
    pub folder: Folder,
    /// The base for the folder's next push.
    pub base: Base,
    /// The hosts in `firewallC`, including those that the folder does not name.
    pub inventory: Inventory,
}

/// Asks for past revisions and deployments.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetHistory {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// Keeps only those that concern this firewall.
    pub firewall: Option<String>,
    /// The most revisions, and the most deployments, to return. Zero is the server's default.
    pub limit: usize,
}

/// The answer to a [`GetHistory`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    /// The revisions, newest first.
    pub revisions: Vec<Revision>,
    /// The deployments, newest first.
    pub deployments: Vec<Deployment>,
}

/// One change to an organisation's stored configuration.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revision {
    /// The organisation.
    pub organisation: String,
    /// Its number within the organisation.
    pub revision: u64,
    /// The user who made it.
    pub author: String,
    /// When it was made.
    pub time: Timestamp,
    /// What its author said of it.
    pub message: String,
    /// The firewalls whose rule sets it changed, each with the new rule set's digest.
    pub firewalls: BTreeMap<String, Digest>,
}

/// Asks for a join token, with which a host enrols. The answer is the token.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Register {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The firewall's id. Without one, each host that uses the token brings its own.
    pub firewall: Option<String>,
    /// The labels that the host gets.
    pub labels: BTreeMap<String, String>,
    /// How many hosts may use a token that names no firewall. The default is one.
    pub uses: Option<u32>,
    /// How long the token is valid. The default is a day.
    pub lifetime_seconds: Option<u64>,
}

/// Removes a firewall, so that its agent can no longer connect.
#[derive(Debug, Serialize, Deserialize)]
pub struct Unregister {
    /// The firewall's id.
    pub firewall: String,
}
