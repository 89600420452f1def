//! Finds others' connections to the SMC that this host forwards.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use protocol::agent::Relayed;
use protocol::rollout::Version;
use ruleset::Host;

use super::each_flow;
use super::evaluator::{Connection, Evaluator, RulesAt};
use super::relay_check::RelayCheck;
use crate::netlink::UDP;
use crate::network::Network;
use crate::procfs;
use crate::storage::rule_store::Rules;

/// Every peer of the SMC sends something within this time.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_millis(4500);

// These two keep a status within what the SMC takes from a firewall.
const MAX_SOURCES: usize = 30_000;
const MAX_CUT: usize = 4_000;

/// The most times of expiry at which each connection is checked again.
const MAX_EXPIRIES: usize = 8;

/// Whether others' packets pass the chain `forward` here.
pub(crate) fn may_relay() -> bool {
    procfs::has_forwarded()
        || Network::read().is_ok_and(|network| !network.filtered_bridges().is_empty())
}

/// The relayed connections that are tracked, and which of them `staged` would cut. `None` if there
/// are none.
pub(crate) fn relayed(
    version: Version,
    staged: &Rules,
    confirmed: Option<&Rules>,
    host: &Host,
) -> anyhow::Result<Option<Relayed>> {
    let now = Timestamp::now();
    let former = confirmed
        .map(|rules| RulesAt::new(rules, host, now))
        .transpose()?;
    let mut evaluator = Evaluator::new(RulesAt::new(staged, host, now)?, former)?;
    let expiries = coming_expiries(staged, now);

    // Others may know the SMC by another address. The SMC tells which of these are its peers.
    let is_the_smcs = |port: u16| host.smc.iter().any(|node| node.port() == port);
    let mut relayed = Relayed {
        version,
        sources: BTreeSet::new(),
        cut: BTreeMap::new(),
    };

    each_flow(|flow| {
        let tracked = Connection::of(&flow);
        let (connection, source) = match flow.protocol {
            UDP if is_the_smcs(flow.to.port()) || is_the_smcs(flow.translated_to.port()) => {
                (tracked, flow.translated_from)
            }
            // It is older than tracking, and the SMC happened to send first.
            UDP if is_the_smcs(flow.from.port()) => (tracked.reversed(), flow.to),
            _ => return,
        };

        if !flow.is_answered || !evaluator.is_forwarded(&connection) {
            return;
        }

        if relayed.sources.len() < MAX_SOURCES {
            relayed.sources.insert(source.ip());
        }

        if relayed.cut.len() < MAX_CUT
            && let Some(how) =
                RelayCheck::new(&mut evaluator, connection, source.ip()).cut(&expiries)
        {
            relayed.cut.insert(source, how);
        }
    })?;

    Ok((!relayed.sources.is_empty()).then_some(relayed))
}

/// The last times at which some of the rules will expire.
fn coming_expiries(rules: &Rules, now: Timestamp) -> Vec<Timestamp> {
    let coming = rules
        .set
        .expiries()
        .into_iter()
        .filter(|expiry| *expiry > now);

    coming.rev().take(MAX_EXPIRIES).collect()
}
