//! The connections that the kernel tracks.

use std::io;
use std::net::SocketAddr;

use ruleset::{ENDED_LABEL, ENDED_MARK};

use super::sockets::TCP;
use super::{
    Attributes, CREATE, DUMP, EXCLUSIVE, NESTED, Netlink, attribute, decode_address, encode,
};

const NEW: u16 = 1 << 8;
const GET: u16 = NEW | 1;
const DELETE: u16 = NEW | 2;

// An entry's attributes.
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const STATUS: u16 = 3;
const PROTOCOL_INFO: u16 = 4;
const SOURCE_NAT: u16 = 6;
const TIMEOUT: u16 = 7;
const MARK: u16 = 8;
const DESTINATION_NAT: u16 = 13;
const ZONE: u16 = 18;
const LABELS: u16 = 22;
const LABELS_MASK: u16 = 23;

// Those of a direction, and of TCP's own state.
const ADDRESSES: u16 = 1;
const PORTS: u16 = 2;
const TCP_INFO: u16 = 1;
const TCP_STATE: u16 = 1;
const TCP_FLAGS: [u16; 2] = [4, 5];

// The bits of the status.
const EXPECTED: u32 = 0x1;
const ANSWERED: u32 = 0x2;
const ASSURED: u32 = 0x4;
const CONFIRMED: u32 = 0x8;

/// The TCP flag of a connection whose start was not seen, so that its windows are not checked.
const LIBERAL: u8 = 0x8;

const LABEL: u128 = 1 << ENDED_LABEL;

pub(crate) struct Conntrack(Netlink);

/// One connection, as the first packet that the kernel saw of it.
pub(crate) struct Flow {
    pub(crate) protocol: u8,
    pub(crate) from: SocketAddr,
    /// For ICMP, the port is `type << 8 | code`.
    pub(crate) to: SocketAddr,
    /// Its ends as it leaves the host.
    pub(crate) translated_from: SocketAddr,
    pub(crate) translated_to: SocketAddr,
    pub(crate) is_answered: bool,
    /// That packet was from the middle of a TCP connection, and may have been from either side.
    pub(crate) was_picked_up: bool,
    pub(crate) is_ended: bool,
    /// It has the bit by which earlier agents end a connection, and which others may use too.
    pub(crate) has_ended_mark: bool,
    /// As the kernel listed it.
    entry: Vec<u8>,
}

impl Conntrack {
    pub(crate) fn open() -> io::Result<Self> {
        Netlink::netfilter().map(Self)
    }

    /// Leaves out those that are closed, and those that a helper expected, which no rule decides on.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Flow)) -> io::Result<()> {
        self.0.request(GET, DUMP, &[0; 4], |_, body| {
            parse(body).into_iter().for_each(&mut visit)
        })
    }

    /// Gives a connection the label for which our table drops its packets, or takes that away.
    pub(crate) fn set_ended(&mut self, flow: &Flow, ended: bool) -> io::Result<()> {
        let outcome = match self.send(NEW, 0, &[flow.name(), label(ended)]) {
            // An entry that is older than our table has no room for a label.
            Err(error) if error.raw_os_error() == Some(nix::libc::ENOSPC) => self.replace(flow),
            outcome => outcome,
        };

        ignoring(io::ErrorKind::NotFound, outcome)
    }

    /// Tracks an open connection that the kernel has not seen begin, so that its next packet is not
    /// taken for the start of a new one. One that is tracked already stays as it is.
    pub(crate) fn add(
        &mut self,
        protocol: u8,
        from: SocketAddr,
        to: SocketAddr,
        ended: bool,
    ) -> io::Result<()> {
        let request = [
            vec![encode(from.ip()).0, 0, 0, 0],
            direction(ORIGINAL, protocol, from, to),
            direction(REPLY, protocol, to, from),
            established(protocol),
            if ended { label(true) } else { Vec::new() },
        ];

        ignoring(
            io::ErrorKind::AlreadyExists,
            self.send(NEW, CREATE | EXCLUSIVE, &request),
        )
    }

    /// Makes an entry again, with its translations and its mark, as an ended one.
    fn replace(&mut self, flow: &Flow) -> io::Result<()> {
        let mut request = vec![
            flow.name(),
            flow.copy(MARK),
            established(flow.protocol),
            label(true),
        ];

        let has_ports = flow.from.port() != 0;
        if has_ports {
            // The kernel works out the replies' direction from the translations.
            request.push(direction(REPLY, flow.protocol, flow.to, flow.from));
            request.push(translation(SOURCE_NAT, flow.from, flow.translated_from));
            request.push(translation(DESTINATION_NAT, flow.to, flow.translated_to));
        } else {
            request.push(flow.copy(NESTED | REPLY));
        }

        self.send(DELETE, 0, &[flow.name()])?;

        match self.send(NEW, CREATE | EXCLUSIVE, &request) {
            // A packet came between, and has made an entry that does have room.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                self.send(NEW, 0, &[flow.name(), label(true)])
            }
            outcome => outcome,
        }
    }

    fn send(&mut self, kind: u16, flags: u16, parts: &[Vec<u8>]) -> io::Result<()> {
        self.0.request(kind, flags, &parts.concat(), |_, _| {})
    }
}

impl Flow {
    /// What names it to the kernel.
    fn name(&self) -> Vec<u8> {
        let header = vec![encode(self.from.ip()).0, 0, 0, 0];

        [header, self.copy(NESTED | ORIGINAL), self.copy(ZONE)].concat()
    }

    fn copy(&self, kind: u16) -> Vec<u8> {
        let found = Attributes::of_netfilter(&self.entry).get(kind & !NESTED);

        found
            .map(|value| attribute(kind, value.0))
            .unwrap_or_default()
    }
}

fn ignoring(harmless: io::ErrorKind, outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| {
        if error.kind() == harmless {
            Ok(())
        } else {
            Err(error)
        }
    })
}

/// Touches no other label.
fn label(ended: bool) -> Vec<u8> {
    let labels = if ended { LABEL } else { 0 };

    [
        attribute(LABELS, &labels.to_ne_bytes()),
        attribute(LABELS_MASK, &LABEL.to_ne_bytes()),
    ]
    .concat()
}

/// The state of a connection that has carried packets both ways, with the kernel's usual timeout.
fn established(protocol: u8) -> Vec<u8> {
    const ESTABLISHED: u8 = 3;

    let seconds: u32 = if protocol == TCP { 5 * 86_400 } else { 120 };
    let mut state = attribute(TIMEOUT, &seconds.to_be_bytes());
    state.extend(attribute(
        STATUS,
        &(ANSWERED | ASSURED | CONFIRMED).to_be_bytes(),
    ));

    if protocol == TCP {
        let flags = TCP_FLAGS.map(|side| attribute(side, &[LIBERAL, LIBERAL]));
        let tcp = [attribute(TCP_STATE, &[ESTABLISHED]), flags.concat()].concat();
        state.extend(attribute(
            NESTED | PROTOCOL_INFO,
            &attribute(NESTED | TCP_INFO, &tcp),
        ));
    }

    state
}

fn direction(kind: u16, protocol: u8, from: SocketAddr, to: SocketAddr) -> Vec<u8> {
    let first = if from.is_ipv4() { 1 } else { 3 };
    let addresses = [
        attribute(first, &encode(from.ip()).1),
        attribute(first + 1, &encode(to.ip()).1),
    ];

    let ports = [
        attribute(1, &[protocol]),
        attribute(2, &from.port().to_be_bytes()),
        attribute(3, &to.port().to_be_bytes()),
    ];

    let parts = [
        attribute(NESTED | ADDRESSES, &addresses.concat()),
        attribute(NESTED | PORTS, &ports.concat()),
    ];

    attribute(NESTED | kind, &parts.concat())
}

fn translation(kind: u16, end: SocketAddr, translated: SocketAddr) -> Vec<u8> {
    const PORT_RANGE: u16 = 3;

    if end == translated {
        return Vec::new();
    }

    let address = attribute(
        if end.is_ipv4() { 1 } else { 4 },
        &encode(translated.ip()).1,
    );

    let port = attribute(
        NESTED | PORT_RANGE,
        &attribute(1, &translated.port().to_be_bytes()),
    );

    attribute(NESTED | kind, &[address, port].concat())
}

fn parse(body: &[u8]) -> Option<Flow> {
    const TIME_WAIT: u8 = 7;
    const CLOSED: u8 = 8;

    let entry = Attributes::of_netfilter(body);
    let status = entry
        .number(STATUS)
        .filter(|status| status & EXPECTED == 0)?;
    let tcp = entry.get(PROTOCOL_INFO).and_then(|info| info.get(TCP_INFO));

    if matches!(
        tcp.and_then(|tcp| tcp.bytes(TCP_STATE)),
        Some([TIME_WAIT | CLOSED])
    ) {
        return None;
    }

    let (protocol, from, to) = tuple(entry.get(ORIGINAL)?)?;
    let (_, mut translated_to, mut translated_from) = tuple(entry.get(REPLY)?)?;
    if [1, 58].contains(&protocol) {
        translated_to.set_port(to.port());
        translated_from.set_port(from.port());
    }

    let tcp_flags = tcp.and_then(|tcp| tcp.bytes::<2>(TCP_FLAGS[0]));
    Some(Flow {
        protocol,
        from,
        to,
        translated_from,
        translated_to,
        is_answered: status & ANSWERED != 0,
        was_picked_up: tcp_flags.is_some_and(|[flags, _]| flags & LIBERAL != 0),
        is_ended: entry
            .bytes(LABELS)
            .is_some_and(|labels| u128::from_ne_bytes(labels) & LABEL != 0),
        has_ended_mark: entry
            .number(MARK)
            .is_some_and(|mark| mark & ENDED_MARK != 0),
        entry: body.to_vec(),
    })
}

fn tuple(tuple: Attributes<'_>) -> Option<(u8, SocketAddr, SocketAddr)> {
    let addresses = tuple.get(ADDRESSES)?;
    let ports = tuple.get(PORTS)?;
    let address = |v4: u16| decode_address(addresses.get(v4).or(addresses.get(v4 + 2))?.0);
    let port = |kind: u16| ports.bytes(kind).map(u16::from_be_bytes);

    let icmp = |kind: u16| {
        Some(u16::from_be_bytes([
            ports.bytes::<1>(kind)?[0],
            ports.bytes::<1>(kind + 1)?[0],
        ]))
    };

    let destination = port(3).or_else(|| icmp(5)).or_else(|| icmp(8)).unwrap_or(0);
    Some((
        ports.bytes::<1>(1)?[0],
        (address(1)?, port(2).unwrap_or(0)).into(),
        (address(2)?, destination).into(),
    ))
}
