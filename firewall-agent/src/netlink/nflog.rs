//! Reads the packets that our rules log to an nflog group.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, poll};

use super::{Attributes, ICMP, ICMPV6, Netlink, SCTP, TCP, attribute, decode_address, messages};

const PACKET: u16 = 4 << 8;
const CONFIGURE: u16 = PACKET | 1;
const PAYLOAD: u16 = 9;
const PREFIX: u16 = 10;
const SEQUENCE: u16 = 12;
/// How much of each packet the kernel copies to us: enough for the headers.
const COPIED_BYTES: u32 = 160;
/// The most datagrams in one read, so that a flood cannot keep the reader from its other work.
const DATAGRAMS_AT_ONCE: usize = 256;

/// What the headers of a logged packet say.
#[derive(Debug, PartialEq)]
pub struct LoggedPacket<'a> {
    /// The prefix of the `log` statement, which names its rule.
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

/// A subscription to one nflog group.
pub(crate) struct Log {
    netlink: Netlink,
    /// The sequence number that the next packet has if none is lost.
    expected: u32,
}

/// An IP header, and what was copied of the transport header behind it.
struct IpPacket<'a> {
    from: IpAddr,
    to: IpAddr,
    protocol: u8,
    /// Empty in a later fragment.
    transport: &'a [u8],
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

    /// Waits so many milliseconds at most for packets, and returns how many the kernel could not
    /// deliver.
    pub(crate) fn read(&mut self, wait: u16, mut visit: impl FnMut(LoggedPacket<'_>)) -> u64 {
        let socket = PollFd::new(self.netlink.socket.as_fd(), PollFlags::POLLIN);
        poll(&mut [socket], wait).ok();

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
        .filter_map(|(_, body)| parse_message(Attributes::of_netfilter(body)))
}

fn parse_message(message: Attributes<'_>) -> Option<LoggedPacket<'_>> {
    let payload = message.get(PAYLOAD)?.0;
    let packet = match payload.first()? >> 4 {
        4 => parse_ipv4(payload)?,
        _ => parse_ipv6(payload)?,
    };

    let port_at = |offset: usize| {
        let bytes = packet
            .transport
            .get(offset..)
            .and_then(|rest| rest.first_chunk());
        bytes.map_or(0, |port| u16::from_be_bytes(*port))
    };
    let is_icmp = matches!(packet.protocol, ICMP | ICMPV6);

    Some(LoggedPacket {
        prefix: message.text(PREFIX)?,
        from: packet.from,
        to: packet.to,
        protocol: packet.protocol,
        port: port_at(if is_icmp { 0 } else { 2 }),
        source_port: port_at(0),
        is_request: is_request(packet.protocol, packet.transport),
        sequence: message.number(SEQUENCE),
    })
}

fn is_request(protocol: u8, header: &[u8]) -> bool {
    const ECHO_REQUEST: u8 = 8;
    const ECHO_REQUEST_V6: u8 = 128;
    const SYN: u8 = 0x02;
    const SYN_ACK_RST: u8 = 0x16;
    const INIT_CHUNK: u8 = 1;

    match protocol {
        ICMP => header.first() == Some(&ECHO_REQUEST),
        ICMPV6 => header.first() == Some(&ECHO_REQUEST_V6),
        TCP => header
            .get(13)
            .is_some_and(|flags| flags & SYN_ACK_RST == SYN),
        SCTP => header.get(12) == Some(&INIT_CHUNK),
        _ => false,
    }
}

fn parse_ipv4(packet: &[u8]) -> Option<IpPacket<'_>> {
    let header: &[u8; 20] = packet.first_chunk()?;
    let header_length = usize::from(header[0] & 0xf) * 4;
    let fragment_offset = u16::from_be_bytes([header[6], header[7]]) & 0x1fff;
    let transport = match fragment_offset {
        0 => packet.get(header_length..).unwrap_or_default(),
        _ => &[],
    };

    Some(IpPacket {
        from: decode_address(&header[12..16])?,
        to: decode_address(&header[16..20])?,
        protocol: header[9],
        transport,
    })
}

fn parse_ipv6(packet: &[u8]) -> Option<IpPacket<'_>> {
    // The extension headers that are skipped.
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const FRAGMENT: u8 = 44;
    const OPTIONS: u8 = 60;

    let (header, mut rest) = packet.split_first_chunk::<40>()?;
    let mut protocol = header[6];

    while matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | OPTIONS)
        && let &[next, length, high, low, ..] = rest
    {
        let after = match protocol {
            FRAGMENT if u16::from_be_bytes([high, low]) >> 3 != 0 => None,
            FRAGMENT => rest.get(8..),
            _ => rest.get(8 * (usize::from(length) + 1)..),
        };

        rest = after.unwrap_or_default();
        protocol = next;
    }

    Some(IpPacket {
        from: decode_address(&header[8..24])?,
        to: decode_address(&header[24..40])?,
        protocol,
        transport: rest,
    })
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
