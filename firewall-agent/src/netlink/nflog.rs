//! Logged packets.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, poll};

use super::{Attributes, Netlink, attribute, messages};

const PACKET: u16 = 4 << 8;
const CONFIGURE: u16 = PACKET | 1;
const PAYLOAD: u16 = 9;
const PREFIX: u16 = 10;
const SEQUENCE: u16 = 12;
/// Enough for the headers.
const COPIED_BYTES: u32 = 160;
/// So that a flood cannot keep the reader from its other work.
const DATAGRAMS_AT_ONCE: usize = 256;

#[derive(Debug, PartialEq)]
pub struct LoggedPacket<'a> {
    pub prefix: &'a str,
    pub from: IpAddr,
    pub to: IpAddr,
    pub protocol: u8,
    /// The destination port, or for ICMP `type << 8 | code`. Zero where the packet does not show it.
    pub port: u16,
    pub source_port: u16,
    /// It asks for an answer: a TCP SYN, an SCTP INIT or a ping. Of UDP that cannot be told.
    pub is_request: bool,
    sequence: Option<u32>,
}

pub(crate) struct Log {
    netlink: Netlink,
    expected: u32,
}

impl Log {
    pub(crate) fn bind(group: u16) -> io::Result<Self> {
        let mut netlink = Netlink::netfilter()?;
        netlink.socket.set_rx_buf_sz(1 << 20)?;
        let [high, low] = group.to_be_bytes();
        let request = [
            vec![0, 0, high, low],
            attribute(1, &[1]), // bind
            attribute(2, &[&COPIED_BYTES.to_be_bytes()[..], &[2, 0]].concat()), // copy the packet
            attribute(4, &5_u32.to_be_bytes()), // deliver within 50 ms
            attribute(6, &1_u16.to_be_bytes()), // number the messages
        ];

        netlink.request(CONFIGURE, 0, &request.concat(), |_, _| {})?;

        Ok(Self {
            netlink,
            expected: 0,
        })
    }

    /// Waits so many milliseconds at most for packets, and returns how many the kernel could not deliver.
    pub(crate) fn read(&mut self, wait: u16, mut visit: impl FnMut(LoggedPacket<'_>)) -> u64 {
        poll(
            &mut [PollFd::new(self.netlink.socket.as_fd(), PollFlags::POLLIN)],
            wait,
        )
        .ok();

        let mut lost = 0;
        for _ in 0..DATAGRAMS_AT_ONCE {
            // An error is an overrun, whose size the next message's number tells.
            let Some(datagram) = self.netlink.poll().unwrap_or(Some(&[])) else {
                break;
            };

            for packet in parse(datagram) {
                let sequence = packet.sequence.unwrap_or(self.expected);
                lost += u64::from(sequence.saturating_sub(self.expected));
                self.expected = sequence.wrapping_add(1);
                visit(packet);
            }
        }

        lost
    }
}

/// The packets in one datagram from the kernel.
pub fn parse(datagram: &[u8]) -> impl Iterator<Item = LoggedPacket<'_>> {
    messages(datagram)
        .filter(|(kind, _)| *kind == PACKET)
        .filter_map(|(_, body)| {
            let message = Attributes::of_netfilter(body);
            let (from, to, protocol, transport) = network_header(message.get(PAYLOAD)?.0)?;
            let at = if [1, 58].contains(&protocol) { 0 } else { 2 };
            let port_at = |at: usize| {
                let bytes = transport.get(at..).and_then(|rest| rest.first_chunk());
                bytes.map_or(0, |port| u16::from_be_bytes(*port))
            };

            Some(LoggedPacket {
                prefix: message.text(PREFIX)?,
                from,
                to,
                protocol,
                port: port_at(at),
                source_port: port_at(0),
                is_request: is_request(protocol, transport),
                sequence: message.number(SEQUENCE),
            })
        })
}

fn is_request(protocol: u8, header: &[u8]) -> bool {
    const SYN: u8 = 0x02;
    const SYN_ACK_RST: u8 = 0x16;

    match protocol {
        1 => header.first() == Some(&8),
        6 => header
            .get(13)
            .is_some_and(|flags| flags & SYN_ACK_RST == SYN),
        58 => header.first() == Some(&128),
        132 => header.get(12) == Some(&1),
        _ => false,
    }
}

/// The addresses, the protocol, and what there is of its header.
fn network_header(packet: &[u8]) -> Option<(IpAddr, IpAddr, u8, &[u8])> {
    if packet.first()? >> 4 == 4 {
        let header: &[u8; 20] = packet.first_chunk()?;
        let address = |at: usize| {
            header[at..]
                .first_chunk::<4>()
                .map(|bytes| IpAddr::from(*bytes))
        };

        let is_first_fragment = u16::from_be_bytes([header[6], header[7]]) & 0x1fff == 0;
        let transport = packet
            .get(usize::from(header[0] & 0xf) * 4..)
            .filter(|_| is_first_fragment);

        return Some((
            address(12)?,
            address(16)?,
            header[9],
            transport.unwrap_or_default(),
        ));
    }

    let (header, mut rest) = packet.split_first_chunk::<40>()?;
    let address = |at: usize| {
        header[at..]
            .first_chunk::<16>()
            .map(|bytes| IpAddr::from(*bytes))
    };

    let mut protocol = header[6];

    // Hop-by-hop options, routing, a fragment, destination options.
    while let (0 | 43 | 44 | 60, &[next, length, high, low, ..]) = (protocol, rest) {
        let is_later_fragment = protocol == 44 && u16::from_be_bytes([high, low]) >> 3 != 0;
        let size = if protocol == 44 {
            8
        } else {
            8 * (usize::from(length) + 1)
        };

        protocol = next;

        rest = rest
            .get(size..)
            .filter(|_| !is_later_fragment)
            .unwrap_or_default();
    }

    Some((address(8)?, address(24)?, protocol, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn datagram(payload: &[u8]) -> Vec<u8> {
        let body = [
            vec![0; 4],
            attribute(PREFIX, b"r1 drop \0"),
            attribute(PAYLOAD, payload),
        ]
        .concat();

        [
            &(16 + body.len() as u32).to_ne_bytes()[..],
            &PACKET.to_ne_bytes(),
            &[0; 10],
            &body,
        ]
        .concat()
    }

    fn ipv6_with_options() -> Vec<u8> {
        [
            &[0x60, 0, 0, 0, 0, 12, 60, 64][..],
            &[1; 16],
            &[2; 16],
            &[6, 0, 0, 0, 0, 0, 0, 0],
            &[0, 1, 1, 187],
        ]
        .concat()
    }

    #[test]
    fn the_port_is_found_behind_extension_headers() {
        let datagram = datagram(&ipv6_with_options());
        let packet = parse(&datagram).next().unwrap();
        assert_eq!(
            (packet.prefix, packet.protocol, packet.port),
            ("r1 drop ", 6, 443)
        );
        assert_eq!(packet.from, IpAddr::from([1; 16]));
    }

    #[test]
    fn a_damaged_datagram_gives_at_most_its_one_packet() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut damaged = datagram(&ipv6_with_options());
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..damaged.len());
                damaged[at] = random.u8(..);
            }
            damaged.truncate(random.usize(..2 * damaged.len()));
            assert!(parse(&damaged).count() <= 1);
        }
    }
}
