//! Ends the open connections that newly committed rules would refuse.
//!
//! Deleting a connection's tracking entry would not end it: if the host sent next, it would be picked
//! up as a new outbound one. So it is marked, and the table drops what is marked.

use std::collections::HashSet;
use std::fs;
use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use ruleset::{Hook, Packet, Tracer};

use crate::netlink::conntrack::Conntrack;
use crate::netlink::route::Routes;
use crate::shelf::Rules;

const TCP: u8 = 6;
const UDP: u8 = 17;

/// Returns how many it ended. A connection that the rules allow again loses its mark either way.
pub(crate) fn settle(
    rules: &Rules,
    keep_connections: bool,
    smc: &[SocketAddr],
) -> anyhow::Result<usize> {
    let mut judge = Judge {
        tracer: Tracer::new(&rules.set, &rules.lists)?,
        routes: Routes::open()?,
        now: Timestamp::now(),
    };
    let (mut conntrack, mut untracked) = (Conntrack::open()?, accepted_connections());
    let mut changes = Vec::new();
    conntrack.each(|flow| {
        if flow.protocol == UDP && (smc.contains(&flow.to) || smc.contains(&flow.from)) {
            return;
        }
        // One that is older than connection tracking may have been picked up the wrong way round.
        let is_reversed = flow.protocol == TCP && untracked.remove(&(flow.to, flow.from));
        let (from, to) = if is_reversed { (flow.to, flow.from) } else { (flow.from, flow.to) };
        if flow.protocol == TCP {
            untracked.remove(&(from, flow.translated_to.unwrap_or(to)));
        }
        let refused =
            judge.refuses(flow.protocol, from, to, flow.translated_to.filter(|_| !is_reversed));
        if refused != flow.is_ended && !(refused && keep_connections) {
            changes.push((flow, refused));
        }
    })?;
    changes.iter().try_for_each(|(flow, refused)| conntrack.set_ended(flow, *refused))?;
    untracked.retain(|&(from, to)| !keep_connections && judge.refuses(TCP, from, to, None));
    untracked.iter().try_for_each(|&(from, to)| conntrack.end_untracked(from, to))?;
    Ok(untracked.len() + changes.iter().filter(|(_, refused)| *refused).count())
}

struct Judge<'a> {
    tracer: Tracer<'a>,
    routes: Routes,
    now: Timestamp,
}

impl Judge<'_> {
    /// Whether the connection would certainly be refused if it began now.
    fn refuses(
        &mut self,
        protocol: u8,
        from: SocketAddr,
        to: SocketAddr,
        translated_to: Option<SocketAddr>,
    ) -> bool {
        let source = self.routes.to(from.ip()).unwrap_or_default();
        let destination = self.routes.to(translated_to.unwrap_or(to).ip()).unwrap_or_default();
        let chains: &[Hook] = match (source.is_local, destination.is_local) {
            (true, true) if destination.interface.as_deref() == Some("lo") => {
                &[Hook::Output, Hook::Input]
            }
            (true, _) => &[Hook::Output],
            (false, true) => &[Hook::Input],
            (false, false) => &[Hook::Forward],
        };
        chains.iter().any(|&chain| {
            let mut packet = Packet::new(chain, from.ip(), to.ip(), protocol, to.port(), self.now);
            // What the kernel did to it stays as it is, whatever the new NAT rules say.
            (packet.sport, packet.translated_to) =
                (Some(from.port()), Some(translated_to.unwrap_or(to)));
            packet.in_interface = source.interface.clone().filter(|_| chain != Hook::Output);
            packet.out_interface = destination.interface.clone().filter(|_| chain != Hook::Input);
            self.tracer.trace(&packet).is_refused()
        })
    }
}

/// The established TCP connections to ports that this host listens on, each as its remote and local end.
fn accepted_connections() -> HashSet<(SocketAddr, SocketAddr)> {
    const ESTABLISHED: &str = "01";
    const LISTENING: &str = "0A";
    let read =
        |name| fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default();
    // Listing a family walks the whole machine's socket table, even if it has no socket there.
    let tables = [("sockstat", "TCP: inuse 0 ", "tcp"), ("sockstat6", "TCP6: inuse 0\n", "tcp6")]
        .map(
            |(counts, none, table)| {
                if read(counts).contains(none) { String::new() } else { read(table) }
            },
        );
    let sockets = tables.iter().flat_map(|table| table.lines()).filter_map(|line| {
        let mut fields = line.split_whitespace().skip(1);
        Some((parse_end(fields.next()?)?, parse_end(fields.next()?)?, fields.next()?))
    });
    let listening: HashSet<u16> = sockets
        .clone()
        .filter(|(.., state)| *state == LISTENING)
        .map(|(local, ..)| local.port())
        .collect();
    let accepted = sockets
        .filter(|(local, _, state)| *state == ESTABLISHED && listening.contains(&local.port()));
    accepted.map(|(local, remote, _)| (remote, local)).collect()
}

/// The kernel prints an address as 32-bit words in the machine's byte order.
fn parse_end(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let word =
        |at: usize| u32::from_str_radix(address.get(at..at + 8)?, 16).ok().map(u32::to_ne_bytes);
    let bytes = (0..address.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let address = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some((address.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?).into())
}
