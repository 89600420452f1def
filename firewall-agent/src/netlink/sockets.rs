//! The host's sockets, from `sock_diag`, which needs no privilege.

use std::io;
use std::net::SocketAddr;

use netlink_sys::protocols::NETLINK_SOCK_DIAG;

use super::{Attributes, DUMP, IPV4, IPV6, Netlink, TCP, UDP, decode_address, native_u32};

const BY_FAMILY: u16 = 20;

// TCP's states, each as a bit. A UDP socket is established if it is connected, and else closed.
const ESTABLISHED: u32 = 1 << 1;
const SYN_SENT: u32 = 1 << 2;
const FIN_WAIT_1: u32 = 1 << 4;
const FIN_WAIT_2: u32 = 1 << 5;
const CLOSED: u32 = 1 << 7;
const CLOSE_WAIT: u32 = 1 << 8;
const LISTENING: u32 = 1 << 10;

/// The states in which a connection carries packets. It does while it opens, and while half closed.
const IN_USE: u32 = ESTABLISHED | SYN_SENT | FIN_WAIT_1 | FIN_WAIT_2 | CLOSE_WAIT;

/// Identifies a socket, both here and in `/proc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SocketInode(pub(crate) u32);

/// Identifies a control group: it is the inode of the group's folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CgroupId(pub(crate) u64);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Socket {
    pub(crate) protocol: u8,
    pub(crate) local: SocketAddr,
    pub(crate) remote: SocketAddr,
    pub(crate) user: u32,
    pub(crate) inode: SocketInode,
    pub(crate) cgroup: Option<CgroupId>,
}

/// The TCP sockets that listen, and the UDP sockets that are not connected.
pub(crate) fn listening() -> io::Result<Vec<Socket>> {
    Ok([list(TCP, LISTENING, 0)?, list(UDP, CLOSED, 0)?].concat())
}

/// The sockets of both protocols that have a peer.
pub(crate) fn connected() -> io::Result<Vec<Socket>> {
    Ok([list(TCP, IN_USE, 0)?, list(UDP, ESTABLISHED, 0)?].concat())
}

/// The established TCP connections to a local port.
pub(crate) fn sessions(port: u16) -> io::Result<Vec<Socket>> {
    list(TCP, ESTABLISHED, port)
}

/// The sockets in one of these `states` with this local `port`, or with any if that is 0.
fn list(protocol: u8, states: u32, port: u16) -> io::Result<Vec<Socket>> {
    let mut netlink = Netlink::open(NETLINK_SOCK_DIAG)?;
    let mut sockets = Vec::new();
    for family in [IPV4, IPV6] {
        let request = [
            &[family, protocol, 0, 0][..],
            &states.to_ne_bytes(),
            &port.to_be_bytes(),
            &[0; 46],
        ];

        netlink.request(BY_FAMILY, DUMP, &request.concat(), |_, body| {
            sockets.extend(parse(protocol, body));
        })?;
    }

    Ok(sockets)
}

fn parse(protocol: u8, body: &[u8]) -> Option<Socket> {
    const CGROUP: u16 = 21;

    let length = if *body.first()? == IPV4 { 4 } else { 16 };
    let end = |port: usize, address: usize| {
        let port = u16::from_be_bytes(*body.get(port..)?.first_chunk()?);
        let address = decode_address(body.get(address..address + length)?)?;
        Some(SocketAddr::new(address.to_canonical(), port))
    };

    Some(Socket {
        protocol,
        local: end(4, 8)?,
        remote: end(6, 24)?,
        user: native_u32(body, 64)?,
        inode: SocketInode(native_u32(body, 68)?),
        cgroup: Attributes::after(72, body)
            .bytes(CGROUP)
            .map(u64::from_ne_bytes)
            .map(CgroupId),
    })
}
