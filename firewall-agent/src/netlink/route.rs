//! Asks the routing table where the host would send a packet.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use netlink_sys::protocols::NETLINK_ROUTE;

use super::links::InterfaceIndex;
use super::{Attributes, Netlink, attribute, decode_address, encode};

const GET_ROUTE: u16 = 26;
const MAX_REMEMBERED: usize = 65_536;

/// The route to one address.
#[derive(Clone, Copy, Default)]
pub(crate) struct RouteInfo {
    /// The address is the host's own.
    pub(crate) is_local: bool,

    pub(crate) is_multicast_or_broadcast: bool,
    pub(crate) interface: Option<InterfaceIndex>,
    /// The address that the host would send from.
    pub(crate) source: Option<IpAddr>,
}

/// Looks up routes, and caches the answers for as long as it lives.
pub(crate) struct Routes {
    netlink: Netlink,
    known: HashMap<(IpAddr, Option<IpAddr>), RouteInfo>,
}

impl Routes {
    pub(crate) fn open() -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open(NETLINK_ROUTE)?,
            known: HashMap::new(),
        })
    }

    /// The route to `address`, for a packet `from` one of the host's own. It is empty where there
    /// is none.
    pub(crate) fn to(&mut self, address: IpAddr, from: Option<IpAddr>) -> RouteInfo {
        if let Some(route) = self.known.get(&(address, from)) {
            return *route;
        }

        let route = self.look_up(address, from).unwrap_or_default();
        if self.known.len() < MAX_REMEMBERED {
            self.known.insert((address, from), route);
        }

        route
    }

    fn look_up(&mut self, address: IpAddr, from: Option<IpAddr>) -> io::Result<RouteInfo> {
        const DESTINATION: u16 = 1;
        const SOURCE: u16 = 2;
        const INTERFACE: u16 = 4;
        const PREFERRED_SOURCE: u16 = 7;
        const LOCAL: u8 = 2;
        const BROADCAST: u8 = 3;
        const ANYCAST: u8 = 4;
        const MULTICAST: u8 = 5;

        let (family, bytes) = encode(address);
        let bits = 8 * bytes.len() as u8;
        let request = [
            vec![family, bits, from.map_or(0, |_| bits)],
            vec![0; 9],
            attribute(DESTINATION, &bytes),
            from.map(|from| attribute(SOURCE, &encode(from).1))
                .unwrap_or_default(),
        ];

        let mut route = RouteInfo::default();
        self.netlink
            .request(GET_ROUTE, 0, &request.concat(), |_, body| {
                let attributes = Attributes::after(12, body);
                route = RouteInfo {
                    is_local: matches!(body.get(7), Some(&(LOCAL | ANYCAST))),
                    is_multicast_or_broadcast: matches!(
                        body.get(7),
                        Some(&(BROADCAST | MULTICAST))
                    ),
                    interface: attributes
                        .bytes(INTERFACE)
                        .map(u32::from_ne_bytes)
                        .map(InterfaceIndex),
                    source: attributes
                        .get(PREFERRED_SOURCE)
                        .and_then(|source| decode_address(source.0)),
                };
            })?;

        Ok(route)
    }
}
