//! One packet to send, and its bytes.

use std::net::IpAddr;

use ruleset::{Hook, Packet, State};

pub const ICMPV4: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const SYN: u8 = 0x02;
pub const ACK: u8 = 0x10;

/// Every interface of a host has this address.
pub const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Probe {
    pub chain: Hook,
    pub from: IpAddr,
    pub to: IpAddr,
    pub protocol: u8,
    /// For ICMP, `type << 8 | code`.
    pub port: u16,
    pub sport: u16,
    pub in_interface: String,
    pub out_interface: String,
    pub state: State,
    /// In an established connection, whether it comes from the side that answered.
    pub is_reply: bool,
    /// TCP flags. `None` picks those that suit the state.
    pub flags: Option<u8>,
    pub mss: Option<u16>,
    pub hop_limit: u8,
    pub dscp: u8,
    pub length: usize,
    pub mac: [u8; 6],
    pub to_mac: [u8; 6],
    /// An IPv6 extension header's number, and its third byte.
    pub extension: Option<(u8, u8)>,
    /// A statement for nft, which gives the packet a mark before the rules see it.
    pub preset: Option<String>,
    /// How many copies are sent.
    pub times: usize,
    /// A packet that is sent before each copy.
    pub before: Option<Box<Probe>>,
}

impl Probe {
    pub fn interfaces(&self) -> [&str; 2] {
        [&self.in_interface, &self.out_interface]
    }

    pub fn preset(&self) -> Option<&str> {
        if self.state == State::Untracked {
            Some("notrack")
        } else {
            self.preset.as_deref()
        }
    }

    /// The packet in the form that `trace` takes.
    pub fn packet(&self) -> Packet {
        let mut packet = Packet::new(
            self.chain,
            self.from,
            self.to,
            self.protocol,
            self.port,
            Default::default(),
        );
        packet.sport = Some(self.sport);
        packet.in_interface = Some(self.in_interface.clone());
        packet.out_interface = Some(self.out_interface.clone());
        packet.state = self.state;
        packet
            .set("mac", &self.mac.map(|byte| format!("{byte:02x}")).join(":"))
            .unwrap();

        packet
    }

    /// The packets that put it in its state, if they are sent while there are no rules.
    pub fn history(&self) -> Vec<Self> {
        let plain = Self {
            state: State::New,
            flags: Some(ACK),
            hop_limit: 64,
            preset: None,
            times: 1,
            before: None,
            ..self.clone()
        };

        match self.state {
            State::Established if self.is_reply => vec![plain.reversed()],
            State::Established => vec![plain.clone(), plain.reversed()],
            State::Related => vec![
                Self {
                    protocol: UDP,
                    ..plain
                }
                .reversed(),
            ],
            _ => Vec::new(),
        }
    }

    fn reversed(&self) -> Self {
        let mut back = Self {
            from: self.to,
            to: self.from,
            sport: self.port,
            port: self.sport,
            ..self.clone()
        };

        back.chain = match self.chain {
            Hook::Input => Hook::Output,
            Hook::Output => Hook::Input,
            chain => chain,
        };

        if matches!(self.protocol, ICMPV4 | ICMPV6) {
            let echo = if self.protocol == ICMPV4 {
                0x0800
            } else {
                0x0100
            };
            back.port = self.port ^ echo;
            back.sport = self.sport;
        }

        back
    }

    /// The IP packet, with `label` as its IPv4 id or IPv6 flow label. A related one is an ICMP
    /// error about the packet of its history.
    pub fn bytes(&self, label: u16) -> Vec<u8> {
        let (protocol, mut body) = match self.history().first() {
            Some(cause) if self.state == State::Related => {
                let (protocol, kind) = if self.from.is_ipv4() {
                    (ICMPV4, 3)
                } else {
                    (ICMPV6, 1)
                };

                (
                    protocol,
                    [vec![kind, 0, 0, 0, 0, 0, 0, 0], cause.bytes(label)].concat(),
                )
            }
            _ => (self.protocol, self.transport()),
        };

        let from = octets(self.from);
        let to = octets(self.to);

        let header_length = if self.from.is_ipv4() { 20 } else { 40 };
        let wanted = self.length.saturating_sub(header_length);
        body.resize(body.len().max(wanted), 0);

        let length = body.len() as u16;
        if protocol == UDP {
            body[4..6].copy_from_slice(&length.to_be_bytes());
        }

        if let Some(at) = checksum_offset(protocol) {
            let pseudo = [&from[..], &to, &[0, protocol], &length.to_be_bytes()].concat();
            let sum =
                checksum(&[if protocol == ICMPV4 { &[][..] } else { &pseudo }, &body].concat());
            let sum = if self.state == State::Invalid {
                sum ^ 0x0101
            } else {
                sum
            };
            body[at..at + 2].copy_from_slice(&sum.to_be_bytes());
        }

        let header = if self.from.is_ipv4() {
            self.ipv4_header(label, protocol, length)
        } else {
            self.ipv6_header(label, protocol, length)
        };

        [header, body].concat()
    }

    fn ipv4_header(&self, id: u16, protocol: u8, body_length: u16) -> Vec<u8> {
        let mut header = vec![0x45, self.dscp << 2];
        header.extend((body_length + 20).to_be_bytes());
        header.extend(id.to_be_bytes());
        header.extend([0, 0, self.hop_limit, protocol, 0, 0]);
        header.extend(octets(self.from));
        header.extend(octets(self.to));

        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        header
    }

    /// With the extension header, if it has one.
    fn ipv6_header(&self, flow_label: u16, protocol: u8, body_length: u16) -> Vec<u8> {
        let (next_header, extension) = match self.extension {
            Some((number, kind)) => (number, vec![protocol, 0, kind, 0, 0, 0, 0, 0]),
            None => (protocol, Vec::new()),
        };

        let mut header = vec![0x60 | self.dscp >> 2, self.dscp << 6];
        header.extend(flow_label.to_be_bytes());
        header.extend((body_length + extension.len() as u16).to_be_bytes());
        header.extend([next_header, self.hop_limit]);
        header.extend(octets(self.from));
        header.extend(octets(self.to));
        header.extend(extension);
        header
    }

    fn transport(&self) -> Vec<u8> {
        let sport = self.sport.to_be_bytes();
        let port = self.port.to_be_bytes();
        match self.protocol {
            TCP => {
                let usual = match self.state {
                    State::Established => ACK,
                    // Checksums are not checked on the way out.
                    State::Invalid if self.chain == Hook::Output => SYN | 1,
                    _ => SYN,
                };

                let option = self
                    .mss
                    .map(|mss| [[2, 4], mss.to_be_bytes()].concat())
                    .unwrap_or_default();

                let words = 5 + option.len() as u8 / 4;
                let flags = self.flags.unwrap_or(usual);
                let sequence_numbers = [0, 0, 0, 1, 0, 0, 0, 1];
                // The header's length, the flags, the window, the checksum and the urgent pointer.
                let rest = [words << 4, flags, 0xff, 0xff, 0, 0, 0, 0];

                [&sport[..], &port, &sequence_numbers, &rest, &option].concat()
            }
            ICMPV4 | ICMPV6 => [&port[..], &[0, 0], &sport, &[0; 26]].concat(),
            _ => [&sport[..], &port, &[0; 28]].concat(),
        }
    }
}

pub fn checksum_offset(protocol: u8) -> Option<usize> {
    match protocol {
        TCP => Some(16),
        UDP => Some(6),
        ICMPV4 | ICMPV6 => Some(2),
        _ => None,
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(pair.get(1).copied().unwrap_or(0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum & 0xffff) + (sum >> 16)) as u16
}
