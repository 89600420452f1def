//! A small netlink client. This file frames messages and attributes, and each other one speaks to
//! one part of the kernel.

pub(crate) mod conntrack;
pub(crate) mod links;
pub(crate) mod nf_tables;
pub(crate) mod nflog;
pub(crate) mod route;
pub(crate) mod rules;
pub(crate) mod sockets;
pub(crate) mod table_watch;

use std::io;
use std::net::IpAddr;

use netlink_sys::{Socket, SocketAddr};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;

// The kernel's numbers for the families.
pub(crate) const INET: u8 = 1;
pub(crate) const IPV4: u8 = 2;
pub(crate) const IPV6: u8 = 10;

// IP's protocol numbers.
pub(crate) const ICMP: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(crate) const ICMPV6: u8 = 58;
const SCTP: u8 = 132;

/// The bytes of a message's header.
const HEADER: usize = 16;

// The types of message that end an answer.
const ERROR: u16 = 2;
const DONE: u16 = 3;

// A request's flags.
const REQUEST: u16 = 0x1;
const ACK: u16 = 0x4;
const DUMP: u16 = 0x300;
const EXCLUSIVE: u16 = 0x200;
const CREATE: u16 = 0x400;

/// The flag in the kind of an attribute that holds others.
const NESTED: u16 = 0x8000;
/// The bytes of the largest datagram that can be received.
const BUFFER: usize = 64 << 10;

/// The messages in a datagram, each as its type and its body. It ends at the first that is
/// malformed.
fn messages(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let kind = u16::from_ne_bytes(*bytes.get(4..)?.first_chunk()?);
        let body = bytes.get(HEADER..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();

        Some((kind, body))
    })
}

/// A run of attributes, or the value of one.
#[derive(Clone, Copy)]
struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    /// Those that follow a message's fixed part, which has so many bytes.
    fn after(fixed: usize, body: &'a [u8]) -> Self {
        Self(body.get(fixed..).unwrap_or_default())
    }

    /// Those of any netfilter message, whose fixed part is its family, a version and a resource id.
    fn of_netfilter(body: &'a [u8]) -> Self {
        Self::after(4, body)
    }

    /// Each with its kind. It ends at the first that is malformed.
    fn all(self) -> impl Iterator<Item = (u16, Self)> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let &[a, b, c, d] = rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();

            Some((u16::from_ne_bytes([c, d]) & 0x3fff, Self(value)))
        })
    }

    /// The members of a list.
    fn values(self) -> impl Iterator<Item = Self> {
        self.all().map(|(_, value)| value)
    }

    fn get(self, wanted: u16) -> Option<Self> {
        self.all()
            .find(|(kind, _)| *kind == wanted)
            .map(|(_, value)| value)
    }

    fn bytes<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.0.try_into().ok()
    }

    /// The value of a 32-bit attribute, which in netfilter is big-endian.
    fn number(self, kind: u16) -> Option<u32> {
        self.bytes(kind).map(u32::from_be_bytes)
    }

    fn text(self, kind: u16) -> Option<&'a str> {
        let text = str::from_utf8(self.get(kind)?.0).ok()?;
        Some(text.trim_end_matches('\0'))
    }
}

/// Encodes an attribute, with its padding.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);

    bytes
}

/// The kernel's number for the address's family, and its bytes.
pub(crate) fn encode(address: IpAddr) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(address) => (IPV4, address.octets().into()),
        IpAddr::V6(address) => (IPV6, address.octets().into()),
    }
}

/// The address of either family that has just these bytes.
pub(crate) fn decode_address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);

    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

/// A number in a message's fixed part, which is in the machine's byte order.
fn native_u32(body: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*body.get(at..)?.first_chunk()?))
}

/// A blocking netlink socket.
struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    fn netfilter() -> io::Result<Self> {
        Self::open(netlink_sys::protocols::NETLINK_NETFILTER)
    }

    fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        setsockopt(&socket, sockopt::ReceiveTimeout, &TimeVal::new(5, 0))?;
        Ok(Self {
            socket,
            buffer: Vec::with_capacity(BUFFER),
        })
    }

    /// Sends a request, and calls `visit` with the type and body of each answer.
    fn request(
        &mut self,
        kind: u16,
        flags: u16,
        body: &[u8],
        mut visit: impl FnMut(u16, &[u8]),
    ) -> io::Result<()> {
        let visit_all = |kind, body: &[u8]| {
            visit(kind, body);
            true
        };

        self.request_while(kind, flags, body, visit_all).map(drop)
    }

    /// Lists objects for as long as `visit` returns true, and returns whether that was to the end.
    fn dump_while(
        mut self,
        kind: u16,
        body: &[u8],
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<bool> {
        self.request_while(kind, DUMP, body, |_, body| visit(body))
    }

    fn request_while(
        &mut self,
        kind: u16,
        flags: u16,
        body: &[u8],
        mut visit: impl FnMut(u16, &[u8]) -> bool,
    ) -> io::Result<bool> {
        self.send(kind, flags, body)?;

        loop {
            for (kind, body) in messages(self.receive(0)?) {
                if kind == ERROR || kind == DONE {
                    // An acknowledgement is an error message with the code 0.
                    return match body
                        .first_chunk()
                        .map_or(0, |code| i32::from_ne_bytes(*code))
                    {
                        0.. => Ok(true),
                        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }

                if !visit(kind, body) {
                    return Ok(false);
                }
            }
        }
    }

    fn send(&self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        let flags = REQUEST | if flags == DUMP { DUMP } else { flags | ACK };
        let length = (HEADER + body.len()) as u32;
        let sequence_and_port = [0; 8];
        let message = [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &sequence_and_port,
            body,
        ];

        self.socket
            .send_to(&message.concat(), &SocketAddr::new(0, 0), 0)?;
        Ok(())
    }

    /// The next datagram that is waiting, if there is one.
    fn poll(&mut self) -> io::Result<Option<&[u8]>> {
        match self.receive(nix::libc::MSG_DONTWAIT) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            received => received.map(Some),
        }
    }

    fn receive(&mut self, flags: i32) -> io::Result<&[u8]> {
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, flags) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                received => return received.map(|_| &self.buffer[..]),
            }
        }
    }
}
