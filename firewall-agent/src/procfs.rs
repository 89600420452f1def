//! What `/proc` says of the kernel and of this process.

use std::collections::HashSet;
use std::fs;
use std::ops::RangeInclusive;

use protocol::facts::{ConntrackUse, FULL_PERCENT};

use crate::netlink::sockets::SocketInode;

/// The value of a file under `/proc/sys`. Empty if this kernel lacks it.
pub(crate) fn sysctl(name: &str) -> String {
    fs::read_to_string(format!("/proc/sys/{name}"))
        .unwrap_or_default()
        .trim()
        .to_owned()
}

/// Whether user ids map one to one, as they do outside any container.
pub(crate) fn is_in_initial_user_namespace() -> bool {
    fs::read_to_string("/proc/self/uid_map")
        .is_ok_and(|map| map.split_whitespace().eq(["0", "0", "4294967295"]))
}

pub(crate) fn forwards() -> bool {
    ["net/ipv4/ip_forward", "net/ipv6/conf/all/forwarding"]
        .iter()
        .any(|name| sysctl(name) == "1")
}

/// Whether every bridge shows its frames to the IP hooks, as it does once `br_netfilter` is loaded.
pub(crate) fn filters_bridges() -> bool {
    let is_on = |family| sysctl(&format!("net/bridge/bridge-nf-call-{family}")) == "1";

    ["iptables", "ip6tables"].into_iter().any(is_on)
}

/// Whether the host has routed a packet since it started.
pub(crate) fn has_forwarded() -> bool {
    let read = |name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default();
    let ipv4 = read("snmp");
    let ipv6 = read("snmp6");

    // IPv4 has a line of names and a line of counts, and IPv6 a line for each.
    let mut lines = ipv4.lines();
    let names = lines.next().unwrap_or_default().split_whitespace();
    let counts = lines.next().unwrap_or_default().split_whitespace();
    let of_ipv4 = names
        .zip(counts)
        .find(|(name, _)| *name == "ForwDatagrams")
        .map(|(_, count)| count);
    let of_ipv6 = ipv6
        .lines()
        .find_map(|line| line.strip_prefix("Ip6OutForwDatagrams"));

    [of_ipv4, of_ipv6]
        .into_iter()
        .flatten()
        .any(|count| count.trim() != "0")
}

/// The ports that the kernel gives to sockets that ask for none.
pub(crate) fn ephemeral_ports() -> RangeInclusive<u16> {
    let range = sysctl("net/ipv4/ip_local_port_range");
    let mut ends = range.split_whitespace().filter_map(|end| end.parse().ok());

    ends.next().unwrap_or(32_768)..=ends.next().unwrap_or(60_999)
}

/// How many connections are tracked.
pub(crate) fn conntrack_count() -> Option<u64> {
    sysctl("net/netfilter/nf_conntrack_count").parse().ok()
}

/// How full the connection tracking table is, rounded down to a tenth.
pub(crate) fn conntrack_use() -> Option<ConntrackUse> {
    let max: u64 = sysctl("net/netfilter/nf_conntrack_max").parse().ok()?;
    let tenths = conntrack_count()?
        .saturating_mul(10)
        .checked_div(max)?
        .min(10);

    Some(ConntrackUse {
        percent: 10 * tenths as u8,
        max,
    })
}

/// A warning, if that table is nearly full.
pub(crate) fn conntrack_trouble(used: Option<ConntrackUse>) -> Option<String> {
    let ConntrackUse { max, .. } = used.filter(|used| used.percent >= FULL_PERCENT)?;

    Some(format!(
        "the connection tracking table is full or nearly so, and the kernel then drops new \
         connections; raise net.netfilter.nf_conntrack_max from {max}"
    ))
}

/// The inodes of the sockets that a process has open. `process` is its id, or `self`.
pub(crate) fn sockets_of(process: &str) -> HashSet<SocketInode> {
    let inode = |descriptor: fs::DirEntry| {
        let target = fs::read_link(descriptor.path()).ok()?;
        let number = target
            .to_str()?
            .strip_prefix("socket:[")?
            .strip_suffix(']')?;
        number.parse().ok().map(SocketInode)
    };

    let descriptors = fs::read_dir(format!("/proc/{process}/fd"))
        .into_iter()
        .flatten()
        .flatten();

    descriptors.filter_map(inode).collect()
}
