//! What a rule set does to a host's containers and virtual machines.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use protocol::agent::Status;
use protocol::facts::Bridge;
use ruleset::Hook;

use super::host_rules::{ARBITRARY_PORT, HostRules, OUTSIDER_V4, TCP, UDP, is_for_containers};

/// Where guests usually are, for a bridge whose network is unknown.
const USUAL_GUESTS: [[u8; 4]; 4] = [
    [172, 17, 0, 2],
    [172, 18, 0, 2],
    [10, 88, 0, 2],
    [192, 168, 122, 2],
];

impl HostRules<'_> {
    /// The bridges whose guests the host routes. An agent that reports no facts names the usual
    /// ones in its status.
    pub(super) fn routed_bridges<'a>(&'a self, status: &'a Status) -> BTreeSet<&'a str> {
        let routed = self
            .facts
            .bridges
            .iter()
            .filter(|bridge| bridge.routed && bridge.ports > 0);

        let names = routed
            .map(|bridge| &bridge.name)
            .chain(&status.container_bridges);

        names.map(String::as_str).collect()
    }

    /// Warns if the guests on a bridge that the host routes would lose the outside, or their DNS.
    pub(super) fn routed_bridge_warnings(&self, bridge: &str) -> Vec<String> {
        let network = self.ipv4_network_of(bridge);
        let guests: Vec<IpAddr> = match network.and_then(sample_guest) {
            Some(guest) => vec![guest],
            None => USUAL_GUESTS.map(IpAddr::from).into(),
        };

        let outward = self.outward_addresses_for(bridge).next();
        let is_refused = |chain, protocol, to: SocketAddr| {
            guests.iter().all(|&guest| {
                let mut packet = self.packet(chain, protocol, guest, to);
                packet.in_interface = Some(bridge.to_owned());
                packet.out_interface = outward.map(|(interface, _)| interface.name.clone());
                self.refuses(&packet)
            })
        };

        let are_containers = is_for_containers(self.facts, bridge) || self.facts.bridges.is_empty();
        let guests_are = if are_containers {
            "containers"
        } else {
            "guests"
        };
        let advice = if !are_containers {
            "accept their traffic"
        } else if self.has_containers {
            "`outbound = true` in `containers` lets them out"
        } else {
            "say what they may do with `containers`"
        };

        let mut warnings = Vec::new();
        if is_refused(Hook::Forward, TCP, (OUTSIDER_V4, 443).into()) {
            warnings.push(format!(
                "the {guests_are} on {bridge} would be cut off in the chain forward; {advice}"
            ));
        }

        if let Some(address) = network.map(|network| network.addr())
            && self.serves_dns_at(address)
            && is_refused(Hook::Input, UDP, (address, 53).into())
        {
            let dns_advice = if self.has_containers {
                "accept udp/53 from there"
            } else {
                advice
            };
            warnings.push(format!(
                "the {guests_are} on {bridge} would lose their DNS in the chain input; {dns_advice}"
            ));
        }

        warnings
    }

    /// Warns if a bridge that only switches its guests' frames shows them to the chain `forward`,
    /// which would refuse them.
    pub(super) fn switched_bridge_warning(&self, bridge: &Bridge) -> Option<String> {
        if !bridge.filtered || bridge.containers || bridge.ports < 2 {
            return None;
        }

        let name = &bridge.name;
        let is_refused = |protocol| {
            let to = (OUTSIDER_V4, ARBITRARY_PORT).into();
            let mut packet = self.packet(Hook::Forward, protocol, OUTSIDER_V4.into(), to);
            packet.in_interface = Some(name.clone());
            packet.out_interface = Some(name.clone());
            self.refuses(&packet)
        };
        if !is_refused(TCP) && !is_refused(UDP) {
            return None;
        }

        Some(format!(
            "the guests on the bridge {name} would be cut off, but for what the chain forward \
             accepts: br_netfilter shows it their frames"
        ))
    }

    /// The bridge's own IPv4 address, with its prefix.
    fn ipv4_network_of(&self, bridge: &str) -> Option<IpNet> {
        self.facts
            .interfaces
            .iter()
            .filter(|interface| interface.name == bridge)
            .flat_map(|interface| interface.addresses.iter().copied())
            .find(|network| network.addr().is_ipv4())
    }

    fn serves_dns_at(&self, address: IpAddr) -> bool {
        let mut sockets = self.facts.listening.iter();
        sockets.any(|socket| socket.service == "udp/53" && socket.address == address)
    }
}

/// An address in the bridge's network that is not its own.
fn sample_guest(network: IpNet) -> Option<IpAddr> {
    network
        .hosts()
        .take(3)
        .find(|address| *address != network.addr())
}
