//! The messages between the SMC and an agent.
//!
//! The SMC only writes to the agent's `settingsC`, and the agent only writes to the SMC's `reportC`
//! and `eventC`. So each side's policy needs to grant the other nothing but `write`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use jiff::Timestamp;
use ruleset::{AddressList, Digest, ListDelta, Origin, RuleSet};
use serde::{Deserialize, Serialize};

use crate::rollout::{Order, Standing, Version};

/// The entry type of [`Settings`].
pub const SETTINGS_TYPE: &str = "settings";
/// The entry type of [`Bans`].
pub const BANS_TYPE: &str = "bans";
/// The entry type of a [`ProofRequest`].
pub const PROOF_TYPE: &str = "proof";
/// The entry type of a [`Report`].
pub const REPORT_TYPE: &str = "report";

/// One step of a deployment, which the SMC writes to the agent's `settingsC`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Settings {
    /// What the host is to do.
    pub order: Order,
    /// The rules, if the order is one that [brings them](Order::brings_rules).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Payload>,
}

/// A rule set, and the address lists that it needs and the agent lacks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Payload {
    /// The rule set, resolved for this host.
    pub rules: RuleSet,
    /// Lists that are sent whole.
    pub lists: Vec<AddressList>,
    /// Lists that are sent as changes to lists that the agent has.
    pub deltas: Vec<ListDelta>,
}

/// Changes to an organisation's bans, which the SMC writes to the agent's `settingsC`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Bans {
    /// The changes, in the order of their serial numbers.
    pub changes: Vec<BanChange>,
    /// The SMC's time, by which a host with a wrong clock corrects the expiries.
    pub sent: Timestamp,
}

/// One address that was banned, or whose ban was lifted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BanChange {
    /// The change's place among its organisation's changes to bans.
    pub serial: u64,
    /// The address or network.
    pub address: IpNet,
    /// When the ban ends, by the SMC's clock. Without it, the ban lasts until it is lifted.
    pub expires: Option<Timestamp>,
    /// Whether the change removes the ban.
    pub lifted: bool,
}

/// Asks a host behind a gateway to open a new connection, and to give a [`Proof`] in its status.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProofRequest {
    /// The request's number, which the proof repeats.
    pub serial: u64,
}

/// The answer to a [`ProofRequest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// The number of the request.
    pub serial: u64,
    /// Whether a new connection reached the SMC after that request.
    pub reached: bool,
}

/// The connections to the SMC that a gateway forwards, as it saw them when it staged some rules.
///
/// Source addresses are those that leave the gateway, after any NAT.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relayed {
    /// The staged rules.
    pub version: Version,
    /// The source of each connection.
    pub sources: BTreeSet<IpAddr>,
    /// The connections whose peers could not, or might not, connect again under the staged rules.
    pub cut: BTreeMap<SocketAddr, Cut>,
}

/// How a gateway's rules would keep a peer from the SMC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cut {
    /// The rules refuse its connections.
    Refused,
    /// The rules will refuse them once a rule has expired.
    Expires,
    /// Only a new connection can tell: its interfaces are unknown, or its NAT or tracking changes.
    Possible,
}

/// An agent's status and hit counts, which it writes to the SMC's `reportC`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// The firewall's id. It must be the writer's own.
    pub source: String,
    /// The agent's whole status, which replaces the last one.
    pub status: Status,
    /// The packets that each rule has matched since the last report, by [`hit_name`].
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub hits: BTreeMap<String, u64>,
}

/// What an agent says of itself in each [`Report`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// Which rules it runs, and how far a deployment has got.
    pub standing: Standing,
    /// The agent program's version.
    pub version: String,
    /// Whether `firewall-agent suspend` is in force.
    pub suspended: bool,
    /// Why the kernel does not hold the rules that it should, if it does not.
    pub drifted: Option<String>,
    /// The address lists of its confirmed rules, which the SMC need not send again.
    pub lists: BTreeSet<Digest>,
    /// The serial number of the last change to the bans that it has stored.
    pub ban_serial: u64,
    /// The sources from which SSH stays open, whatever the rules say.
    pub failsafe_ssh: Vec<IpNet>,
    /// The `ssh_port` of the agent's settings.
    pub ssh_port: u16,
    /// Other tables' chains that can drop what ours accept.
    pub foreign_chains: Vec<String>,
    /// Bridges whose containers depend on forwarding.
    pub container_bridges: Vec<String>,
    /// The names of the other firewalls there, container engines aside. An agent that reports no
    /// facts has `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_firewalls: Option<Vec<String>>,
    /// Problems on the host that need someone's attention, as in its facts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub troubles: Vec<String>,
    /// The connections to the SMC that it forwards, while it has rules staged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relayed: Option<Relayed>,
    /// Its answer to the last [`ProofRequest`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
}

/// The name under which a rule's hits are counted. The first letter keeps the kinds apart.
pub fn hit_name(origin: &Origin, chain: &str, rule: &str) -> String {
    match origin {
        Origin::Builtin => format!("b{chain}:{rule}"),
        Origin::Group(group) => format!("g{group}/{rule}"),
        _ => format!("f{rule}"),
    }
}
