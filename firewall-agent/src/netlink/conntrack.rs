//! Lists the connections that the kernel tracks, adds some, and labels those that are to end.

use std::io;
use std::net::SocketAddr;

use ruleset::{ENDED_LABEL, ENDED_MARK};

use super::{
    Attributes, CREATE, DUMP, EXCLUSIVE, ICMP, ICMPV6, NESTED, Netlink, TCP, attribute,
    decode_address, encode,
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

// Those of a tuple, and of TCP's own state.
const ADDRESSES: u16 = 1;
const PORTS: u16 = 2;
const TCP_INFO: u16 = 1;
const TCP_STATE: u16 = 1;
const TCP_FLAGS: [u16; 2] = [4, 5];

// Those within `ADDRESSES`. Each source is followed by its destination.
const IPV4_SOURCE: u16 = 1;
const IPV6_SOURCE: u16 = 3;

// Those within `PORTS`. Each ICMP type is followed by its code.
const PROTOCOL: u16 = 1;
const SOURCE_PORT: u16 = 2;
const DESTINATION_PORT: u16 = 3;
const ICMP_TYPE: u16 = 5;
const ICMPV6_TYPE: u16 = 8;

// The bits of the status.
const EXPECTED: u32 = 0x1;
const ANSWERED: u32 = 0x2;
const ASSURED: u32 = 0x4;
const CONFIRMED: u32 = 0x8;

/// The TCP flag of a connection whose start was not seen, so that its windows are not checked.
const LIBERAL: u8 = 0x8;

const LABEL: u128 = 1 << ENDED_LABEL;

pub(crate) struct Conntrack(Netlink);

/// One tracked connection. Its direction is that of the first packet that the kernel saw of it.
pub(crate) struct Flow {
    pub(crate) protocol: u8,
    pub(crate) from: SocketAddr,
    /// For ICMP, the port is `type << 8 | code`.
    pub(crate) to: SocketAddr,
    /// Its ends as it leaves the host.
    pub(crate) translated_from: SocketAddr,
    pub(crate) translated_to: SocketAddr,
    pub(crate) is_answered: bool,
    /// Its first packet was from the middle of a TCP connection, and may have been from either
    /// side.
    pub(crate) was_picked_up: bool,
    /// It has the label for which our table drops its packets.
    pub(crate) is_ended: bool,
    /// It has the mark by which earlier releases end a connection, and which others may use too.
    pub(crate) has_ended_mark: bool,
    /// As the kernel listed it.
    entry: Vec<u8>,
}

/// Whether our table lets a connection's packets pass, or drops them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FlowState {
    Live,
    Ended,
}

/// One direction of a connection.
struct Tuple {
    protocol: u8,
    from: SocketAddr,
    to: SocketAddr,
}

impl Conntrack {
    pub(crate) fn open() -> io::Result<Self> {
        Netlink::netfilter().map(Self)
    }

    /// Visits each flow, but not those that are closed, nor those that a conntrack helper expected,
    /// on which no rule decides.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Flow)) -> io::Result<()> {
        self.0.request(GET, DUMP, &[0; 4], |_, body| {
            if let Some(flow) = parse(body) {
                visit(flow);
            }
        })
    }

    /// Gives a connection the label for which our table drops its packets, or takes that away.
    pub(crate) fn set_state(&mut self, flow: &Flow, state: FlowState) -> io::Result<()> {
        let outcome = match self.send(NEW, 0, &[flow.key(), label(state)]) {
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
        state: FlowState,
    ) -> io::Result<()> {
        let labels = match state {
            FlowState::Live => Vec::new(),
            FlowState::Ended => label(state),
        };
        let request = [
            vec![encode(from.ip()).0, 0, 0, 0],
            encode_tuple(ORIGINAL, protocol, from, to),
            encode_tuple(REPLY, protocol, to, from),
            established(protocol),
            labels,
        ];

        ignoring(
            io::ErrorKind::AlreadyExists,
            self.send(NEW, CREATE | EXCLUSIVE, &request),
        )
    }

    /// Makes an entry again, with its translations and its mark, as an ended one.
    fn replace(&mut self, flow: &Flow) -> io::Result<()> {
        let mut request = vec![
            flow.key(),
            flow.copy(MARK),
            established(flow.protocol),
            label(FlowState::Ended),
        ];

        let has_ports = flow.from.port() != 0;
        if has_ports {
            // The kernel works out the replies' direction from the translations.
            request.push(encode_tuple(REPLY, flow.protocol, flow.to, flow.from));
            request.push(translation(SOURCE_NAT, flow.from, flow.translated_from));
            request.push(translation(DESTINATION_NAT, flow.to, flow.translated_to));
        } else {
            request.push(flow.copy(NESTED | REPLY));
        }

        self.send(DELETE, 0, &[flow.key()])?;

        match self.send(NEW, CREATE | EXCLUSIVE, &request) {
            // A packet came between, and has made an entry that does have room.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                self.send(NEW, 0, &[flow.key(), label(FlowState::Ended)])
            }
            outcome => outcome,
        }
    }

    fn send(&mut self, kind: u16, flags: u16, parts: &[Vec<u8>]) -> io::Result<()> {
        self.0.request(kind, flags, &parts.concat(), |_, _| {})
    }
}

impl Flow {
    /// The start of a request that is about this flow.
    fn key(&self) -> Vec<u8> {
        let header = vec![encode(self.from.ip()).0, 0, 0, 0];

        [header, self.copy(NESTED | ORIGINAL), self.copy(ZONE)].concat()
    }

    /// One of the entry's attributes, encoded again. Empty if it has none such.
    fn copy(&self, kind: u16) -> Vec<u8> {
        let found = Attributes::of_netfilter(&self.entry).get(kind & !NESTED);

        found
            .map(|value| attribute(kind, value.0))
            .unwrap_or_default()
    }
}

fn ignoring(harmless: io::ErrorKind, outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(error) if error.kind() == harmless => Ok(()),
        outcome => outcome,
    }
}

/// The attributes that set or clear our label, and touch no other.
fn label(state: FlowState) -> Vec<u8> {
    let labels = if state == FlowState::Ended { LABEL } else { 0 };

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

fn encode_tuple(kind: u16, protocol: u8, from: SocketAddr, to: SocketAddr) -> Vec<u8> {
    let source = if from.is_ipv4() {
        IPV4_SOURCE
    } else {
        IPV6_SOURCE
    };
    let addresses = [
        attribute(source, &encode(from.ip()).1),
        attribute(source + 1, &encode(to.ip()).1),
    ];
    let ports = [
        attribute(PROTOCOL, &[protocol]),
        attribute(SOURCE_PORT, &from.port().to_be_bytes()),
        attribute(DESTINATION_PORT, &to.port().to_be_bytes()),
    ];

    let parts = [
        attribute(NESTED | ADDRESSES, &addresses.concat()),
        attribute(NESTED | PORTS, &ports.concat()),
    ];

    attribute(NESTED | kind, &parts.concat())
}

/// The attribute for a NAT of one end. Empty if that end is not translated.
fn translation(kind: u16, end: SocketAddr, translated: SocketAddr) -> Vec<u8> {
    const MIN_IPV4: u16 = 1;
    const PORT_RANGE: u16 = 3;
    const MIN_IPV6: u16 = 4;
    const MIN_PORT: u16 = 1;

    if end == translated {
        return Vec::new();
    }

    let address_kind = if end.is_ipv4() { MIN_IPV4 } else { MIN_IPV6 };
    let address = attribute(address_kind, &encode(translated.ip()).1);
    let port = attribute(MIN_PORT, &translated.port().to_be_bytes());
    let port_range = attribute(NESTED | PORT_RANGE, &port);

    attribute(NESTED | kind, &[address, port_range].concat())
}

fn parse(body: &[u8]) -> Option<Flow> {
    const TIME_WAIT: u8 = 7;
    const CLOSED: u8 = 8;

    let entry = Attributes::of_netfilter(body);
    let status = entry.number(STATUS)?;
    let tcp = entry.get(PROTOCOL_INFO).and_then(|info| info.get(TCP_INFO));
    let tcp_state = tcp.and_then(|tcp| tcp.bytes(TCP_STATE));
    if status & EXPECTED != 0 || matches!(tcp_state, Some([TIME_WAIT | CLOSED])) {
        return None;
    }

    let Tuple { protocol, from, to } = parse_tuple(entry.get(ORIGINAL)?)?;
    let reply = parse_tuple(entry.get(REPLY)?)?;
    let mut translated_from = reply.to;
    let mut translated_to = reply.from;
    if matches!(protocol, ICMP | ICMPV6) {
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

fn parse_tuple(tuple: Attributes<'_>) -> Option<Tuple> {
    let addresses = tuple.get(ADDRESSES)?;
    let ports = tuple.get(PORTS)?;
    let address = |v4, v6| decode_address(addresses.get(v4).or(addresses.get(v6))?.0);
    let port = |kind: u16| ports.bytes(kind).map(u16::from_be_bytes);

    let icmp = |kind: u16| {
        Some(u16::from_be_bytes([
            ports.bytes::<1>(kind)?[0],
            ports.bytes::<1>(kind + 1)?[0],
        ]))
    };

    let destination = port(DESTINATION_PORT)
        .or_else(|| icmp(ICMP_TYPE))
        .or_else(|| icmp(ICMPV6_TYPE))
        .unwrap_or(0);

    let from = address(IPV4_SOURCE, IPV6_SOURCE)?;
    let to = address(IPV4_SOURCE + 1, IPV6_SOURCE + 1)?;

    Some(Tuple {
        protocol: ports.bytes::<1>(PROTOCOL)?[0],
        from: (from, port(SOURCE_PORT).unwrap_or(0)).into(),
        to: (to, destination).into(),
    })
}
