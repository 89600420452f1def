//! Finds whether an SMC runs on this very host, and on which ports.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::listeners::Listeners;
use crate::netlink::UDP;
use crate::netlink::sockets::{Socket, SocketInode};
use crate::procfs;
use crate::smc_client::SmcClient;

const UNIT: &str = "spacewall-smc.service";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// How soon a socket that has not answered is asked again.
const RETRY_INTERVAL: Duration = Duration::from_secs(15);

/// What has been learnt of each socket that may be the SMC's.
#[derive(Default)]
pub(super) struct LocalSmc(HashMap<SocketInode, Answer>);

#[derive(Clone, Copy)]
enum Answer {
    Yes,
    UnansweredAt(Instant),
}

impl LocalSmc {
    /// The UDP ports on which an SMC listens here. Any program could take the SMC's port number on
    /// another host, and behind NAT the SMC's address is not this host's. So outside the SMC's unit
    /// a socket must show the SMC's certificate.
    pub(super) fn ports(
        &mut self,
        listeners: &Listeners,
        client: &SmcClient,
        runtime: &tokio::runtime::Handle,
    ) -> Vec<u16> {
        let nodes = client.addresses();
        let ephemeral = procfs::ephemeral_ports();
        let reachable = listeners
            .all()
            .filter(|(socket, _)| socket.protocol == UDP && !socket.local.ip().is_loopback());

        let earlier = std::mem::take(&mut self.0);
        let mut ports = BTreeSet::new();
        for (socket, unit) in reachable {
            let port = socket.local.port();
            let has_a_nodes_port = nodes.iter().any(|node| node.port() == port);
            let answer = match earlier.get(&socket.inode) {
                _ if unit == Some(UNIT) && (has_a_nodes_port || !ephemeral.contains(&port)) => {
                    Answer::Yes
                }
                _ if !has_a_nodes_port => continue,
                Some(Answer::Yes) => Answer::Yes,
                Some(answer @ Answer::UnansweredAt(time)) if time.elapsed() < RETRY_INTERVAL => {
                    *answer
                }
                _ => runtime.block_on(probe(socket, client)),
            };

            if let Answer::Yes = answer {
                ports.insert(port);
            }
            self.0.insert(socket.inode, answer);
        }

        ports.into_iter().collect()
    }
}

/// Asks the socket for the time, which only a holder of the SMC's certificate can give.
async fn probe(socket: &Socket, client: &SmcClient) -> Answer {
    let address = match socket.local.ip() {
        any if any.is_unspecified() => IpAddr::from(Ipv4Addr::LOCALHOST),
        bound => bound,
    };

    let addresses = [SocketAddr::new(address, socket.local.port())];

    match tokio::time::timeout(ANSWER_TIMEOUT, client.fetch_time(&addresses)).await {
        Ok(Ok(_)) => Answer::Yes,
        _ => Answer::UnansweredAt(Instant::now()),
    }
}
