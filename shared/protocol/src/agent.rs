//! Between the SMC and an agent.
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

/// One step of a deployment.
#[derive(Debug, Serialize, Deserialize)]
pub struct Settings {
    pub order: Order,
    /// With an order that brings rules.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Payload>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Payload {
    pub rules: RuleSet,
    /// The lists that the agent lacks, whole or as changes to those that it has.
    pub lists: Vec<AddressList>,
    pub deltas: Vec<ListDelta>,
}

/// Changes to the bans, in the order of their serial numbers.
#[derive(Debug, Serialize, Deserialize)]
pub struct Bans {
    pub changes: Vec<BanChange>,
    /// The SMC's time, by which a host with a wrong clock corrects the expiries.
    pub sent: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BanChange {
    pub serial: u64,
    pub address: IpNet,
    pub expires: Option<Timestamp>,
    pub lifted: bool,
}

/// Asks a host behind a gateway to open a new connection, and to give a [`Proof`] in its status.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProofRequest {
    pub serial: u64,
}

/// Whether a new connection reached the SMC after the [`ProofRequest`] with this serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    pub serial: u64,
    pub reached: bool,
}

/// The connections to the SMC that a gateway forwards, as it staged some rules. Their sources are
/// as they leave the gateway.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relayed {
    pub version: Version,
    pub sources: BTreeSet<IpAddr>,
    /// Those whose sources could not connect again under the staged rules, or perhaps could not.
    pub cut: BTreeMap<SocketAddr, Cut>,
}

/// How a gateway's rules would keep a peer from the SMC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cut {
    /// They refuse its connections.
    Refused,
    /// They will, once a rule has expired.
    Expires,
    /// Only a new connection can tell: its interfaces are unknown, or its NAT or tracking changes.
    Possible,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// Must be the writer's own id.
    pub source: String,
    pub status: Status,
    /// Packets since the last report, by [`hit_name`].
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub hits: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub standing: Standing,
    pub version: String,
    pub suspended: bool,
    /// Why the kernel does not hold the rules that it should.
    pub drifted: Option<String>,
    /// The lists of its confirmed rules.
    pub lists: BTreeSet<Digest>,
    /// The last change to the bans that it has stored.
    pub ban_serial: u64,
    pub failsafe_ssh: Vec<IpNet>,
    pub ssh_port: u16,
    pub foreign_chains: Vec<String>,
    /// Bridges whose containers depend on forwarding.
    pub container_bridges: Vec<String>,
    /// The names of the other firewalls there, container engines aside. An agent that reports no
    /// facts has `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_firewalls: Option<Vec<String>>,
    /// What needs someone's attention, as in its facts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub troubles: Vec<String>,
    /// While it has rules staged, if it forwards connections to the SMC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relayed: Option<Relayed>,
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
