//! Requests to the monitoring service: the fleet's state, events, hit counts and the audit trail.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::deploy::{Ban, Defence, Deployment};
use crate::event::{Event, Filter};
use crate::facts::Facts;
use crate::request::{display_name, service};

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

/// How long a request that waits for a change may take to answer that there is none.
pub const WAIT_SECONDS: u64 = 20;

/// Asks for every firewall that the caller may see.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetFirewalls {}

/// One firewall, as the list of the fleet shows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Firewall {
    /// Its id.
    pub id: String,
    /// Its organisation.
    pub organisation: String,
    /// Whether its agent is connected.
    pub online: bool,
    /// Whether it was last known to run what was last pushed for it.
    pub in_sync: bool,
    /// How its rules compare with what was pushed and deployed.
    pub state: State,
    /// Its labels in the inventory.
    pub labels: BTreeMap<String, String>,
    /// Its addresses in the inventory.
    pub addresses: Vec<IpAddr>,
    /// The revision that was last deployed to it.
    pub revision: Option<u64>,
    /// The last revision that changed its rules.
    pub pushed_revision: Option<u64>,
    /// When it came online or went offline.
    pub since: Option<Timestamp>,
    /// The version of its agent.
    pub version: Option<String>,
    /// The sources from which SSH stays open, whatever the rules say.
    pub failsafe_ssh: Vec<IpNet>,
    /// Other tables' chains that can drop what ours accept.
    pub foreign_chains: Vec<String>,
    /// Its most serious problem: a clone, drift, or rules or a ban that it did not take.
    pub problem: Option<String>,
    /// The mode of its deployed rules, or else of its pushed ones.
    pub mode: Mode,
    /// The firewalls that also filter there, each named once. Container engines are not among them.
    pub other_firewalls: Vec<String>,
    /// Problems on the host that its agent reports.
    pub troubles: Vec<String>,
}

/// Whether a firewall's rules refuse traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// It refuses what its rules refuse.
    #[default]
    Enforce,
    /// It only reports what it would refuse.
    Audit,
}

/// Asks for the [`Details`] of one firewall.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetFirewall {
    /// The firewall's id.
    pub firewall: String,
}

/// All that is known of one firewall.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    /// Its entry in the list of the fleet.
    pub firewall: Firewall,
    /// Its facts. `None` if its agent has reported none, or the policy hides them.
    pub facts: Option<Facts>,
    /// When the facts last changed.
    pub facts_time: Option<Timestamp>,
}

/// How a firewall's rules compare with what was pushed and deployed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Two machines take turns at using its identity.
    Cloned,
    /// Its agent has failed to load the rules that it should run, and keeps trying.
    Drifted,
    /// Its agent is suspended, and changes nothing.
    Suspended,
    /// It runs a later deployment than the SMC knows of, as after a restore.
    Ahead,
    /// It has yet to move to the last deployment's outcome.
    Behind,
    /// A deployment to it is running.
    Deploying,
    /// Rules have been pushed and not deployed.
    Pending,
    /// No rules are pushed for it.
    Unconfigured,
    /// Its join token has not been used.
    NotEnrolled,
    /// It runs what was last pushed for it.
    InSync,
    /// A state that a later release has added.
    #[default]
    #[serde(other)]
    Unknown,
}

/// Asks for a page of the newest events.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetEvents {
    /// Which events.
    pub filter: Filter,
    /// Keeps only events with a lower id. See [`Page::older`].
    pub before: Option<u64>,
    /// The most events to return.
    pub limit: usize,
}

/// Asks for the next events, and waits up to [`WAIT_SECONDS`] for one.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FollowEvents {
    /// Which events.
    pub filter: Filter,
    /// Keeps only events with a higher id. See [`Page::newest`].
    pub after: u64,
}

/// The answer to a [`GetEvents`] or a [`FollowEvents`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Page {
    /// The events, oldest first.
    pub events: Vec<Event>,
    /// The [`FollowEvents::after`] that asks for later events.
    pub newest: u64,
    /// The [`GetEvents::before`] that asks for the page before this one, if there may be one.
    pub older: Option<u64>,
}

/// Asks for a [`Summary`] of events.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summarise {
    /// Which events.
    pub filter: Filter,
    /// The length of each step of [`Summary::over_time`].
    pub bucket_seconds: u64,
    /// The most entries in each ranking.
    pub top: usize,
}

/// Totals and rankings of events. Every figure is a sum of their counts, and the largest is first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The sum over all the events.
    pub total: u64,
    /// The ranking of source addresses.
    pub sources: Vec<(String, u64)>,
    /// The ranking of services.
    pub services: Vec<(String, u64)>,
    /// The ranking of the rules that logged packets.
    pub rules: Vec<(String, u64)>,
    /// The ranking of firewalls.
    pub firewalls: Vec<(String, u64)>,
    /// The start and the sum of each step in time that has events, oldest first.
    pub over_time: Vec<(Timestamp, u64)>,
}

/// Asks for the hit count of every deployed rule.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetHits {
    /// The firewall. Without one, a group's rules are summed over the fleet.
    pub firewall: Option<String>,
}

/// How often one rule has matched.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleHits {
    /// The rule, as `NAME` or `GROUP/NAME`. A built-in step is `CHAIN:NAME`.
    pub rule: String,
    /// The firewall. `None` for a group's rule when it is summed over the fleet.
    pub firewall: Option<String>,
    /// Whether it is a built-in step.
    pub builtin: bool,
    /// The packets that it has matched.
    pub packets: u64,
    /// When a match was last reported.
    pub last_hit: Option<Timestamp>,
}

/// Asks for the bans that the caller may see.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetBans {}

/// Asks for an organisation's [`Defence`].
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetDefence {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
}

/// Asks for the newest records of the audit trail. The answer has the oldest of them first.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct GetAudit {
    /// Keeps only records with a lower id.
    pub before: Option<u64>,
    /// The most records to return.
    pub limit: usize,
}

/// One record of the audit trail.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AuditRecord {
    /// Its place in the trail.
    #[serde(default)]
    pub id: u64,
    /// When it happened.
    pub time: Timestamp,
    /// The organisation that it concerns, if it concerns one.
    pub organisation: Option<String>,
    /// Who did it.
    pub who: String,
    /// `login`, `denial`, `policy`, `inventory`, `configuration`, `deployment`, `ban` and so on.
    pub kind: String,
    /// What was done, for people.
    pub what: String,
}

/// Asks what the policy lets the caller do in their own organisation.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GetPermissions {}

/// One thing that the policy may let a user do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Permission {
    /// A description for people.
    pub what: String,
    /// Whether the caller may do it.
    pub allowed: bool,
}

/// Waits until a deployment changes or is finished, for up to [`WAIT_SECONDS`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct WatchDeployment {
    /// The organisation. Only a caller who has several affiliations must give it.
    pub organisation: Option<String>,
    /// The deployment's number.
    pub deployment: u64,
    /// The last [`Deployment::version`] that the caller has seen.
    pub seen: Option<u64>,
}

display_name!(Mode, " ");
display_name!(State, " ");
