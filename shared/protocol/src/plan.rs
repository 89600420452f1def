//! A plan: what the configuration service shows, and the deployment service carries out.

use ipnet::IpNet;
use ruleset::Digest;
use ruleset::analysis::Change;
use serde::{Deserialize, Serialize};

/// Which firewalls are to get which rules. As a request, it asks for the [`Plan`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The firewalls' ids. If it is empty, every firewall that would change.
    pub firewalls: Vec<String>,
    /// The rules that they are to get.
    pub goal: Goal,
}

/// The rules that a deployment takes its firewalls to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    /// What was last pushed.
    #[default]
    Latest,
    /// What ran before the last deployment.
    Previous,
    /// What this revision had.
    Revision(u64),
    /// The frozen plan of this deployment.
    Deployment(u64),
}

/// What a deployment of a [`Selection`] would change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    /// The organisation.
    pub organisation: String,
    /// The change to each firewall. It is empty when there is nothing to deploy.
    pub moves: Vec<Move>,
    /// The same changes, described for people.
    pub groups: Vec<PlanGroup>,
    /// The firewalls among `moves` that are offline.
    pub offline: Vec<String>,
    /// Whether a second admin must approve the deployment.
    pub needs_approval: bool,
}

/// Firewalls that change in the same way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PlanGroup {
    /// A heading that names them.
    pub title: String,
    /// Their ids.
    pub firewalls: Vec<String>,
    /// The traffic whose treatment changes.
    pub changes: Vec<Change>,
    /// The built-in steps that come before the rules, by name.
    pub builtin: Vec<String>,
    /// The sources from which SSH stays open, whatever the rules say.
    pub failsafe_ssh: Vec<IpNet>,
    /// What the new rules may break on these hosts.
    pub warnings: Vec<String>,
    /// The two rule listings as a unified diff.
    pub text_diff: String,
}

/// One firewall's part of a plan: from one rule set to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The firewall's id.
    pub firewall: String,
    /// The rule set that was last deployed to it, if any.
    pub from: Option<Digest>,
    /// The rule set that it gets.
    pub to: Digest,
    /// The revision that `to` comes from.
    pub revision: u64,
}
