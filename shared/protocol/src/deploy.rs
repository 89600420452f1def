//! The deployment service: everything that changes what a host does.

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use crate::plan::Move;
use crate::plan::{Goal, Selection};
use crate::request::{display_as_json, service};

service!(DeployRequest = "deployReq" {
    stored Deploy -> Deployment,
    stored Approve -> Deployment,
    stored Cancel -> (),
    stored SetBan -> BanOutcome,
    stored SetDefence -> Defence,
});

/// Refused unless `moves` is still the plan for `selection`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Deploy {
    pub selection: Selection,
    pub moves: Vec<Move>,
    #[serde(default)]
    pub options: Options,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    /// These go first, as a wave of their own.
    pub canary: Vec<String>,
    /// The most hosts in each further wave.
    pub wave_size: Option<usize>,
    /// How long a wave must stay healthy before the next one starts.
    pub soak_seconds: u64,
    /// Offline hosts get the outcome when they return, instead of refusing it.
    pub catch_up: bool,
    pub keep_connections: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Approve {
    pub organisation: Option<String>,
    pub deployment: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Cancel {
    pub organisation: Option<String>,
    pub deployment: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deployment {
    pub organisation: String,
    pub id: u64,
    pub author: String,
    pub approver: Option<String>,
    pub time: Timestamp,
    pub goal: Goal,
    pub options: Options,
    pub state: State,
    /// Why it was aborted.
    pub reason: Option<String>,
    pub targets: Vec<Target>,
    /// The hosts have been told the outcome, and have followed it or cannot be reached.
    pub finished: bool,
    /// Grows with every change, so that a watcher can wait for the next one.
    pub version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    AwaitingApproval,
    Running,
    Committed,
    Aborted,
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    #[serde(flatten)]
    pub planned: Move,
    /// Counted from 1.
    pub wave: usize,
    pub progress: Progress,
    /// Why it failed, in nft's own words where it has some.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Waiting,
    Staged,
    Applying,
    /// It runs the new rules, is healthy, and has reached the SMC over a new connection.
    Proved,
    Committed,
    /// It runs its old rules.
    Unchanged,
    Failed,
    /// It has not confirmed the outcome, and moves to it when it can be reached.
    CatchingUp,
    #[serde(other)]
    Unknown,
}

/// Bans an address on all of an organisation's firewalls, or lifts the ban.
#[derive(Debug, Serialize, Deserialize)]
pub struct SetBan {
    pub organisation: Option<String>,
    pub address: IpNet,
    pub lift: bool,
    /// Lifts it on the hosts even if the SMC knows of no such ban.
    #[serde(default)]
    pub force: bool,
    /// Without one, the ban lasts until it is lifted.
    pub seconds: Option<u64>,
    #[serde(default)]
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ban {
    pub organisation: String,
    pub address: IpNet,
    pub expires: Option<Timestamp>,
    pub author: String,
    pub time: Timestamp,
    pub reason: String,
}

/// What became of a ban on each firewall.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BanOutcome {
    pub expires: Option<Timestamp>,
    pub applied: Vec<String>,
    /// Offline, suspended, slow or without rules yet. It takes effect there later.
    pub later: Vec<String>,
    /// Their own policy does not accept it from this admin.
    pub refusing: Vec<String>,
}

/// Changes what is given, and leaves the rest.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SetDefence {
    pub organisation: Option<String>,
    pub share_alerts: Option<bool>,
    /// Zero turns automatic bans off.
    pub auto_ban_seconds: Option<u64>,
    pub never_ban: Option<Vec<IpNet>>,
}

/// How an organisation takes part in intrusion detection.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Defence {
    pub share_alerts: bool,
    pub auto_ban_seconds: u64,
    pub never_ban: Vec<IpNet>,
}

display_as_json!(State, Progress);
