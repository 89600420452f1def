//! The values at the edges of each kind of match, as changes to a packet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use ruleset::{Hook, Packet, State};

use crate::probe::{ACK, HOST_MAC, ICMPV4, ICMPV6, Probe, SYN, TCP, UDP};

const FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];

/// Sets one field. Returns false if the value does not suit the packet's family.
pub type Change = Box<dyn Fn(&mut Probe) -> bool>;

/// The values that a match holds for, and those just outside them.
#[derive(Default)]
pub struct EdgeValues {
    pub inside: Vec<Change>,
    pub beside: Vec<Change>,
}

impl EdgeValues {
    pub fn push(&mut self, is_inside: bool, change: Change) {
        if is_inside {
            self.inside.push(change);
        } else {
            self.beside.push(change);
        }
    }

    /// Adds the edges of a range, which is written `FIRST` or `FIRST-LAST`.
    pub fn numbers(&mut self, range: &str, set: impl Fn(&mut Probe, u64) + Copy + 'static) {
        let number = |text: &str| {
            text.strip_prefix("0x")
                .map_or(text.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok())
        };

        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let Some((first, last)) = number(first).zip(number(last)) else {
            return;
        };

        let to = |number| change(move |probe| set(probe, number));
        self.inside.extend([first, last].map(to));
        self.beside
            .extend([first.saturating_sub(1), last + 1].map(to));
    }
}

/// Adds the edges of a service, such as `tcp/80-90`.
pub fn service(name: &str, values: &mut EdgeValues) {
    let (protocol, detail) = name
        .split_once('/')
        .filter(|(kind, _)| *kind != "proto")
        .unwrap_or((name, ""));

    let address = if protocol == "icmpv6" {
        IpAddr::from(Ipv6Addr::LOCALHOST)
    } else {
        Ipv4Addr::LOCALHOST.into()
    };

    let of = |service: &str| {
        Packet::to_service(Hook::Input, address, address, service, Default::default()).ok()
    };
    let whole = ["", "/128"]
        .iter()
        .find_map(|detail| of(&format!("{protocol}{detail}")));

    let Some(Packet { protocol, .. }) = whole else {
        return;
    };

    let set = move |probe: &mut Probe, port: u64| {
        probe.protocol = protocol;
        probe.port = port as u16;
    };

    let first = values.inside.len();

    match (protocol, of(name)) {
        (ICMPV4 | ICMPV6, Some(Packet { port, .. })) => {
            values.numbers(&port.to_string(), set);
            values
                .beside
                .push(change(move |probe| set(probe, u64::from(port) + 256)));
        }
        (ICMPV4 | ICMPV6, None) => {
            let kinds = if detail.is_empty() {
                if protocol == ICMPV4 { "8" } else { "128" }
            } else {
                detail
            };
            values.numbers(kinds, move |probe, kind| set(probe, kind << 8));
        }
        _ => values.numbers(if detail.is_empty() { "7" } else { detail }, set),
    }

    if matches!(protocol, ICMPV4 | ICMPV6) {
        for inner in values.inside.split_off(first) {
            values.inside.push(Box::new(move |probe| {
                inner(probe) && probe.from.is_ipv4() == (protocol == ICMPV4)
            }));
        }
    }

    values.beside.push(change(move |probe| {
        probe.protocol = if protocol == TCP { UDP } else { TCP }
    }));
}

/// Adds the edges of one value of a packet's property, such as `hop_limit`.
pub fn property(key: &str, name: &str, values: &mut EdgeValues) {
    if let Some(excluded) = name.strip_prefix('!') {
        let mut others = EdgeValues::default();
        property(key, excluded, &mut others);
        values.inside.extend(others.beside);
        values.beside.extend(others.inside);
        return;
    }

    let number = name.split('/').next().unwrap_or_default();
    match key {
        "tcp_flags" => tcp_flags(name, values),
        "hop_limit" => values.numbers(name, |probe, hops| probe.hop_limit = hops as u8),
        "dscp" => values.numbers(name, |probe, dscp| probe.dscp = dscp as u8 & 63),
        "length" => values.numbers(name, |probe, length| {
            probe.length = length.min(1400) as usize
        }),
        "mss" => values.numbers(name, |probe, mss| {
            probe.mss = Some(mss as u16).filter(|&mss| mss > 0)
        }),
        "mark" => values.numbers(number, |probe, mark| {
            probe.preset = Some(format!("meta mark set {}", mark as u32))
        }),
        "connection_mark" => values.numbers(number, |probe, mark| {
            probe.preset = Some(format!(
                "ct mark set {}",
                mark as u32 & !ruleset::ENDED_MARK
            ));
        }),
        "mac" => values.numbers(&format!("0x{}", name.replace(':', "")), |probe, mac| {
            probe.mac.copy_from_slice(&mac.to_be_bytes()[2..])
        }),
        "routing_type" => {
            values.numbers(name, |probe, kind| probe.extension = Some((43, kind as u8)))
        }
        "next_header" => values
            .beside
            .push(change(|probe| probe.extension = Some((60, 0)))),
        "direction" => values.beside.extend([false, true].map(|is_reply| {
            change(move |probe| {
                probe.state = State::Established;
                probe.is_reply = is_reply;
            })
        })),
        "packet_type" => {
            let mac = match name {
                "broadcast" => [0xff; 6],
                "multicast" => [1, 0, 0x5e, 0, 0, 1],
                _ => HOST_MAC,
            };

            values.inside.push(change(move |probe| probe.to_mac = mac));
            values.beside.push(change(|probe| probe.to_mac = [0xff; 6]));
        }
        "from_type" | "to_type" | "interface_to_type" => {
            values
                .beside
                .push(change(|probe| probe.out_interface = "lo".into()));

            for (kind, address) in [
                ("broadcast", "255.255.255.255"),
                ("multicast", "224.0.0.1"),
                ("multicast", "ff02::1"),
            ] {
                let change = set_address(key == "from_type", address.parse().unwrap());
                values.push(kind == name, change);
            }
        }
        "reverse_path" | "marked_reverse_path" => values.beside.push(change(|probe| {
            probe.out_interface = probe.in_interface.clone()
        })),
        _ => {}
    }
}

/// The named flags, and beside them each with one flag flipped.
fn tcp_flags(names: &str, values: &mut EdgeValues) {
    let set: u8 = (0..8)
        .filter(|&bit| names.split(' ').any(|flag| flag == FLAGS[bit]))
        .map(|bit| 1 << bit)
        .sum();
    let to = |flags| {
        change(move |probe| {
            probe.protocol = TCP;
            probe.flags = Some(flags);
        })
    };

    if names != "any" {
        values.inside.push(to(set));
    }

    let flipped = (0..8).map(|bit| set ^ 1 << bit);
    values.beside.extend(flipped.chain([SYN, ACK]).map(to));
}

pub fn change(set: impl Fn(&mut Probe) + 'static) -> Change {
    Box::new(move |probe| {
        set(probe);
        true
    })
}

/// A copy of the packet with the change, if that suits its family.
pub fn changed(probe: &Probe, change: &Change) -> Option<Probe> {
    let mut probe = probe.clone();
    change(&mut probe).then_some(probe)
}

pub fn set_address(is_source: bool, address: IpAddr) -> Change {
    Box::new(move |probe| {
        let suits = probe.from.is_ipv4() == address.is_ipv4();
        if is_source {
            probe.from = address;
        } else {
            probe.to = address;
        }

        suits
    })
}

pub fn step(address: IpAddr, by: i128) -> IpAddr {
    match address {
        IpAddr::V4(address) => {
            Ipv4Addr::from(address.to_bits().wrapping_add_signed(by as i32)).into()
        }
        IpAddr::V6(address) => Ipv6Addr::from(address.to_bits().wrapping_add_signed(by)).into(),
    }
}

pub fn address_range(text: &str) -> Option<(IpAddr, IpAddr)> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let network = text
        .parse()
        .ok()
        .map(|network: IpNet| (network.network(), network.broadcast()));
    network.or_else(|| first.parse().ok().zip(last.parse().ok()))
}
