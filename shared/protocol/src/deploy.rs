//! Requests to the deployment service, which changes what hosts do: deployments and bans.

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use crate::plan::Move;
use crate::plan::{Goal, Selection};
use crate::request::{display_name, service};

service!(DeployRequest = "deployReq" {
    stored Deploy -> Deployment,
    stored Approve -> Deployment,
    stored Cancel -> (),
    stored SetBan -> BanOutcome,
    stored SetDefence -> Defence,
});

/// Starts a deployment, or leaves it waiting where it needs approval.
#[derive(Debug, Serialize, Deserialize)]
pub struct Deploy {
    /// What the plan was made for.
    pub selection: Selection,
    /// The plan that the caller saw. The request is refused if the plan has changed since.
    pub moves: Vec<Move>,
    /// How to roll it out.
    #[serde(default)]
    pub options: Options,
}

/// How a deployment is rolled out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    /// Firewalls that go first, as a wave of their own.
    pub canary: Vec<String>,
    /// The most hosts in each further wave.
    pub wave_size: Option<usize>,
    /// How long a wave must stay healthy before the next one starts.
    pub soak_seconds: u64,
    /// Whether offline hosts get the outcome when they return. Otherwise they abort the deployment.
    pub catch_up: bool,
    /// Whether open connections that the new rules would refuse may go on.
    pub keep_connections: bool,
}

/// Approves and starts a deployment that waits for approval.
#[derive(Debug, Serialize, Deserialize)]
pub struct Approve {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The deployment's number.
    pub deployment: u64,
}

/// Aborts a deployment whose outcome is not yet decided.
#[derive(Debug, Serialize, Deserialize)]
pub struct Cancel {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The deployment's number.
    pub deployment: u64,
}

/// A deployment and how far it has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deployment {
    /// The organisation.
    pub organisation: String,
    /// Its number within the organisation.
    pub id: u64,
    /// The user who asked for it.
    pub author: String,
    /// The user who approved it.
    pub approver: Option<String>,
    /// When it was asked for.
    pub time: Timestamp,
    /// The rules that it takes its firewalls to.
    pub goal: Goal,
    /// How it is rolled out.
    pub options: Options,
    /// Whether it waits, runs or has an outcome.
    pub state: State,
    /// Why it was aborted.
    pub reason: Option<String>,
    /// Its firewalls.
    pub targets: Vec<Target>,
    /// Whether every host has followed the outcome or cannot be reached.
    pub finished: bool,
    /// A number that grows with every change, so that a watcher can wait for the next one.
    pub version: u64,
}

/// The state of a whole deployment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// A second admin must approve it.
    AwaitingApproval,
    /// It has started, and has no outcome yet.
    Running,
    /// Its rules take effect on all its targets.
    Committed,
    /// Its rules take effect on none.
    Aborted,
    /// A state that a later release has added.
    #[serde(other)]
    Unknown,
}

/// One firewall in a deployment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    /// Its part of the plan.
    #[serde(flatten)]
    pub planned: Move,
    /// The wave in which it applies the rules, counted from 1.
    pub wave: usize,
    /// How far it has got.
    pub progress: Progress,
    /// Why it failed, in nft's own words where it has some.
    pub reason: Option<String>,
}

/// How far one firewall has got in a deployment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    /// It has not staged the rules yet.
    Waiting,
    /// It has the rules, and its kernel would accept them.
    Staged,
    /// It has been told to load the rules on trial.
    Applying,
    /// It runs the new rules, is healthy, and has reached the SMC over a new connection.
    Proved,
    /// It has stored the new rules as its own.
    Committed,
    /// It runs its old rules.
    Unchanged,
    /// It could not go on, which aborted the deployment.
    Failed,
    /// It has not confirmed the outcome, and moves to it when it can be reached.
    CatchingUp,
    /// A step that a later release has added.
    #[serde(other)]
    Unknown,
}

/// Bans an address on all of an organisation's firewalls, or lifts the ban.
#[derive(Debug, Serialize, Deserialize)]
pub struct SetBan {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The address or network.
    pub address: IpNet,
    /// Whether to lift the ban.
    pub lift: bool,
    /// Whether to lift it on the hosts even if the SMC knows of no such ban.
    #[serde(default)]
    pub force: bool,
    /// How long the ban lasts. Without it, until it is lifted.
    pub seconds: Option<u64>,
    /// Why, for whoever lists the bans.
    #[serde(default)]
    pub reason: String,
}

/// An address that all of an organisation's firewalls drop.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ban {
    /// The organisation.
    pub organisation: String,
    /// The address or network.
    pub address: IpNet,
    /// When the ban ends. Without it, the ban lasts until it is lifted.
    pub expires: Option<Timestamp>,
    /// Who set it.
    pub author: String,
    /// When it was set.
    pub time: Timestamp,
    /// Why it was set.
    pub reason: String,
}

/// The answer to a [`SetBan`]: what became of it on each firewall.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BanOutcome {
    /// When the ban ends.
    pub expires: Option<Timestamp>,
    /// The firewalls on which it has taken effect.
    pub applied: Vec<String>,
    /// The firewalls on which it takes effect later: offline, suspended, slow or without rules yet.
    pub later: Vec<String>,
    /// The firewalls whose own policy does not accept it from this admin.
    pub refusing: Vec<String>,
}

/// Changes an organisation's [`Defence`]. What is not given stays as it is.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SetDefence {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The new [`Defence::share_alerts`].
    pub share_alerts: Option<bool>,
    /// The new [`Defence::auto_ban_seconds`].
    pub auto_ban_seconds: Option<u64>,
    /// The new [`Defence::never_ban`].
    pub never_ban: Option<Vec<IpNet>>,
}

/// How an organisation takes part in intrusion detection.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Defence {
    /// Whether its alerts are correlated with those of other organisations that share theirs.
    pub share_alerts: bool,
    /// How long the source of a correlated alert is banned. Zero turns automatic bans off.
    pub auto_ban_seconds: u64,
    /// Networks that are never banned automatically.
    pub never_ban: Vec<IpNet>,
}

display_name!(State, " ");
display_name!(Progress, " ");
