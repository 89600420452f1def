//! What a rule set does to the ports that a host's containers publish.

use std::collections::BTreeSet;
use std::net::IpAddr;

use protocol::facts::{Listener, OtherFirewall, Published};
use ruleset::{Hook, Packet, Step, Trace, Verdict};

use super::host_rules::{ARBITRARY_PORT, HostRules, OutwardAddress, outsider};

/// Who can connect to a port.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Reach {
    Nobody,
    Some,
    Everyone,
}

impl HostRules<'_> {
    pub(super) fn published_port_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for port in &self.facts.published {
            let closed = self.closed_port_warning(port);
            let is_closed = closed.is_some();
            warnings.extend(closed);
            warnings.extend(self.ipv6_proxy_warning(port, is_closed));
        }

        for listener in &self.facts.listening {
            warnings.extend(self.docker_listener_warning(listener));
        }

        warnings
    }

    /// Warns if a port would be closed. It counts as open if everyone may connect, or if a rule
    /// that is about such ports admits someone.
    fn closed_port_warning(&self, port: &Published) -> Option<String> {
        let Published {
            service,
            to,
            bridge,
            ..
        } = port;

        let mut is_closed_to_some = false;
        let mut general_rules = BTreeSet::new();
        for packet in self.forwarded_to(port) {
            let trace = self.tracer.trace_from_anywhere(&packet);

            // A rule that also accepts an unrelated packet is a general one, and not about this
            // port.
            let elsewhere = (packet.from, ARBITRARY_PORT).into();
            let mut unrelated = self.packet(Hook::Forward, packet.protocol, packet.from, elsewhere);
            unrelated.in_interface.clone_from(&packet.in_interface);
            unrelated.out_interface.clone_from(&packet.in_interface);

            let general = self.tracer.trace_from_anywhere(&unrelated);
            let is_specific = |rule: &str| accepting_rules(&general).all(|other| other != rule);
            if accepting_rules(&trace).any(is_specific) {
                return None;
            }

            is_closed_to_some |= trace.verdict() != Some(Verdict::Accept);
            general_rules.extend(accepting_rules(&trace).map(|rule| format!("`{rule}`")));
        }

        if !is_closed_to_some {
            return None;
        }

        let general_rules = Vec::from_iter(general_rules).join(" or ");
        let exception = if general_rules.is_empty() {
            String::new()
        } else {
            format!(", but for what {general_rules} accepts")
        };

        Some(format!(
            "the published port {service} (to {to} on {bridge}) would be closed{exception}; \
             `published` in `containers` opens it, and a rule in the chain input does not"
        ))
    }

    /// Warns if a port gets another verdict over IPv6, whose connections come by Docker's proxy and
    /// so meet the chains `input`.
    fn ipv6_proxy_warning(&self, port: &Published, is_closed: bool) -> Option<String> {
        let Published {
            service,
            to,
            proxies,
            ..
        } = port;

        let proxy = proxies
            .iter()
            .find(|proxy| proxy.is_ipv6() && to.is_ipv4())?;
        let proxied = self.reach(self.arriving_at(*proxy, service))?;
        let forwarded = self.reach(self.forwarded_to(port))?;

        let refuses_it = |other: &&OtherFirewall| other.refuses_strangers(Hook::Input, service);
        let other = self.facts.firewalls.iter().find(refuses_it);

        let by_the_proxy = format!("the published port {service} over IPv6, by Docker's proxy");
        let advice = "with `containers`, both families get one verdict";
        match other {
            Some(_) if proxied == Reach::Nobody => None,
            Some(OtherFirewall { name, .. }) => Some(format!(
                "{name} would still drop {by_the_proxy}, but for the peers that it admits"
            )),
            None if self.has_containers => None,
            None if proxied > forwarded => Some(format!(
                "the chain input would open {by_the_proxy}; {advice}"
            )),
            None if proxied == Reach::Nobody && !is_closed => Some(format!(
                "the chain input would close {by_the_proxy}; {advice}"
            )),
            None => None,
        }
    }

    /// Warns of a socket of Docker's that no DNAT explains. It may be a port that is published on
    /// IPv6 alone, or Docker's own API, so no rule can be made for it.
    fn docker_listener_warning(&self, listener: &Listener) -> Option<String> {
        let Listener {
            service, address, ..
        } = listener;
        let is_known =
            |port: &Published| port.service == *service && port.proxies.contains(address);

        if !listener.is_dockers() || self.facts.published.iter().any(is_known) {
            return None;
        }

        let outcome = match self.reach(self.arriving_at(*address, service))? {
            Reach::Nobody => "closed",
            Reach::Everyone if self.has_containers => "open to all",
            _ => return None,
        };

        Some(format!(
            "Docker's {service} at {address} would be {outcome}; no DNAT is seen for it, as for a \
             port that is published on IPv6 alone, so the chain input decides and `containers` does not"
        ))
    }

    /// Who gets through, going by the most open of these packets' paths. `None` if there are no
    /// packets.
    fn reach(&self, packets: Vec<Packet>) -> Option<Reach> {
        if packets.is_empty() {
            return None;
        }

        let traces: Vec<Trace> = packets
            .iter()
            .map(|packet| self.tracer.trace_from_anywhere(packet))
            .collect();
        let is_accepted = |trace: &Trace| trace.verdict() == Some(Verdict::Accept);

        if traces.iter().all(Trace::is_refused) {
            Some(Reach::Nobody)
        } else if traces.iter().any(is_accepted) {
            Some(Reach::Everyone)
        } else {
            Some(Reach::Some)
        }
    }

    /// A first packet for each address at which the port is forwarded to its container.
    fn forwarded_to(&self, port: &Published) -> Vec<Packet> {
        let outward_addresses = self
            .outward_addresses_for(&port.bridge)
            .filter(|(_, address)| {
                address.is_ipv4() == port.to.is_ipv4()
                    && port.address.is_none_or(|only| only == *address)
            });

        let forwarded = |outward| {
            let mut packet = self.packet_at(Hook::Forward, outward, &port.service)?;
            packet.translated_to = Some(port.to);
            packet.out_interface = Some(port.bridge.clone());
            Some(packet)
        };

        outward_addresses.filter_map(forwarded).collect()
    }

    /// A first packet for each address at which others reach a socket that is bound to `bound`.
    fn arriving_at(&self, bound: IpAddr, service: &str) -> Vec<Packet> {
        let outward_addresses = self
            .outward_addresses
            .iter()
            .copied()
            .filter(|(_, address)| {
                *address == bound || bound.is_unspecified() && address.is_ipv4() == bound.is_ipv4()
            });

        outward_addresses
            .filter_map(|outward| self.packet_at(Hook::Input, outward, service))
            .collect()
    }

    fn packet_at(
        &self,
        chain: Hook,
        (interface, address): OutwardAddress<'_>,
        service: &str,
    ) -> Option<Packet> {
        let mut packet =
            Packet::to_service(chain, outsider(address), address, service, self.now).ok()?;
        packet.in_interface = Some(interface.name.clone());

        Some(packet)
    }
}

/// The names of the rules that may end the trace by accepting.
fn accepting_rules(trace: &Trace) -> impl Iterator<Item = &str> {
    let endings = trace
        .endings
        .iter()
        .filter(|(verdict, _)| *verdict == Verdict::Accept);

    endings.map(|(_, Step { rule, .. })| rule.as_str())
}
