//! Network interfaces and their addresses.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{Attributes, DUMP, Netlink, decode_address, native_u32};

const GET_LINK: u16 = 18;
const GET_ADDRESS: u16 = 22;

/// The kernel's number for an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct InterfaceIndex(pub(crate) u32);

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Link {
    pub(crate) index: InterfaceIndex,
    pub(crate) name: String,
    pub(crate) kind: Option<String>,
    pub(crate) is_up: bool,
    pub(crate) is_loopback: bool,
    /// The bridge or bond that it is a port of.
    pub(crate) master: Option<InterfaceIndex>,
    /// It is a bridge that shows its frames to the IP hooks by a setting of its own.
    pub(crate) calls_netfilter: bool,
    pub(crate) addresses: Vec<IpNet>,
    /// One of its addresses seems to be from DHCP: it has a limited life, and is not from router
    /// advertisements.
    pub(crate) has_lease: bool,
}

struct LinkAddress {
    interface: InterfaceIndex,
    network: IpNet,
    is_leased: bool,
}

impl Link {
    pub(crate) fn is_kind(&self, kind: &str) -> bool {
        self.kind.as_deref() == Some(kind)
    }

    pub(crate) fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }
}

/// Every interface with its addresses, in the order of their indices.
pub(crate) fn all() -> io::Result<Vec<Link>> {
    let mut netlink = Netlink::open(NETLINK_ROUTE)?;
    let mut links = Vec::new();
    netlink.request(GET_LINK, DUMP, &[0; 16], |_, body| {
        links.extend(parse_link(body))
    })?;
    links.sort_by_key(|link| link.index);

    netlink.request(GET_ADDRESS, DUMP, &[0; 8], |_, body| {
        if let Some(address) = parse_address(body)
            && let Ok(position) = links.binary_search_by_key(&address.interface, |link| link.index)
        {
            links[position].addresses.push(address.network);
            links[position].has_lease |= address.is_leased;
        }
    })?;

    Ok(links)
}

fn parse_link(body: &[u8]) -> Option<Link> {
    const UP: u32 = 0x1;
    const LOOPBACK: u32 = 0x8;
    const NAME: u16 = 3;
    const MASTER: u16 = 10;
    const INFO: u16 = 18;
    const KIND: u16 = 1;
    const DATA: u16 = 2;
    const CALLS_IPTABLES: [u16; 2] = [36, 37];

    let flags = native_u32(body, 8)?;
    let link = Attributes::after(16, body);
    let info = link.get(INFO);
    let kind = info.and_then(|info| info.text(KIND));
    let bridge = info
        .filter(|_| kind == Some("bridge"))
        .and_then(|info| info.get(DATA));

    Some(Link {
        index: InterfaceIndex(native_u32(body, 4)?),
        name: link.text(NAME)?.to_owned(),
        kind: kind.map(str::to_owned),
        is_up: flags & UP != 0,
        is_loopback: flags & LOOPBACK != 0,
        master: link
            .bytes(MASTER)
            .map(u32::from_ne_bytes)
            .map(InterfaceIndex),
        calls_netfilter: bridge.is_some_and(|bridge| {
            CALLS_IPTABLES
                .iter()
                .any(|&key| bridge.bytes(key) == Some([1]))
        }),
        ..Link::default()
    })
}

fn parse_address(body: &[u8]) -> Option<LinkAddress> {
    const PERMANENT: u8 = 0x80;
    const PEER: u16 = 1;
    const LOCAL: u16 = 2;

    let &[_, length, flags, _] = body.first_chunk()?;
    let attributes = Attributes::after(8, body);
    let address = decode_address(attributes.get(LOCAL).or(attributes.get(PEER))?.0)?;
    let is_leased = flags & PERMANENT == 0 && (address.is_ipv4() || length == 128);

    Some(LinkAddress {
        interface: InterfaceIndex(native_u32(body, 4)?),
        network: IpNet::new(address, length).ok()?,
        is_leased,
    })
}

/// Notices when an interface or an address comes, changes or goes.
pub(crate) struct LinkWatch(Netlink);

impl LinkWatch {
    pub(crate) fn start() -> io::Result<Self> {
        const LINKS: u32 = 1;
        const IPV4_ADDRESSES: u32 = 5;
        const IPV6_ADDRESSES: u32 = 9;

        let netlink = Netlink::open(NETLINK_ROUTE)?;
        for group in [LINKS, IPV4_ADDRESSES, IPV6_ADDRESSES] {
            netlink.socket.add_membership(group)?;
        }

        Ok(Self(netlink))
    }

    /// Waits for a change, and returns whether there was one.
    pub(crate) fn wait(&mut self, longest: Duration) -> bool {
        const DATAGRAMS_AT_ONCE: usize = 4096;

        let timeout = PollTimeout::try_from(longest).unwrap_or(PollTimeout::MAX);
        let socket = PollFd::new(self.0.socket.as_fd(), PollFlags::POLLIN);
        poll(&mut [socket], timeout).ok();

        let mut has_changed = false;
        for _ in 0..DATAGRAMS_AT_ONCE {
            // An error is an overrun, which also says that something changed.
            if let Ok(None) = self.0.poll() {
                break;
            }
            has_changed = true;
        }

        has_changed
    }
}
