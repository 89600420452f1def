//! Ends the open connections that newly committed rules would refuse.
//!
//! Deleting a connection's tracking entry would not end it: if the host sent next, it would be picked
//! up as a new outbound one. So it is marked, and the table drops what is marked.

use std::collections::HashSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use ruleset::{Hook, Packet, Tracer};

use crate::netlink::conntrack::{Conntrack, Flow};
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
    let mut visit = |flow: Flow| {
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
    };
    if !tracks_only(smc) {
        conntrack.each(&mut visit)?;
    }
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

/// Whether every tracked connection is known to be our own. Not every kernel has this file, but it
/// is read in a tenth of the time of a netlink dump, which locks each bucket of the machine's table.
fn tracks_only(smc: &[SocketAddr]) -> bool {
    let Ok(file) = fs::File::open("/proc/thread-self/net/nf_conntrack") else { return false };
    BufReader::new(file).lines().all(|line| {
        line.is_ok_and(|line| {
            udp_ends(&line).is_some_and(|ends| ends.iter().any(|end| smc.contains(end)))
        })
    })
}

fn udp_ends(line: &str) -> Option<[SocketAddr; 2]> {
    let field = |name| line.split_whitespace().find_map(|word| word.strip_prefix(name));
    let end = |address, port| {
        Some(SocketAddr::new(field(address)?.parse().ok()?, field(port)?.parse().ok()?))
    };
    line.split_whitespace().nth(2).filter(|protocol| *protocol == "udp")?;
    Some([end("src=", "sport=")?, end("dst=", "dport=")?])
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

#[cfg(test)]
mod tests {
    use super::udp_ends;

    #[test]
    fn only_a_udp_flows_first_direction_is_read() {
        let line = "ipv6     10 udp      17 30 src=0000:0000:0000:0000:0000:0000:0000:0001 \
                    dst=fd00:0000:0000:0000:0000:0000:0000:0002 sport=5 dport=7443 [UNREPLIED] \
                    src=fd00:0000:0000:0000:0000:0000:0000:0009 dst=::1 sport=9 dport=5 mark=0";
        let ends = udp_ends(line).unwrap().map(|end| end.to_string());
        assert_eq!(ends, ["[::1]:5", "[fd00::2]:7443"]);
        assert_eq!(udp_ends(&line.replace("udp", "tcp")), None);
    }
}
