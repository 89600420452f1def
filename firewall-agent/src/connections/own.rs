//! Tells from the host's sockets who opened each of its own connections.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;

use super::evaluator::Connection;
use crate::netlink::TCP;
use crate::netlink::conntrack::Flow;
use crate::netlink::sockets::{self, Socket};
use crate::procfs;

/// The host's own connections, by protocol and ends, with the lower end first.
pub(super) struct OwnConnections(HashMap<(u8, [SocketAddr; 2]), Connection>);

impl OwnConnections {
    pub(super) fn read() -> io::Result<Self> {
        let listening = sockets::listening()?
            .into_iter()
            .filter(|socket| socket.protocol == TCP);
        let served: HashSet<u16> = listening.map(|socket| socket.local.port()).collect();
        let ephemeral = procfs::ephemeral_ports();

        let mut connections = HashMap::new();
        for socket in sockets::connected()? {
            let Socket {
                protocol,
                local,
                remote,
                ..
            } = socket;
            let outbound = Connection::new(protocol, local, remote);
            let connection = match protocol {
                TCP if served.contains(&local.port()) => outbound.reversed(),
                _ if ephemeral.contains(&local.port()) => outbound,
                // A client that chose its port, or a server that has stopped listening.
                TCP => Connection {
                    is_direction_known: false,
                    ..outbound
                },
                _ => continue,
            };

            // A connection to the host itself has two sockets.
            let known = connections
                .entry(key(protocol, local, remote))
                .or_insert(connection);
            if !known.is_direction_known {
                *known = connection;
            }
        }

        Ok(Self(connections))
    }

    /// The connection that a tracked flow stands for, which is then no longer among the
    /// [`Self::remaining`].
    pub(super) fn take(&mut self, flow: &Flow) -> Connection {
        let tracked = Connection::of(flow);
        let at_either_end = [
            (flow.from, flow.to),
            (flow.translated_from, flow.translated_to),
        ];

        let own = at_either_end.map(|(from, to)| self.0.remove(&key(flow.protocol, from, to)));

        // Tracking has seen a TCP connection begin, unless it says otherwise. Of UDP it cannot
        // know.
        let is_translated = at_either_end[0] != at_either_end[1];
        match own.into_iter().flatten().next() {
            _ if is_translated || (flow.protocol == TCP && !flow.was_picked_up) => tracked,
            Some(by_its_socket) => by_its_socket,
            None => Connection {
                is_direction_known: !flow.was_picked_up,
                ..tracked
            },
        }
    }

    /// The connections that no flow has been taken for.
    pub(super) fn remaining(self) -> impl Iterator<Item = Connection> {
        self.0.into_values()
    }
}

fn key(protocol: u8, one: SocketAddr, other: SocketAddr) -> (u8, [SocketAddr; 2]) {
    (protocol, [one.min(other), one.max(other)])
}
