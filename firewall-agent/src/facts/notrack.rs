//! Decides whether the lock-out guards can bypass connection tracking.
//!
//! They do where they can, since a full table drops every new connection. But another program's
//! firewall may let replies in by their state, and its NAT works only on tracked packets.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use ruleset::{Hook, State};

use crate::foreign::{ForeignTables, Probe};
use crate::netlink::route::Routes;
use crate::netlink::{ICMP, ICMPV6, TCP, UDP};
use crate::network::Network;

pub(super) struct NotrackCheck<'a> {
    tables: &'a ForeignTables,
    network: &'a Network,
    routes: Routes,
}

impl<'a> NotrackCheck<'a> {
    pub(super) fn new(tables: &'a ForeignTables, network: &'a Network, routes: Routes) -> Self {
        Self {
            tables,
            network,
            routes,
        }
    }

    /// Whether the agent's connections to these `nodes`, and everyone's to the `served` ports,
    /// would work untracked.
    pub(super) fn is_safe_for_smc(&mut self, nodes: &[SocketAddr], served: &[u16]) -> bool {
        let mut first_packets = Vec::new();
        for node in nodes {
            let reply = self.arriving(UDP, node.ip().to_canonical(), Probe::SOME_PORT);
            let reply = Probe {
                source_port: node.port(),
                ..reply
            };

            first_packets.push(Probe {
                state: State::New,
                ..reply.reply()
            });
        }

        for (link, address) in self.network.external_addresses() {
            first_packets.extend(served.iter().map(|&port| Probe {
                from: None,
                to: Some(address),
                arrives_on: Some(link),
                ..unrouted(UDP, address, port)
            }));
        }

        !nodes.is_empty()
            && first_packets
                .into_iter()
                .all(|first| self.tables.pass_untracked(first))
    }

    /// Whether logins from these `sources` would work untracked. One through a tunnel can hang if
    /// another firewall drops "packet too big" as invalid, which is the lesser harm only when the
    /// conntrack table `is_full`.
    pub(super) fn is_safe_for_ssh(
        &mut self,
        sources: &[IpNet],
        ports: &[u16],
        is_full: bool,
    ) -> bool {
        let tables = self.tables;

        for network in sources {
            let login = self.arriving(TCP, network.addr(), 0);
            if !is_full && !tables.pass(&packet_too_big(login)) {
                return false;
            }

            let passes = |&port: &u16| tables.pass_untracked(Probe { port, ..login });
            if !ports.iter().all(passes) {
                return false;
            }
        }

        true
    }

    /// A new connection from `peer`, by the interface and to the address that face it.
    fn arriving(&mut self, protocol: u8, peer: IpAddr, port: u16) -> Probe<'a> {
        let route = self.routes.to(peer, None);

        Probe {
            to: route.source,
            arrives_on: self.network.link(route.interface),
            ..unrouted(protocol, peer, port)
        }
    }
}

fn unrouted<'a>(protocol: u8, peer: IpAddr, port: u16) -> Probe<'a> {
    Probe {
        chain: Hook::Input,
        is_ipv4: peer.is_ipv4(),
        protocol,
        from: Some(peer),
        to: None,
        source_port: Probe::SOME_PORT,
        port,
        arrives_on: None,
        leaves_by: None,
        state: State::New,
    }
}

/// The ICMP error that path MTU discovery needs, as it is when its connection is not tracked.
fn packet_too_big(login: Probe<'_>) -> Probe<'_> {
    let (protocol, type_and_code) = if login.is_ipv4 {
        (ICMP, 0x0304)
    } else {
        (ICMPV6, 0x0200)
    };

    Probe {
        protocol,
        source_port: type_and_code,
        state: State::Invalid,
        ..login
    }
}
