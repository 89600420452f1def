//! The configuration service: what should run, and how that differs from what does.

use std::collections::BTreeMap;

use ipnet::IpNet;
use jiff::Timestamp;
use ruleset::analysis::{Change, Finding};
use ruleset::{Digest, Folder, Inventory, Item};
use serde::{Deserialize, Serialize};

use crate::deploy::{Deployment, Move};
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

/// Which firewalls to take where. As a request, it asks for the plan.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub organisation: Option<String>,
    /// None named means all that would change.
    pub firewalls: Vec<String>,
    pub goal: Goal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    /// What was last pushed.
    #[default]
    Latest,
    /// What ran before the last deployment.
    Previous,
    Revision(u64),
    /// The frozen plan of this deployment.
    Deployment(u64),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    pub organisation: String,
    /// Empty when there is nothing to deploy.
    pub moves: Vec<Move>,
    pub groups: Vec<PlanGroup>,
    pub offline: Vec<String>,
    pub needs_approval: bool,
}

/// Firewalls that change in the same way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PlanGroup {
    pub title: String,
    pub firewalls: Vec<String>,
    pub changes: Vec<Change>,
    /// The built-in steps that come before the rules, by name.
    pub builtin: Vec<String>,
    pub failsafe_ssh: Vec<IpNet>,
    pub warnings: Vec<String>,
    /// The two rule listings as a unified diff.
    pub text_diff: String,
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
