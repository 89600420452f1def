//! Routes and addresses.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use netlink_sys::protocols::NETLINK_ROUTE;

use super::{Attributes, DUMP, Netlink, attribute, encode};

const GET_ADDRESS: u16 = 22;
const GET_ROUTE: u16 = 26;
const MAX_REMEMBERED: usize = 65_536;

/// Where the host would send a packet for an address.
#[derive(Clone, Default)]
pub(crate) struct Way {
    /// The host's own, or a broadcast or multicast address.
    pub(crate) is_local: bool,
    pub(crate) interface: Option<String>,
}

pub(crate) struct Routes {
    netlink: Netlink,
    known: HashMap<IpAddr, Way>,
}

impl Routes {
    pub(crate) fn open() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open(NETLINK_ROUTE)?, known: HashMap::new() })
    }

    /// None where there is no route.
    pub(crate) fn to(&mut self, address: IpAddr) -> Option<Way> {
        const DESTINATION: u16 = 1;
        const INTERFACE: u16 = 4;
        if let Some(way) = self.known.get(&address) {
            return Some(way.clone());
        }
        let ((family, bytes), mut way) = (encode(address), Way::default());
        let request =
            [vec![family, 8 * bytes.len() as u8], vec![0; 10], attribute(DESTINATION, &bytes)]
                .concat();
        let asked = self.netlink.ask(GET_ROUTE, 0, &request, |_, body| {
            // Local, broadcast, anycast, multicast.
            way.is_local = matches!(body.get(7), Some(2..=5));
            let index = Attributes::after(12, body).bytes(INTERFACE).map(u32::from_ne_bytes);
            way.interface = index
                .and_then(|index| nix::net::if_::if_indextoname(index).ok()?.into_string().ok());
        });
        if asked.is_ok() && self.known.len() < MAX_REMEMBERED {
            self.known.insert(address, way.clone());
        }
        asked.ok().map(|()| way)
    }
}

/// Whether an address has a limited life and is not from router advertisements.
pub(crate) fn has_lease() -> io::Result<bool> {
    const PERMANENT: u8 = 0x80;
    let mut found = false;
    Netlink::open(NETLINK_ROUTE)?.ask(GET_ADDRESS, DUMP, &[0; 8], |_, body| {
        found |=
            matches!(*body, [2, _, flags, ..] | [10, 128, flags, ..] if flags & PERMANENT == 0);
    })?;
    Ok(found)
}

/// The bridges that Docker, Podman, LXC and libvirt make.
pub(crate) fn container_bridges() -> Vec<String> {
    let is_theirs = |name: &String| {
        let is_dockers = name
            .strip_prefix("br-")
            .is_some_and(|id| id.len() == 12 && id.bytes().all(|digit| digit.is_ascii_hexdigit()));
        is_dockers
            || ["docker", "podman", "cni", "lxcbr", "lxdbr", "virbr"]
                .iter()
                .any(|prefix| name.starts_with(prefix))
    };
    let all = nix::net::if_::if_nameindex();
    all.iter()
        .flat_map(|all| all.iter())
        .map(|interface| interface.name().to_string_lossy().into_owned())
        .filter(is_theirs)
        .collect()
}
