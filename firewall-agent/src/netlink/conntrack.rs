//! The connections that the kernel tracks.

use std::io;
use std::net::{IpAddr, SocketAddr};

use ruleset::ENDED_MARK;

use super::{Attributes, CREATE, DUMP, NESTED, Netlink, attribute, encode};

const NEW: u16 = 1 << 8;
const GET: u16 = NEW | 1;
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const STATUS: u16 = 3;
const TIMEOUT: u16 = 7;
const MARK: u16 = 8;
const ZONE: u16 = 18;
const MARK_MASK: u16 = 21;
const ADDRESSES: u16 = 1;
const PORTS: u16 = 2;

pub(crate) struct Conntrack(Netlink);

/// One connection, as its first packet was.
pub(crate) struct Flow {
    pub(crate) protocol: u8,
    pub(crate) from: SocketAddr,
    /// For ICMP, the port is `type << 8 | code`.
    pub(crate) to: SocketAddr,
    pub(crate) translated_to: Option<SocketAddr>,
    pub(crate) is_ended: bool,
    /// What names it to the kernel.
    name: Vec<u8>,
}

impl Conntrack {
    pub(crate) fn open() -> io::Result<Self> {
        Netlink::netfilter().map(Self)
    }

    /// Leaves out those that a helper expected, which no rule decides on.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Flow)) -> io::Result<()> {
        self.0.ask(GET, DUMP, &[0; 4], |_, body| parse(body).into_iter().for_each(&mut visit))
    }

    pub(crate) fn set_ended(&mut self, flow: &Flow, ended: bool) -> io::Result<()> {
        match self.0.ask(NEW, 0, &[flow.name.clone(), mark(ended)].concat(), |_, _| {}) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Ends a TCP connection that is older than connection tracking, before its next packet can be
    /// taken for the start of a new one.
    pub(crate) fn end_untracked(&mut self, from: SocketAddr, to: SocketAddr) -> io::Result<()> {
        const FIVE_DAYS: u32 = 432_000;
        let tuple = |kind: u16, from: SocketAddr, to: SocketAddr| {
            let first = if from.is_ipv4() { 1 } else { 3 };
            let addresses =
                [attribute(first, &encode(from.ip()).1), attribute(first + 1, &encode(to.ip()).1)];
            let ports = [
                attribute(1, &[6]),
                attribute(2, &from.port().to_be_bytes()),
                attribute(3, &to.port().to_be_bytes()),
            ];
            let parts = [
                attribute(NESTED | ADDRESSES, &addresses.concat()),
                attribute(NESTED | PORTS, &ports.concat()),
            ];
            attribute(NESTED | kind, &parts.concat())
        };
        let header = vec![encode(from.ip()).0, 0, 0, 0];
        let request = [
            header,
            tuple(ORIGINAL, from, to),
            tuple(REPLY, to, from),
            attribute(TIMEOUT, &FIVE_DAYS.to_be_bytes()),
            mark(true),
        ];
        self.0.ask(NEW, CREATE, &request.concat(), |_, _| {})
    }
}

/// Touches no other bit of the mark.
fn mark(ended: bool) -> Vec<u8> {
    [
        attribute(MARK, &(if ended { ENDED_MARK } else { 0 }).to_be_bytes()),
        attribute(MARK_MASK, &ENDED_MARK.to_be_bytes()),
    ]
    .concat()
}

fn parse(body: &[u8]) -> Option<Flow> {
    const EXPECTED: u32 = 0x1;
    const DESTINATION_NAT: u32 = 0x20;
    let entry = Attributes::after(4, body);
    let status = entry.number(STATUS).filter(|status| status & EXPECTED == 0)?;
    let original = entry.get(ORIGINAL)?;
    let (protocol, from, to) = tuple(original)?;
    let (_, mut answerer, _) = tuple(entry.get(REPLY)?)?;
    if [1, 58].contains(&protocol) {
        answerer.set_port(to.port());
    }
    let zone = entry.get(ZONE).map(|zone| attribute(ZONE, zone.0)).unwrap_or_default();
    Some(Flow {
        protocol,
        from,
        to,
        translated_to: (status & DESTINATION_NAT != 0).then_some(answerer),
        is_ended: entry.number(MARK).is_some_and(|mark| mark & ENDED_MARK != 0),
        name: [vec![*body.first()?, 0, 0, 0], attribute(NESTED | ORIGINAL, original.0), zone]
            .concat(),
    })
}

fn tuple(tuple: Attributes<'_>) -> Option<(u8, SocketAddr, SocketAddr)> {
    let (addresses, ports) = (tuple.get(ADDRESSES)?, tuple.get(PORTS)?);
    let address = |v4: u16| {
        addresses
            .bytes::<4>(v4)
            .map(IpAddr::from)
            .or_else(|| addresses.bytes::<16>(v4 + 2).map(IpAddr::from))
    };
    let port = |kind: u16| ports.bytes(kind).map(u16::from_be_bytes);
    let icmp = |kind: u16| {
        Some(u16::from_be_bytes([ports.bytes::<1>(kind)?[0], ports.bytes::<1>(kind + 1)?[0]]))
    };
    let destination = port(3).or_else(|| icmp(5)).or_else(|| icmp(8)).unwrap_or(0);
    Some((
        ports.bytes::<1>(1)?[0],
        (address(1)?, port(2).unwrap_or(0)).into(),
        (address(2)?, destination).into(),
    ))
}
