//! A firewall in a namespace, and real packets through it.
//!
//! A packet is known by its length. A table of our own notes the lengths that come out at the far
//! side of the rules and drops them there, so that nothing answers and each packet is a first one.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use lab::{Netns, succeed};
use ruleset::{Hook, Packet};
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};

const SHORTEST: usize = 100;

const OBSERVER: &str = "
table inet observer
delete table inet observer
table inet observer {
    counter arrived {}
    counter answered {}
    set passed { typeof meta length; flags dynamic; size 65535; }
    chain arriving { type filter hook prerouting priority -1000; counter name arrived; }
    chain sending {
        type filter hook output priority -1000
        icmp type destination-unreachable counter name answered drop
        icmpv6 type destination-unreachable counter name answered drop
        icmpv6 type 130-143 drop
        counter name arrived
    }
    chain delivering { type filter hook input priority 1000; add @passed { meta length } drop; }
    chain leaving { type filter hook postrouting priority 1000; add @passed { meta length } drop; }
}";

pub struct TestNetwork {
    pub firewall: Netns,
    outside: Netns,
}

pub struct Outcome {
    /// The positions of the packets that got through.
    pub passed: BTreeSet<usize>,
    /// How many were answered with an ICMP error.
    pub rejected: u64,
}

impl TestNetwork {
    pub fn new() -> Self {
        let firewall = Netns::new("firewall");
        let outside = Netns::new("outside");

        for (setting, value) in [
            ("ipv4/ip_forward", "1"),
            ("ipv6/conf/all/forwarding", "1"),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv4/icmp_ratemask", "0"),
            ("ipv6/icmp/ratemask", "\n"),
        ] {
            firewall.sysctl(&format!("net/{setting}"), value);
        }

        let links = ["eth0", "wg0", "eth1", "wg1"];
        for (at, link) in links.into_iter().enumerate() {
            // Without ARP a frame goes to the sender's own address, so both ends have the same.
            let end = "address 02:00:00:00:00:01 mtu 9000";
            firewall.ip(&format!(
                "link add {link} {end} type veth peer name {link} {end} netns outside"
            ));

            for host in [&firewall, &outside] {
                host.ip(&format!(
                    "link set {link} arp off addrgenmode none\nlink set {link} up"
                ));
                host.ip(&format!("route add default dev {link} metric 1{at}\nroute add ::/0 dev {link} metric 1{at}"));
            }

            firewall.ip(&format!(
                "address add 10.1.0.1/32 dev {link}\naddress add 2001:db8:1::1/128 dev {link}"
            ));
        }

        firewall.await_links(&links);
        outside.await_links(&links);

        outside.ip("address add 2001:db8:4::1/128 dev lo");

        firewall.ip(
            "route add local 10.1.0.0/16 dev lo\nroute add local 2001:db8:1::/48 dev lo
            route add 10.2.0.0/16 dev eth1\nroute add 2001:db8:2::/48 dev eth1
            route add 10.3.0.0/16 dev wg1\nroute add 2001:db8:3::/48 dev wg1",
        );
        firewall.nft(OBSERVER);

        Self { firewall, outside }
    }

    pub fn send(&self, packets: &[Packet]) -> Outcome {
        self.firewall.nft(OBSERVER);

        for (host, link) in [
            (&self.outside, Some("eth0")),
            (&self.outside, Some("wg0")),
            (&self.firewall, None),
        ] {
            let sockets = host.enter(|| {
                [Domain::IPV4, Domain::IPV6].map(|domain| {
                    let socket = Socket::new(domain, Type::RAW, Some(Protocol::from(255))).unwrap();
                    socket.bind_device(link.map(str::as_bytes)).unwrap();
                    socket
                })
            });

            for (at, packet) in packets.iter().enumerate() {
                if packet.in_interface.as_deref() != link {
                    continue;
                }

                let socket = &sockets[usize::from(packet.to.is_ipv6())];
                let sent = socket.send_to(
                    &bytes(packet, SHORTEST + at),
                    &SocketAddr::new(packet.to, 0).into(),
                );

                // A drop in the sender's own firewall fails the call.
                assert!(
                    sent.is_ok() || packet.chain == Hook::Output,
                    "{packet}: {sent:?}"
                );
            }
        }

        let deadline = Instant::now() + Duration::from_secs(30);
        while self.observed("counter", "arrived")["packets"] != packets.len() {
            assert!(
                Instant::now() < deadline,
                "{} of {}",
                self.observed("counter", "arrived"),
                packets.len()
            );
        }

        let passed = self.observed("set", "passed");
        let lengths = passed["elem"].as_array().into_iter().flatten();
        Outcome {
            passed: lengths
                .map(|length| length.as_u64().unwrap() as usize - SHORTEST)
                .collect(),
            rejected: self.observed("counter", "answered")["packets"]
                .as_u64()
                .unwrap(),
        }
    }

    pub fn list(&self, what: &[&str]) -> Vec<Value> {
        let listing = succeed(
            self.firewall.command("nft").args(["-j", "list"]).args(what),
            "",
        );

        serde_json::from_str::<Value>(&listing).unwrap()["nftables"]
            .as_array()
            .unwrap()[1..]
            .to_vec()
    }

    fn observed(&self, kind: &str, name: &str) -> Value {
        self.list(&[kind, "inet", "observer", name])[0][kind].take()
    }
}

fn bytes(packet: &Packet, length: usize) -> Vec<u8> {
    let stated = |wanted| {
        packet
            .properties()
            .find(|(key, _)| *key == wanted)
            .unwrap()
            .1
    };

    let hops: u8 = stated("hop_limit").parse().unwrap();
    let flags = if stated("tcp_flags") == "syn" {
        0x02
    } else {
        0xc2
    };

    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };

    let addresses = [octets(packet.from), octets(packet.to)].concat();
    let inner = length - if packet.to.is_ipv4() { 20 } else { 40 };
    let [size, whole, sport, port] = [
        inner as u16,
        length as u16,
        packet.sport.unwrap(),
        packet.port,
    ]
    .map(u16::to_be_bytes);

    let (mut body, checksum_at) = match packet.protocol {
        6 => (
            [
                &sport[..],
                &port,
                &[0, 0, 0, 1, 0, 0, 0, 0, 0x50, flags, 0xff, 0xff],
            ]
            .concat(),
            16,
        ),
        17 => ([sport, port, size].concat(), 6),
        _ => (port.to_vec(), 2),
    };

    body.resize(inner, 0);
    let pseudo_header = [&addresses[..], &[0, packet.protocol], &size].concat();
    let covered = [
        if packet.protocol == 1 {
            &[][..]
        } else {
            &pseudo_header
        },
        &body,
    ]
    .concat();

    body[checksum_at..][..2].copy_from_slice(&checksum(&covered));

    // The kernel fills in the checksum of an IPv4 header.
    let header = match packet.to {
        IpAddr::V4(_) => vec![
            0x45,
            0,
            whole[0],
            whole[1],
            0,
            0,
            0,
            0,
            hops,
            packet.protocol,
            0,
            0,
        ],
        IpAddr::V6(_) => vec![0x60, 0, 0, 0, size[0], size[1], packet.protocol, hops],
    };

    [header, addresses, body].concat()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    (0xffff - (words.sum::<u32>() % 0xffff) as u16).to_be_bytes()
}
