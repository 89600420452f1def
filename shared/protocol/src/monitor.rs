//! The monitoring service: what is, and what has happened.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::deploy::{Ban, Defence, Deployment};
use crate::event::{Event, Filter};
use crate::facts::Facts;
use crate::request::{display_as_json, service};

service!(MonitorRequest = "monitorReq" {
    volatile GetFirewalls -> Vec<Firewall>,
    volatile GetFirewall -> Details,
    volatile GetEvents -> Page,
    volatile FollowEvents -> Page,
    volatile Summarise -> Summary,
    volatile GetHits -> Vec<RuleHits>,
    volatile GetBans -> Vec<Ban>,
    volatile GetDefence -> Defence,
    volatile GetAudit -> Vec<AuditRecord>,
    volatile GetPermissions -> Vec<Permission>,
    volatile WatchDeployment -> Deployment,
});

/// How long a request that waits for news may take to answer that there is none.
pub const WAIT_SECONDS: u64 = 20;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetFirewalls {}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Firewall {
    pub id: String,
    pub organisation: String,
    pub online: bool,
    /// It was last known to run what was last pushed for it.
    pub in_sync: bool,
    pub state: State,
    pub labels: BTreeMap<String, String>,
    pub addresses: Vec<IpAddr>,
    /// The revision that was last deployed to it.
    pub revision: Option<u64>,
    /// The last revision that changed its rules.
    pub pushed_revision: Option<u64>,
    /// When it came online or went offline.
    pub since: Option<Timestamp>,
    pub version: Option<String>,
    pub failsafe_ssh: Vec<IpNet>,
    /// Other tables' chains that can drop what ours accept.
    pub foreign_chains: Vec<String>,
    pub problem: Option<String>,
    /// That of its deployed rules, or else of its pushed ones.
    pub mode: Mode,
    /// The firewalls that also filter there, each named once. Container engines are not among them.
    pub other_firewalls: Vec<String>,
    /// What its agent says needs attention.
    pub troubles: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Enforce,
    /// It only reports what it would refuse.
    Audit,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetFirewall {
    pub firewall: String,
}

/// All that is known of one firewall.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    pub firewall: Firewall,
    /// `None` if its agent has reported none, or the policy hides them.
    pub facts: Option<Facts>,
    /// When they last changed.
    pub facts_time: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Two machines take turns at using its identity.
    Cloned,
    /// Its table has been changed, and the agent has not managed to repair it.
    Drifted,
    Suspended,
    /// It runs a later deployment than the SMC knows of, as after a restore.
    Ahead,
    /// It has yet to move to the last deployment's outcome.
    Behind,
    Deploying,
    /// Rules have been pushed and not deployed.
    Pending,
    /// No rules are pushed for it.
    Unconfigured,
    /// Its join token has not been used.
    NotEnrolled,
    InSync,
    #[default]
    #[serde(other)]
    Unknown,
}

/// The newest events that match, before the one with the id `before`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetEvents {
    pub filter: Filter,
    pub before: Option<u64>,
    pub limit: usize,
}

/// The next events after the id `after`. It waits for one.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FollowEvents {
    pub filter: Filter,
    pub after: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Page {
    /// Oldest first.
    pub events: Vec<Event>,
    /// The `after` with which to follow on.
    pub newest: u64,
    /// The `before` of the page before this one, if there may be one.
    pub older: Option<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summarise {
    pub filter: Filter,
    pub bucket_seconds: u64,
    pub top: usize,
}

/// Every figure is a sum of events' counts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub total: u64,
    pub sources: Vec<(String, u64)>,
    pub services: Vec<(String, u64)>,
    pub rules: Vec<(String, u64)>,
    pub firewalls: Vec<(String, u64)>,
    /// The start of each bucket that has events, oldest first.
    pub over_time: Vec<(Timestamp, u64)>,
}

/// For every deployed rule, on one firewall or summed over all.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetHits {
    pub firewall: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleHits {
    /// `NAME`, or `GROUP/NAME`. A built-in step is `CHAIN:NAME`.
    pub rule: String,
    /// None for a group's rule when it is summed over the fleet.
    pub firewall: Option<String>,
    pub builtin: bool,
    pub packets: u64,
    pub last_hit: Option<Timestamp>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetBans {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetDefence {
    pub organisation: Option<String>,
}

/// Answered with the newest records, oldest first.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetAudit {
    pub before: Option<u64>,
    pub limit: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AuditRecord {
    #[serde(default)]
    pub id: u64,
    pub time: Timestamp,
    pub organisation: Option<String>,
    pub who: String,
    /// `login`, `denial`, `policy`, `inventory`, `configuration`, `deployment`, `ban` and so on.
    pub kind: String,
    pub what: String,
}

/// What the policy lets the caller do in their own organisation.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetPermissions {}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Permission {
    pub what: String,
    pub allowed: bool,
}

/// Waits until the deployment's `version` is above `seen`, or it is finished.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct WatchDeployment {
    pub organisation: Option<String>,
    pub deployment: u64,
    pub seen: Option<u64>,
}

display_as_json!(Mode, State);
