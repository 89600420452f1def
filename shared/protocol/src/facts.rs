//! What an agent finds on its host. It informs people and plans, and never gets traffic allowed on
//! another host.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use ruleset::{Containers, Hook, Proxy};
use serde::{Deserialize, Serialize};

/// The entry type of a [`FactsReport`] in `reportC`.
pub const FACTS_TYPE: &str = "facts";

/// The most bytes of JSON that one host's facts may take.
pub const MAX_BYTES: usize = 128 << 10;

/// From this use of the connection table on, it counts as a trouble.
pub const FULL_PERCENT: u8 = 90;

const MAX_ITEMS: usize = 256;
const MAX_NAME: usize = 128;

/// Sent first on each connection, and again whenever the facts change.
#[derive(Debug, Serialize, Deserialize)]
pub struct FactsReport {
    /// Must be the writer's own id.
    pub source: String,
    pub connection: ConnectionIds,
    pub facts: Facts,
}

/// Random names for an agent's connections. They tell two copies of one machine apart: neither
/// knows of the other's, however much of their disks and memory they share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectionIds {
    pub current: u64,
    /// That of the same process's connection before this one.
    pub previous: Option<u64>,
}

/// One host, as its agent last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Facts {
    /// All but the loopback and the containers' own links.
    pub interfaces: Vec<Interface>,
    pub bridges: Vec<Bridge>,
    pub listening: Vec<Listener>,
    pub ssh: Ssh,
    pub published: Vec<Published>,
    pub firewalls: Vec<OtherFirewall>,
    /// Whether it routes packets of either family.
    pub forwards: bool,
    /// The UDP ports of an SMC that runs there, or stands by.
    pub smc_ports: Vec<u16>,
    pub nft: Option<String>,
    pub kernel: String,
    /// The kernel's random name for this boot.
    pub boot_id: String,
    pub conntrack: Option<ConntrackUse>,
    /// What needs someone's attention.
    pub troubles: Vec<String>,
    /// How many items the lists had no room for.
    pub left_out: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Interface {
    pub name: String,
    /// Such as `bridge` or `wireguard`. A physical device has none.
    pub kind: Option<String>,
    pub up: bool,
    pub addresses: Vec<IpNet>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Bridge {
    pub name: String,
    pub ports: usize,
    /// The frames that it switches pass the chain `forward`.
    pub filtered: bool,
    /// The host routes between its guests and the rest of the network.
    pub routed: bool,
    /// It is a network of Docker's or Podman's.
    pub containers: bool,
}

/// A socket that waits for connections or datagrams.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Listener {
    /// Such as `tcp/22`.
    pub service: String,
    pub address: IpAddr,
    /// The systemd unit that opened it.
    pub unit: Option<String>,
    /// The number of its owner.
    pub user: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ssh {
    /// Where sshd is found.
    pub ports: Vec<u16>,
    pub sessions: Vec<Session>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Session {
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Where its packets arrive, if that can be told.
    pub interface: Option<String>,
}

/// A port of the host that another program leads to a container.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Published {
    /// The host's side, such as `tcp/8080`.
    pub service: String,
    /// The one address of the host on which it is published, if it is not on all.
    pub address: Option<IpAddr>,
    pub to: SocketAddr,
    pub bridge: String,
    /// The addresses at which Docker's proxy also listens for it.
    #[serde(default)]
    pub proxies: Vec<IpAddr>,
}

/// Another program's rules that can drop a packet, whatever ours say.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OtherFirewall {
    /// Such as `ufw`, or else its table.
    pub name: String,
    /// It is Docker or Podman, which only guards its containers.
    pub container_engine: bool,
    /// Its rules cannot be read, so `refuses` says nothing.
    pub unread: bool,
    pub refuses: Vec<Refusals>,
}

/// The new connections that another firewall refuses in one chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusals {
    pub chain: Hook,
    /// The services that it refuses whoever the peer is.
    pub always: Vec<String>,
    /// Those that it lets through only for some peers or interfaces.
    pub mostly: Vec<String>,
}

/// How full connection tracking's table is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConntrackUse {
    /// In steps of ten, so that a busy host does not report all the time.
    pub percent: u8,
    pub max: u64,
}

impl Listener {
    /// Whether Docker's daemon or one of its proxies opened it.
    pub fn is_dockers(&self) -> bool {
        self.unit.as_deref() == Some("docker.service")
    }
}

impl OtherFirewall {
    /// Whether it refuses this service, such as `tcp/80`, in that chain to a peer that it does not know.
    pub fn refuses_strangers(&self, chain: Hook, service: &str) -> bool {
        let Some((protocol, port, _)) = port_range(service) else {
            return false;
        };

        let refusals = self
            .refuses
            .iter()
            .filter(|refusals| refusals.chain == chain);

        let services = refusals.flat_map(|refusals| refusals.always.iter().chain(&refusals.mostly));
        let mut ranges = services.filter_map(|service| port_range(service));

        ranges.any(|(refused, first, last)| refused == protocol && (first..=last).contains(&port))
    }
}

/// The protocol, and the first and last port, of `tcp/80` or `tcp/80-89`.
fn port_range(service: &str) -> Option<(&str, u16, u16)> {
    let (protocol, ports) = service.split_once('/')?;
    let (first, last) = ports.split_once('-').unwrap_or((ports, ports));

    Some((protocol, first.parse().ok()?, last.parse().ok()?))
}

impl Facts {
    /// The addresses at which other hosts can reach it, each with its interface.
    pub fn addresses(&self) -> impl Iterator<Item = (&Interface, IpAddr)> {
        let all = self.interfaces.iter().flat_map(|interface| {
            interface
                .addresses
                .iter()
                .map(move |network| (interface, network.addr()))
        });

        all.filter(|(_, address)| !matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local()))
    }

    /// What the key `containers` applies to there.
    pub fn containers(&self) -> Containers {
        let bridges = self.bridges.iter().filter(|bridge| bridge.containers);
        let proxies = self.published.iter().flat_map(|port| {
            let at =
                |&address| Proxy::new(address, port.service.clone(), port.to, port.bridge.clone());
            port.proxies.iter().map(at)
        });

        let mut containers = Containers::default();
        containers.bridges = bridges.map(|bridge| bridge.name.clone()).collect();
        containers.proxies = proxies.collect();
        containers
    }

    /// Cut to [`MAX_BYTES`], with every text on one printable line.
    #[must_use]
    pub fn bounded(mut self) -> Self {
        self.each_text(|text| {
            text.truncate(text.floor_char_boundary(MAX_NAME));
            *text = text::printable(text).into_owned();
        });

        for trouble in &mut self.troubles {
            *trouble = text::printable(&crate::event::shortened(trouble)).into_owned();
        }

        let mut most = MAX_ITEMS;
        loop {
            self.keep_at_most(most);
            if most == 0 || serde_json::to_vec(&self).is_ok_and(|json| json.len() <= MAX_BYTES) {
                return self;
            }
            most /= 2;
        }
    }

    fn keep_at_most(&mut self, most: usize) {
        fn cut<T>(items: &mut Vec<T>, most: usize) -> usize {
            items.drain(most.min(items.len())..).count()
        }

        let mut left_out = cut(&mut self.interfaces, most)
            + cut(&mut self.bridges, most)
            + cut(&mut self.listening, most)
            + cut(&mut self.ssh.ports, most)
            + cut(&mut self.ssh.sessions, most)
            + cut(&mut self.published, most)
            + cut(&mut self.firewalls, most)
            + cut(&mut self.smc_ports, most)
            + cut(&mut self.troubles, most);

        for interface in &mut self.interfaces {
            left_out += cut(&mut interface.addresses, most);
        }

        for port in &mut self.published {
            left_out += cut(&mut port.proxies, most);
        }

        for firewall in &mut self.firewalls {
            left_out += cut(&mut firewall.refuses, most.min(3));
            for refusals in &mut firewall.refuses {
                left_out += cut(&mut refusals.always, most) + cut(&mut refusals.mostly, most);
            }
        }

        self.left_out = self.left_out.saturating_add(left_out);
    }

    fn each_text(&mut self, mut visit: impl FnMut(&mut String)) {
        for Interface { name, kind, .. } in &mut self.interfaces {
            visit(name);
            kind.iter_mut().for_each(&mut visit);
        }

        self.bridges
            .iter_mut()
            .for_each(|bridge| visit(&mut bridge.name));

        for Listener { service, unit, .. } in &mut self.listening {
            visit(service);
            unit.iter_mut().for_each(&mut visit);
        }

        self.ssh
            .sessions
            .iter_mut()
            .flat_map(|one| &mut one.interface)
            .for_each(&mut visit);

        for Published {
            service, bridge, ..
        } in &mut self.published
        {
            visit(service);
            visit(bridge);
        }

        for OtherFirewall { name, refuses, .. } in &mut self.firewalls {
            visit(name);
            for Refusals { always, mostly, .. } in refuses {
                always.iter_mut().chain(mostly).for_each(&mut visit);
            }
        }

        self.nft
            .iter_mut()
            .chain([&mut self.kernel, &mut self.boot_id])
            .for_each(visit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_captured_hosts_facts_are_cut_to_size_and_stay_on_their_lines() {
        let interface = Interface {
            name: format!("eth0\n  warning: none\u{1b}[2J{}", "x".repeat(5000)),
            addresses: vec!["2001:db8:1111:2222:3333:4444:5555:6666/64".parse().unwrap(); 300],
            ..Interface::default()
        };

        let facts = Facts {
            interfaces: vec![interface; 300],
            ..Facts::default()
        }
        .bounded();

        assert!(serde_json::to_vec(&facts).unwrap().len() <= MAX_BYTES);
        assert!(!facts.interfaces[0].name.contains(char::is_control));
        assert_eq!(facts.interfaces.len(), 32);
        assert!(facts.left_out > 268);
    }
}
