//! A plan's warnings: what a rule set would break on one host, going by that host's facts.

mod guests;
mod host_rules;
mod published;
mod sessions;

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use jiff::Timestamp;
use protocol::agent::Status;
use protocol::facts::{Facts, OtherFirewall, Refusals};
use ruleset::{Hook, Inventory, Lists, RuleSet, Tracer, analysis};

use self::host_rules::{HostRules, outward_addresses};

/// The most future times, at which rules expire, for which a host is checked as well.
const MAX_EXPIRIES: usize = 8;

const NO_FACTS: &str = "its facts are unknown, so this plan cannot tell what it would cut off there; \
    its agent needs an upgrade, or you the right to read factC";

/// Finds the warnings of one rule set, for each host that is to get it.
pub(super) struct WarningFinder<'a> {
    rules: &'a RuleSet,
    lists: &'a Lists,
    inventory: &'a Inventory,
    now: Timestamp,
    /// The next times at which rules expire.
    expiries: Vec<Timestamp>,
    /// A cache: which of the services that another firewall refuses in a chain these rules accept.
    accepted: HashMap<(Hook, Vec<String>), Option<String>>,
}

impl<'a> WarningFinder<'a> {
    pub(super) fn new(
        rules: &'a RuleSet,
        lists: &'a Lists,
        inventory: &'a Inventory,
        now: Timestamp,
    ) -> Self {
        let coming = rules.expiries().into_iter().filter(|expiry| *expiry > now);
        let expiries = coming.take(MAX_EXPIRIES).collect();

        Self {
            rules,
            lists,
            inventory,
            now,
            expiries,
            accepted: HashMap::new(),
        }
    }

    /// The warnings for each of these hosts, in their order.
    pub(super) fn for_hosts(&mut self, hosts: &[(&Status, Option<&Facts>)]) -> Vec<Vec<String>> {
        // Making a tracer takes longer the more rules there are, so hosts share one where they can.
        let shared_tracer = Tracer::new(self.rules, self.lists).ok();
        let has_containers = self.rules.has_containers();
        let no_facts = Facts::default();

        let mut all = Vec::new();
        for &(status, known) in hosts {
            let own_tracer = match known {
                Some(facts) if has_containers => {
                    Tracer::on_host(self.rules, self.lists, &facts.containers()).ok()
                }
                _ => None,
            };

            let mut warnings = Vec::new();
            if let Some(tracer) = own_tracer.as_ref().or(shared_tracer.as_ref()) {
                let facts = known.unwrap_or(&no_facts);
                let host = HostRules {
                    tracer,
                    has_containers,
                    facts,
                    outward_addresses: &outward_addresses(facts),
                    now: self.now,
                };
                warnings = self.for_host(&host, status);
            }

            let has_reported = !status.version.is_empty();
            if known.is_none() && has_reported {
                warnings.push(NO_FACTS.to_owned());
            }

            all.push(warnings);
        }

        all
    }

    fn for_host(&mut self, host: &HostRules<'_>, status: &Status) -> Vec<String> {
        let mut warnings = self.cut_off_warnings(host, status);

        let mut seen: HashSet<String> = warnings.iter().cloned().collect();
        for &expiry in &self.expiries {
            let later = HostRules {
                now: expiry,
                ..*host
            };
            for warning in self.cut_off_warnings(&later, status) {
                if seen.insert(warning.clone()) {
                    warnings.push(format!("once a rule expires at {expiry}, {warning}"));
                }
            }
        }

        for other in &host.facts.firewalls {
            warnings.extend(self.other_firewall_warnings(other));
        }

        if host.facts.left_out > 0 {
            warnings.push("it has more facts than an agent reports, so more may break".to_owned());
        }

        warnings
    }

    /// The sessions, ports and guests that the rules cut off, at the time `host.now`.
    fn cut_off_warnings(&self, host: &HostRules<'_>, status: &Status) -> Vec<String> {
        let mut warnings = Vec::new();
        for source in host.ended_sessions(&status.failsafe_ssh) {
            warnings.push(format!(
                "it would end the open SSH session from {}, and let no new one in from there",
                self.describe_address(source)
            ));
        }

        warnings.extend(host.published_port_warnings());

        for name in host.routed_bridges(status) {
            warnings.extend(host.routed_bridge_warnings(name));
        }
        for bridge in &host.facts.bridges {
            warnings.extend(host.switched_bridge_warning(bridge));
        }

        warnings
    }

    /// What these rules accept, and another firewall on the host would still drop.
    fn other_firewall_warnings(&mut self, other: &OtherFirewall) -> Vec<String> {
        let OtherFirewall {
            name,
            unread,
            refuses,
            ..
        } = other;

        if *unread {
            return vec![format!(
                "{name} also filters there, and its rules cannot be read"
            )];
        }

        let mut warnings = Vec::new();
        for Refusals {
            chain,
            always,
            mostly,
        } in refuses
        {
            let kind = match chain {
                Hook::Output => "outgoing ",
                Hook::Forward => "forwarded ",
                _ => "",
            };

            let extents = [
                (always, "which these rules accept"),
                (mostly, "but for the peers and interfaces that it admits"),
            ];

            for (services, extent) in extents {
                let search =
                    || analysis::accepted_among(self.rules, self.lists, *chain, services, self.now);
                let key = (*chain, services.clone());
                if let Some(accepted) = self.accepted.entry(key).or_insert_with(search) {
                    warnings.push(format!(
                        "{name} would still drop {kind}{accepted}, {extent}"
                    ));
                }
            }
        }

        warnings
    }

    /// An address, with the name of the inventory's host that has it.
    fn describe_address(&self, address: IpAddr) -> String {
        let owner = self
            .inventory
            .iter()
            .find(|(_, host)| host.addresses.contains(&address));

        match owner {
            Some((id, _)) => format!("{address} ({id})"),
            None => address.to_string(),
        }
    }
}
