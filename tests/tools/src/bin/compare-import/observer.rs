//! A table that copies out each packet that has passed all other chains, and each answer.

use std::fmt::Write;
use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::probe::{ICMPV4, ICMPV6, TCP, checksum_offset};

/// The nflog group that the table logs to.
const GROUP: u16 = 4242;

// The attributes of a logged packet, by the kernel's names.
const NFULA_MARK: u16 = 2;
const NFULA_PAYLOAD: u16 = 9;
const NFULA_PREFIX: u16 = 10;

/// The id or flow label of a probe with no preset. The presets follow it.
pub const LABEL: u16 = 0x7000;

/// The label of the packet that follows each probe, to show that the kernel has finished with it.
pub const FENCE: u16 = LABEL - 1;

pub struct Observer(Socket);

/// The observer's table, as an nft script. What the host sends by itself counts as an answer, and
/// is dropped at once so that it changes no state.
pub fn table(presets: &[&str]) -> String {
    let mut early = String::new();
    let mut tracked = String::new();
    let mut probes = String::new();
    let log = |word: &str| format!("log group {GROUP} prefix \"{word}\"");

    for label in ["ip id", "ip6 flowlabel"] {
        writeln!(early, "{label} {FENCE} {} drop", log("fence")).unwrap();

        for (preset, number) in presets.iter().zip(LABEL + 1..) {
            let chain = if preset.starts_with("ct ") {
                &mut tracked
            } else {
                &mut early
            };
            writeln!(chain, "{label} {number} {preset}").unwrap();
        }

        writeln!(
            probes,
            "{label} {LABEL}-{} accept",
            LABEL + presets.len() as u16 + 1
        )
        .unwrap();
    }

    let chain = |name: &str, hook: &str, priority: i32, rules: &str| {
        format!("chain {name} {{\ntype filter hook {hook} priority {priority}\n{rules}\n}}\n")
    };
    let chains = [
        chain("arriving", "prerouting", -9000, &early),
        chain("leaving", "output", -9000, &early),
        chain(
            "answers",
            "output",
            -8999,
            &format!("meta skuid 0 jump probes\n{} drop", log("answer")),
        ),
        chain(
            "arrived",
            "prerouting",
            -199,
            &format!("ct state new\n{tracked}"),
        ),
        chain("left", "output", -199, &tracked),
        chain("delivered", "input", 9000, &log("input")),
        chain("sent", "postrouting", 9000, &log("output")),
    ];

    let start = "table inet observer\ndelete table inet observer\ntable inet observer";
    format!(
        "{start} {{\nchain probes {{\n{probes}}}\n{}}}\n",
        chains.concat()
    )
}

impl Observer {
    /// Listens in the namespace of the calling thread.
    pub fn new() -> Self {
        const NETLINK: i32 = 16;
        const NETFILTER: i32 = 12;
        const CONFIGURE_LOG: u16 = 4 << 8 | 1;

        let socket = Socket::new(
            Domain::from(NETLINK),
            Type::RAW,
            Some(Protocol::from(NETFILTER)),
        );

        let socket = socket.expect("open a netlink socket");
        socket
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();

        let attribute = |kind: u16, value: [u8; 8]| {
            [&12_u16.to_ne_bytes()[..], &kind.to_ne_bytes(), &value].concat()
        };

        // Bind to the group, copy whole packets, and pass each on at once.
        let settings = [
            (1, [1, 0, 0, 0, 0, 0, 0, 0]),
            (2, [0, 0, 0xff, 0xff, 2, 0, 0, 0]),
            (5, [0, 0, 0, 1, 0, 0, 0, 0]),
        ];

        let body = settings
            .map(|(kind, value)| attribute(kind, value))
            .concat();
        let length = (20 + body.len() as u32).to_ne_bytes();

        let header = [
            &length[..],
            &CONFIGURE_LOG.to_ne_bytes(),
            &1_u16.to_ne_bytes(),
            &[0; 10],
            &GROUP.to_be_bytes(),
        ];

        socket
            .send(&[header.concat(), body].concat())
            .expect("bind to the log group");
        Self(socket)
    }

    /// What became of the packet before the fence: `accept` with where and how, `reject` with the
    /// answer, or `drop`.
    pub fn verdict(&self) -> String {
        let mut passed = String::new();
        let mut answer = None;
        loop {
            let mut message = [0; 4096];
            let length = (&self.0).read(&mut message).expect("read the log");
            let attributes = attributes(&message[20..length]);
            let get = |kind| {
                attributes
                    .iter()
                    .find(|(known, _)| *known == kind)
                    .map_or(&[][..], |(_, value)| value)
            };

            let mark = get(NFULA_MARK);
            let packet = get(NFULA_PAYLOAD);
            match get(NFULA_PREFIX) {
                b"fence\0" => break,
                b"answer\0" => answer = answer.or(refusal(packet)),
                hook => {
                    let hook = String::from_utf8_lossy(hook);
                    write!(
                        passed,
                        " on {} with mark {mark:?}: {}",
                        hook.trim_end_matches('\0'),
                        describe(packet)
                    )
                    .unwrap();
                }
            }
        }

        match answer {
            _ if !passed.is_empty() => format!("accept{passed}"),
            Some(answer) => format!("reject with {answer}"),
            None => "drop".into(),
        }
    }
}

fn attributes(mut bytes: &[u8]) -> Vec<(u16, &[u8])> {
    let mut attributes = Vec::new();
    while let [a, b, c, d, ..] = *bytes {
        let length = usize::from(u16::from_ne_bytes([a, b])).clamp(4, bytes.len());
        attributes.push((u16::from_ne_bytes([c, d]), &bytes[4..length]));
        bytes = &bytes[length.next_multiple_of(4).min(bytes.len())..];
    }
    attributes
}

/// The protocol, and what follows the IP headers.
fn transport(packet: &[u8]) -> (u8, &[u8]) {
    match (packet[0] >> 4, packet[6]) {
        (4, _) => (packet[9], &packet[usize::from(packet[0] & 0xf) * 4..]),
        (_, 0 | 43 | 60) => (packet[40], &packet[48..]),
        (_, protocol) => (protocol, &packet[40..]),
    }
}

fn refusal(packet: &[u8]) -> Option<String> {
    match transport(packet) {
        (TCP, _) => Some("a reset".into()),
        (ICMPV4, [3, code, ..]) | (ICMPV6, [1, code, ..]) => Some(format!("code {code}")),
        _ => None,
    }
}

/// Describes a packet, but for its checksums and its source port, which NAT may draw at random.
fn describe(packet: &[u8]) -> String {
    let (from, to): (IpAddr, IpAddr);
    let (class, hop_limit);
    if packet[0] >> 4 == 4 {
        let address = |at: usize| <[u8; 4]>::try_from(&packet[at..at + 4]).unwrap().into();
        from = address(12);
        to = address(16);
        class = packet[1];
        hop_limit = packet[8];
    } else {
        let address = |at: usize| <[u8; 16]>::try_from(&packet[at..at + 16]).unwrap().into();
        from = address(8);
        to = address(24);
        class = packet[0] << 4 | packet[1] >> 4;
        hop_limit = packet[7];
    }

    let (protocol, body) = transport(packet);
    let port = if checksum_offset(protocol) == Some(2) {
        &body[..2]
    } else {
        &body[2..4]
    };

    let options = if protocol == TCP {
        &body[20..usize::from(body[12] >> 4) * 4]
    } else {
        &[]
    };

    let port = u16::from_be_bytes([port[0], port[1]]);
    format!("{from} to {to} port {port} class {class} hops {hop_limit} options {options:?}")
}
