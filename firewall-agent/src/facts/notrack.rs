//! Whether the lock-out guards can do without connection tracking.
//!
//! They do where they can, since a full table drops every new connection. But another program's
//! firewall may let replies in by their state, and its NAT works only on tracked packets.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use ruleset::{Hook, State};

use crate::foreign::{ForeignTables, Probe};
use crate::netlink::route::Routes;
use crate::netlink::sockets::{TCP, UDP};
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

    /// For the agent's connections to these `nodes`, and everyone's to the `served` ports.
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

    /// For logins from these `sources`. One through a tunnel can hang if another firewall drops
    /// "packet too big" as invalid, which is the lesser harm only when the table `is_full`.
    pub(super) fn is_safe_for_ssh(
        &mut self,
        sources: &[IpNet],
        ports: &[u16],
        is_full: bool,
    ) -> bool {
        let tables = self.tables;

        sources.iter().all(|sources| {
            let login = self.arriving(TCP, sources.addr(), 0);
            let (protocol, source_port) = if login.is_ipv4 {
                (1, 0x0304)
            } else {
                (58, 0x0200)
            };

            let too_big = Probe {
                protocol,
                source_port,
                state: State::Invalid,
                ..login
            };

            (is_full || tables.pass(&too_big))
                && ports
                    .iter()
                    .all(|&port| tables.pass_untracked(Probe { port, ..login }))
        })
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
