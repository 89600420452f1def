//! What a rule set would break on one host, by that host's facts.

mod guests;
mod published;
mod sessions;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use jiff::Timestamp;
use protocol::agent::Status;
use protocol::facts::{Facts, Interface, OtherFirewall, Refusals};
use ruleset::{Hook, Inventory, Lists, Packet, RuleSet, Tracer, analysis};

const TCP: u8 = 6;
const UDP: u8 = 17;

/// Addresses for documentation, which stand for a peer that no rule names.
const OUTSIDER_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const OUTSIDER_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);
const ARBITRARY_PORT: u16 = 49_731;

/// The most times at which rules expire that a host is judged for.
const MAX_EXPIRIES: usize = 8;

/// The most of a host's addresses at which each port is judged.
const MAX_INGRESSES: usize = 16;

const NO_FACTS: &str = "its facts are unknown, so this plan cannot tell what it would cut off there; \
    its agent needs an upgrade, or you the right to read factC";

/// One of a host's addresses, with its interface.
type Ingress<'a> = (&'a Interface, IpAddr);

/// Judges one rule set for each host that is to get it.
pub(super) struct WarningFinder<'a> {
    rules: &'a RuleSet,
    lists: &'a Lists,
    inventory: &'a Inventory,
    now: Timestamp,
    /// The next times at which rules expire.
    expiries: Vec<Timestamp>,
    /// What the rules accept of the services that another firewall refuses in a chain.
    accepted: HashMap<(Hook, Vec<String>), Option<String>>,
}

/// The rules as they would be on one host.
struct HostRules<'a> {
    tracer: &'a Tracer<'a>,
    /// The rules come with the key `containers`.
    has_containers: bool,
    facts: &'a Facts,
    ingresses: &'a [Ingress<'a>],
    now: Timestamp,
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
        // Making a tracer takes as long as the rules are, so hosts share it where they can.
        let common = Tracer::new(self.rules, self.lists).ok();
        let has_containers = self.rules.has_containers();
        let unknown = Facts::default();

        let mut all = Vec::new();
        for &(status, known) in hosts {
            let facts = known.unwrap_or(&unknown);
            let own = known.filter(|_| has_containers).and_then(|facts| {
                Tracer::on_host(self.rules, self.lists, &facts.containers()).ok()
            });

            let tracer = own.as_ref().or(common.as_ref());
            let ingresses = &ingresses(facts);
            let host = tracer.map(|tracer| HostRules {
                tracer,
                has_containers,
                facts,
                ingresses,
                now: self.now,
            });

            let mut warnings = host
                .map(|host| self.for_host(&host, status))
                .unwrap_or_default();
            if known.is_none() && !status.version.is_empty() {
                warnings.push(NO_FACTS.to_owned());
            }

            all.push(warnings);
        }

        all
    }

    fn for_host(&mut self, host: &HostRules<'_>, status: &Status) -> Vec<String> {
        let facts = host.facts;

        let mut warnings = self.cut_off_warnings(host, status);
        let mut known: HashSet<String> = warnings.iter().cloned().collect();
        for &expiry in &self.expiries {
            let later = self.cut_off_warnings(
                &HostRules {
                    now: expiry,
                    ..*host
                },
                status,
            );

            let new = later
                .into_iter()
                .filter(|warning| known.insert(warning.clone()));
            warnings
                .extend(new.map(|warning| format!("once a rule expires at {expiry}, {warning}")));
        }

        for other in &facts.firewalls {
            warnings.extend(self.other_firewall_warnings(other));
        }

        if facts.left_out > 0 {
            warnings.push("it has more facts than an agent reports, so more may break".to_owned());
        }

        warnings
    }

    /// What the rules cut off at the host's time.
    fn cut_off_warnings(&self, host: &HostRules<'_>, status: &Status) -> Vec<String> {
        let ended = |source: IpAddr| {
            format!(
                "it would end the open SSH session from {}, and let no new one in from there",
                self.describe_address(source)
            )
        };

        let sessions = host
            .ended_sessions(&status.failsafe_ssh)
            .into_iter()
            .map(ended);

        let routed = host
            .routed_bridges(status)
            .into_iter()
            .flat_map(|name| host.routed_bridge_warnings(name));

        let bridged = host
            .facts
            .bridges
            .iter()
            .filter_map(|bridge| host.switched_bridge_warning(bridge));

        sessions
            .chain(host.published_port_warnings())
            .chain(routed)
            .chain(bridged)
            .collect()
    }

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

        owner.map_or_else(
            || address.to_string(),
            |(id, _)| format!("{address} ({id})"),
        )
    }
}

impl HostRules<'_> {
    fn refuses(&self, packet: &Packet) -> bool {
        self.tracer.trace(packet).is_refused()
    }

    /// The doorways by which the guests on `bridge` may meet the world.
    fn ingresses_for(&self, bridge: &str) -> impl Iterator<Item = Ingress<'_>> {
        self.ingresses
            .iter()
            .copied()
            .filter(move |(interface, _)| interface.name != bridge)
    }

    fn packet(&self, chain: Hook, protocol: u8, from: IpAddr, to: SocketAddr) -> Packet {
        let mut packet = Packet::new(chain, from, to.ip(), protocol, to.port(), self.now);
        packet.sport = Some(ARBITRARY_PORT);
        packet.translated_to = Some(to);
        packet
    }
}

/// The first addresses at which others than its containers reach the host.
fn ingresses(facts: &Facts) -> Vec<Ingress<'_>> {
    let is_outward = |name: &str| name != "lo" && !is_for_containers(facts, name);
    let outward = facts
        .addresses()
        .filter(|(interface, _)| is_outward(&interface.name));

    outward.take(MAX_INGRESSES).collect()
}

fn is_for_containers(facts: &Facts, name: &str) -> bool {
    facts
        .bridges
        .iter()
        .any(|bridge| bridge.containers && bridge.name == name)
}

fn outsider(like: IpAddr) -> IpAddr {
    if like.is_ipv4() {
        OUTSIDER_V4.into()
    } else {
        OUTSIDER_V6.into()
    }
}
