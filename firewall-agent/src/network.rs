//! The host's interfaces, and which of them are bridges for guests: containers and virtual
//! machines.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use protocol::facts::{Bridge, Interface};
use ruleset::Containers;

use crate::netlink::links::{self, InterfaceIndex, Link};
use crate::netlink::route::Routes;
use crate::procfs;

/// An address that only a default route leads to: it is reserved, and was a 6to4 relay's.
const DEFAULT_ROUTE_PROBE: Ipv4Addr = Ipv4Addr::new(192, 88, 99, 1);

/// The prefixes of the names that LXC, libvirt and CNI plugins give their bridges.
const GUEST_BRIDGE_PREFIXES: [&str; 4] = ["cni", "lxcbr", "lxdbr", "virbr"];

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Network {
    links: Vec<Link>,
    /// The interfaces that Docker's and Podman's rules name.
    pub(crate) engine_interfaces: BTreeSet<String>,
}

impl Network {
    pub(crate) fn read() -> io::Result<Self> {
        Ok(Self {
            links: links::all()?,
            engine_interfaces: BTreeSet::new(),
        })
    }

    pub(crate) fn link(&self, index: Option<InterfaceIndex>) -> Option<&Link> {
        self.links.iter().find(|link| Some(link.index) == index)
    }

    /// The interfaces that have this address. A link-local one may be on several.
    pub(crate) fn links_with(&self, address: IpAddr) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(move |link| link.has(address))
    }

    pub(crate) fn has_address(&self, address: IpAddr) -> bool {
        self.links_with(address).next().is_some()
    }

    pub(crate) fn has_lease(&self) -> bool {
        self.links.iter().any(|link| link.has_lease)
    }

    /// The addresses at which other machines reach the host, with their interfaces.
    pub(crate) fn external_addresses(&self) -> impl Iterator<Item = (&Link, IpAddr)> {
        self.links
            .iter()
            .filter(|link| link.is_up && !link.is_loopback && !self.is_for_guests(link))
            .flat_map(|link| {
                link.addresses
                    .iter()
                    .map(move |address| (link, address.addr()))
            })
            .filter(|(_, address)| !is_link_local(*address))
    }

    /// The bridge on whose network this address is.
    pub(crate) fn bridge_to(&self, address: IpAddr) -> Option<&Link> {
        self.all_bridges()
            .find(|bridge| bridge.addresses.iter().any(|own| own.contains(&address)))
    }

    /// The bridges that switch frames between ports and show them to the chain `forward`.
    pub(crate) fn filtered_bridges(&self) -> Vec<Link> {
        let filters_all = procfs::filters_bridges();

        self.all_bridges()
            .filter(|bridge| filters_all || bridge.calls_netfilter)
            .filter(|bridge| self.count_ports(bridge) > 1)
            .cloned()
            .collect()
    }

    /// Whether the bridge may switch frames between these two addresses. A container network has no
    /// router on it but the host, so both must be on that network.
    pub(crate) fn may_switch(&self, bridge: &Link, ends: [IpAddr; 2]) -> bool {
        let is_on_it = |end: &IpAddr| bridge.addresses.iter().any(|own| own.contains(end));

        !self.is_for_containers(bridge) || bridge.addresses.is_empty() || ends.iter().all(is_on_it)
    }

    /// The names of the bridges of containers and virtual machines.
    pub(crate) fn guest_bridges(&self) -> Vec<String> {
        self.all_bridges()
            .filter(|bridge| self.is_for_guests(bridge))
            .map(|bridge| bridge.name.clone())
            .collect()
    }

    pub(crate) fn bridges(&self, forwards: bool, routes: &mut Routes) -> Vec<Bridge> {
        let filters_all = procfs::filters_bridges();
        let uplink = routes.to(DEFAULT_ROUTE_PROBE.into(), None).interface;

        // The guests on the host's own uplink share its router.
        let is_routed = |bridge: &Link| {
            forwards
                && uplink != Some(bridge.index)
                && bridge.addresses.iter().any(|own| own.addr().is_ipv4())
        };

        let describe = |bridge: &Link| Bridge {
            name: bridge.name.clone(),
            ports: self.count_ports(bridge),
            routed: is_routed(bridge),
            filtered: filters_all || bridge.calls_netfilter,
            containers: self.is_for_containers(bridge),
        };

        self.all_bridges().map(describe).collect()
    }

    pub(crate) fn interfaces(&self) -> Vec<Interface> {
        // Each container brings one of these, and takes it away again.
        let is_guest_veth = |link: &Link| {
            link.is_kind("veth") && link.addresses.iter().all(|own| is_link_local(own.addr()))
        };

        let describe = |link: &Link| Interface {
            name: link.name.clone(),
            kind: link.kind.clone(),
            up: link.is_up,
            addresses: link
                .addresses
                .iter()
                .filter(|own| !own.addr().is_loopback())
                .copied()
                .collect(),
        };

        self.links
            .iter()
            .filter(|link| !is_guest_veth(link))
            .map(describe)
            .filter(|interface| interface.name != "lo" || !interface.addresses.is_empty())
            .collect()
    }

    fn count_ports(&self, bridge: &Link) -> usize {
        self.links
            .iter()
            .filter(|port| port.master == Some(bridge.index))
            .count()
    }

    fn all_bridges(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| link.is_kind("bridge"))
    }

    fn is_for_containers(&self, link: &Link) -> bool {
        link.is_kind("bridge")
            && (Containers::is_usual_bridge(&link.name)
                || self.engine_interfaces.contains(&link.name))
    }

    fn is_for_guests(&self, link: &Link) -> bool {
        self.is_for_containers(link)
            || GUEST_BRIDGE_PREFIXES
                .iter()
                .any(|start| link.name.starts_with(start))
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
