//! The configuration service: what should run, and how that differs from what does.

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

/// Each item's digest when a folder was last pulled or pushed, by which conflicts are found.
pub type Base = Vec<(Item, Digest)>;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Push {
    /// Needed only by a caller who has several affiliations, here and in every request.
    pub organisation: Option<String>,
    pub folder: Folder,
    pub base: Base,
    pub message: String,
    pub prune: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pushed {
    pub organisation: String,
    pub revision: u64,
    pub changed: Vec<Item>,
    pub removed: Vec<Item>,
    /// Someone else has changed these and the pushed folder has not, so theirs stay.
    pub kept: Vec<Item>,
    /// The firewalls whose rule sets changed.
    pub affected: Vec<String>,
    pub findings: Vec<Finding>,
    pub base: Base,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Pull {
    pub organisation: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pulled {
    pub organisation: String,
    pub revision: u64,
    pub folder: Folder,
    pub base: Base,
    /// As in `firewallC`, which also has hosts that the folder does not name.
    pub inventory: Inventory,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetHistory {
    pub organisation: Option<String>,
    pub firewall: Option<String>,
    /// Of each list. Zero is the server's default.
    pub limit: usize,
}

/// Newest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    pub revisions: Vec<Revision>,
    pub deployments: Vec<Deployment>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revision {
    pub organisation: String,
    pub revision: u64,
    pub author: String,
    pub time: Timestamp,
    pub message: String,
    /// The rule sets that it changed.
    pub firewalls: BTreeMap<String, Digest>,
}

/// Answered with a join token.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Register {
    pub organisation: Option<String>,
    /// Without one, each host that uses the token brings its own name.
    pub firewall: Option<String>,
    pub labels: BTreeMap<String, String>,
    pub uses: Option<u32>,
    pub lifetime_seconds: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Unregister {
    pub firewall: String,
}
