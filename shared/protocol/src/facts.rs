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

/// How full the connection table must be, in percent, to be listed in [`Facts::troubles`].
pub const FULL_PERCENT: u8 = 90;

/// The most items in each list.
const MAX_ITEMS: usize = 256;
/// The most bytes in each name.
const MAX_NAME: usize = 128;

/// A host's facts, which its agent sends first on each connection and whenever they change.
#[derive(Debug, Serialize, Deserialize)]
pub struct FactsReport {
    /// The firewall's id. It must be the writer's own.
    pub source: String,
    /// The connection that carries the report.
    pub connection: ConnectionIds,
    /// The facts.
    pub facts: Facts,
}

/// Random ids for an agent's connections, which tell two copies of one machine apart.
///
/// Neither copy knows the other's ids, however much of their disks and memory they share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectionIds {
    /// The id of this connection.
    pub current: u64,
    /// The id of the same process's connection before this one.
    pub previous: Option<u64>,
}

/// One host, as its agent last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Facts {
    /// Its interfaces, without the loopback and the containers' own links.
    pub interfaces: Vec<Interface>,
    /// Its bridges.
    pub bridges: Vec<Bridge>,
    /// Its listening sockets.
    pub listening: Vec<Listener>,
    /// Its SSH server.
    pub ssh: Ssh,
    /// Its containers' published ports.
    pub published: Vec<Published>,
    /// The other firewalls that filter there.
    pub firewalls: Vec<OtherFirewall>,
    /// Whether it routes packets of either family.
    pub forwards: bool,
    /// The UDP ports of an SMC that runs there, or stands by.
    pub smc_ports: Vec<u16>,
    /// The version of nft, if it can be run.
    pub nft: Option<String>,
    /// The kernel's release.
    pub kernel: String,
    /// The kernel's random id for this boot.
    pub boot_id: String,
    /// How full the connection table is, if that can be read.
    pub conntrack: Option<ConntrackUse>,
    /// Problems that need someone's attention.
    pub troubles: Vec<String>,
    /// How many items were cut from the lists to fit [`MAX_BYTES`].
    pub left_out: usize,
}

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Interface {
    /// Its name, such as `eth0`.
    pub name: String,
    /// Its kind, such as `bridge` or `wireguard`. A physical device has none.
    pub kind: Option<String>,
    /// Whether it is up.
    pub up: bool,
    /// Its addresses, each with its prefix length.
    pub addresses: Vec<IpNet>,
}

/// A network bridge.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Bridge {
    /// Its name.
    pub name: String,
    /// How many interfaces are attached to it.
    pub ports: usize,
    /// Whether the frames that it switches pass the chain `forward`.
    pub filtered: bool,
    /// Whether the host routes between its guests and the rest of the network.
    pub routed: bool,
    /// Whether it is a network of Docker's or Podman's.
    pub containers: bool,
}

/// A socket that waits for connections or datagrams.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Listener {
    /// Its protocol and port, such as `tcp/22`.
    pub service: String,
    /// The address that it is bound to.
    pub address: IpAddr,
    /// The systemd unit that opened it.
    pub unit: Option<String>,
    /// The user id of its owner.
    pub user: u32,
}

/// A host's SSH server.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ssh {
    /// The ports on which sshd is found.
    pub ports: Vec<u16>,
    /// Its open connections.
    pub sessions: Vec<Session>,
}

/// An open SSH connection to the host.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Session {
    /// The client's end.
    pub from: SocketAddr,
    /// The host's end.
    pub to: SocketAddr,
    /// The interface on which its packets arrive, if that can be told.
    pub interface: Option<String>,
}

/// A port of the host that another program forwards to a container.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Published {
    /// The host's side, such as `tcp/8080`.
    pub service: String,
    /// The one address of the host on which it is published, if it is not on all.
    pub address: Option<IpAddr>,
    /// The container's address and port.
    pub to: SocketAddr,
    /// The bridge that the container is on.
    pub bridge: String,
    /// The addresses at which Docker's proxy also listens for it.
    #[serde(default)]
    pub proxies: Vec<IpAddr>,
}

/// Another program's rules that can drop a packet, whatever ours say.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OtherFirewall {
    /// The program's name, such as `ufw`, or else that of its table.
    pub name: String,
    /// Whether it is Docker or Podman, which only guards its containers.
    pub container_engine: bool,
    /// Whether its rules cannot be read, in which case `refuses` says nothing.
    pub unread: bool,
    /// What it refuses, chain by chain.
    pub refuses: Vec<Refusals>,
}

/// The new connections that another firewall refuses in one chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusals {
    /// The chain.
    pub chain: Hook,
    /// The services that it refuses whoever the peer is.
    pub always: Vec<String>,
    /// The services that it accepts only from some peers or interfaces.
    pub mostly: Vec<String>,
}

/// How full connection tracking's table is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConntrackUse {
    /// The share in use. It goes in steps of ten, so that a busy host does not report all the time.
    pub percent: u8,
    /// The most entries that the table holds.
    pub max: u64,
}

impl Listener {
    /// Whether Docker's daemon or one of its proxies opened it.
    pub fn is_dockers(&self) -> bool {
        self.unit.as_deref() == Some("docker.service")
    }
}

impl OtherFirewall {
    /// Whether it refuses a service, such as `tcp/80`, to a peer that its rules do not name.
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

    /// The bridges and proxies that the key `containers` applies to on this host.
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

    /// Cuts the facts to [`MAX_BYTES`], and makes every text one printable line.
    #[must_use]
    pub fn bounded(mut self) -> Self {
        for name in self.names_mut() {
            name.truncate(name.floor_char_boundary(MAX_NAME));
            *name = text::printable(name).into_owned();
        }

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

    /// Every text but the troubles, which may be longer.
    fn names_mut(&mut self) -> Vec<&mut String> {
        let mut names = vec![&mut self.kernel, &mut self.boot_id];
        names.extend(&mut self.nft);

        for interface in &mut self.interfaces {
            names.push(&mut interface.name);
            names.extend(&mut interface.kind);
        }

        for bridge in &mut self.bridges {
            names.push(&mut bridge.name);
        }

        for listener in &mut self.listening {
            names.push(&mut listener.service);
            names.extend(&mut listener.unit);
        }

        for session in &mut self.ssh.sessions {
            names.extend(&mut session.interface);
        }

        for port in &mut self.published {
            names.push(&mut port.service);
            names.push(&mut port.bridge);
        }

        for firewall in &mut self.firewalls {
            names.push(&mut firewall.name);
            for refusals in &mut firewall.refuses {
                names.extend(&mut refusals.always);
                names.extend(&mut refusals.mostly);
            }
        }

        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compromised_hosts_facts_are_cut_to_size_and_stay_on_their_lines() {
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
