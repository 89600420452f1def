//! Compiles a rule set to the contents of one nftables table.
//!
//! `builder` turns each rule into lines of the `ir`, a line being one rule in the kernel.
//! `dispatch` then replaces long chains with verdict maps, and `intervals` names the sets of
//! ranges. `text` prints the result, and `steps` plans the `json` commands that load it.

mod alternative;
mod bans;
mod builder;
mod dispatch;
mod effects;
mod intervals;
mod ir;
mod json;
mod keywords;
mod link;
mod logging;
mod management;
mod matches;
mod meters;
mod names;
mod properties;
mod steps;
mod text;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use jiff::Timestamp;

use crate::{Containers, Flaw, Lists, Origin, RuleSet, Verdict};
pub use steps::{Installed, Steps, USER_NAMESPACE_BATCH};

/// The name of our table, in the family `inet`.
pub const TABLE: &str = "spacewall";

/// The conntrack label by which the agent ends a connection. Its table drops the packets of a
/// connection that has it, established or not.
pub const ENDED_LABEL: u32 = 127;

/// The host's own part of a table: the traffic that keeps it manageable, its containers and its
/// bans. With the default, the table holds only the rule set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Host {
    /// Where the agent reaches the SMC, over UDP.
    pub smc: Vec<SocketAddr>,
    /// Resolvers that must stay reachable on port 53.
    pub dns: Vec<IpAddr>,
    /// Keeps the DHCP clients of both families working.
    pub dhcp: bool,
    /// Sources that may always reach SSH, whatever the rules and bans say.
    pub failsafe_ssh: Vec<IpNet>,
    /// The port that is open to `failsafe_ssh`.
    pub ssh_port: u16,
    /// The ports on which sshd was found listening. They are open to `failsafe_ssh` too.
    pub sshd_ports: Vec<u16>,
    /// The UDP ports of an SMC that runs on this host, which stay open to all.
    pub smc_ports: Vec<u16>,
    /// The UDP ports of SMC addresses that belong to this host, where nothing listens now. They
    /// stay open for a standby SMC, but NAT rules still apply to them.
    pub standby_ports: Vec<u16>,
    /// Keeps the host's own traffic with the SMC, and that of `smc_ports`, out of connection
    /// tracking.
    pub untracked_smc: bool,
    /// Keeps failsafe SSH out of connection tracking.
    pub untracked_ssh: bool,
    /// The bridges and proxies to which the key `containers` applies.
    pub containers: Containers,
    /// The bans to enforce. Those that have expired at `now` are left out.
    pub bans: Vec<Ban>,
    /// The nflog group. With none, logged rules write to the kernel's log, and no other
    /// refusal is logged.
    pub log_group: Option<u16>,
    /// The current time, by which expired bans are left out and the others get their timeouts.
    pub now: Timestamp,
}

impl Default for Host {
    fn default() -> Self {
        Self {
            smc: Vec::new(),
            dns: Vec::new(),
            dhcp: false,
            failsafe_ssh: Vec::new(),
            ssh_port: 22,
            sshd_ports: Vec::new(),
            smc_ports: Vec::new(),
            standby_ports: Vec::new(),
            untracked_smc: false,
            untracked_ssh: false,
            containers: Containers::default(),
            bans: Vec::new(),
            log_group: None,
            now: Timestamp::UNIX_EPOCH,
        }
    }
}

/// Addresses whose packets are dropped, to and from. The kernel lifts the ban at its expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ban {
    /// One address, or a network.
    pub addresses: IpNet,
    /// When the ban ends. `None` is never.
    pub expires: Option<Timestamp>,
}

/// The rule behind a counter or a log prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counted {
    /// The rule's name.
    pub rule: String,
    /// Whose rule it is.
    pub origin: Origin,
    /// The name of the rule's chain in the rule set.
    pub chain: String,
    /// `None` for a rule that jumps, translates or only logs.
    pub verdict: Option<Verdict>,
    /// The verdict is only reported, and the packet is accepted.
    pub audit: bool,
    /// Whether the counter counts the packets that the log's rate limit left out, rather than all
    /// the rule's hits.
    pub unlogged: bool,
}

/// A compiled rule set.
#[derive(Clone, Debug)]
pub struct Program {
    objects: Arc<ir::Objects>,
    counters: Arc<BTreeMap<String, Counted>>,
    now: Timestamp,
}

/// Compiles a rule set for one host.
///
/// Fails if the rule set is invalid, one of its lists is missing, or it would take too many rules
/// in the kernel.
pub fn compile(rules: &RuleSet, lists: &Lists, host: &Host) -> Result<Program, Flaw> {
    rules.validate(lists)?;
    let rules = rules.on_host(&host.containers, lists);
    let (mut objects, counters) = builder::build(&rules, lists, host)?;
    dispatch::shorten(&mut objects);
    intervals::name_all(&mut objects);

    Ok(Program {
        objects: Arc::new(objects),
        counters: Arc::new(counters),
        now: host.now,
    })
}

impl Program {
    /// One document for `nft -j -f -`, which replaces our table in one transaction.
    pub fn to_json(&self) -> String {
        steps::replacement(self)
    }

    /// The program with only one address in each of its lists' sets. It keeps all that the kernel
    /// could object to, and is small enough for a quick `nft --check`.
    #[must_use]
    pub fn abridged(&self) -> Self {
        let mut objects = (*self.objects).clone();
        for object in objects.values_mut() {
            if let ir::Object::Set(set) = object
                && let ir::Elements::Addresses(prefixes) = &mut set.elements
            {
                prefixes.firsts = prefixes.firsts.iter().copied().take(1).collect();
            }
        }

        Self {
            objects: Arc::new(objects),
            ..self.clone()
        }
    }

    /// The program in nft's own syntax, with the rules' names in comments.
    pub fn to_nft(&self) -> String {
        text::table(self)
    }

    /// The table's named counters. A name depends only on the rule's origin and name (and on the
    /// chain, for a built-in step), so it lasts over deployments.
    pub fn counters(&self) -> &BTreeMap<String, Counted> {
        &self.counters
    }

    /// The rule that logged a packet with this prefix.
    pub fn logged_by(&self, prefix: &str) -> Option<&Counted> {
        self.counters.get(prefix.split(' ').next()?)
    }
}

/// Programs are equal when the kernel would hold the same.
impl PartialEq for Program {
    fn eq(&self, other: &Self) -> bool {
        self.objects == other.objects
    }
}
