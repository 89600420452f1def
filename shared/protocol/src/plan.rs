//! A plan: what the configuration service shows, and the deployment service carries out.

use ipnet::IpNet;
use ruleset::Digest;
use ruleset::analysis::Change;
use serde::{Deserialize, Serialize};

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

/// One firewall's part of a plan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub firewall: String,
    pub from: Option<Digest>,
    pub to: Digest,
    pub revision: u64,
}
