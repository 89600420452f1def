//! Makes one snapshot of the host: its facts, and the lock-out guards that follow from them.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use protocol::facts::{Facts, Session, Ssh};

use super::foreign_summary::ForeignSummary;
use super::local_smc::LocalSmc;
use super::notrack::NotrackCheck;
use super::{HostSnapshot, Listeners, NftVersion, Sshd, proxies};
use crate::netlink::route::Routes;
use crate::netlink::sockets;
use crate::network::Network;
use crate::procfs;
use crate::settings::Settings;
use crate::smc_client::SmcClient;
use crate::storage::state::Guards;

/// Keeps what is costly to find from one snapshot to the next.
pub(super) struct FactsCollector {
    settings: Settings,
    client: Arc<SmcClient>,
    runtime: tokio::runtime::Handle,
    nft_version: NftVersion,
    network: Network,
    network_is_stale: bool,
    listeners: Listeners,
    sshd: Sshd,
    local_smc: LocalSmc,
    foreign: ForeignSummary,
}

impl FactsCollector {
    pub(super) fn new(settings: Settings, client: Arc<SmcClient>, nft_version: NftVersion) -> Self {
        Self {
            settings,
            client,
            runtime: tokio::runtime::Handle::current(),
            nft_version,
            network: Network::default(),
            network_is_stale: true,
            listeners: Listeners::default(),
            sshd: Sshd::default(),
            local_smc: LocalSmc::default(),
            foreign: ForeignSummary::default(),
        }
    }

    /// Has the next snapshot read the interfaces again.
    pub(super) fn forget_network(&mut self) {
        self.network_is_stale = true;
    }

    /// `before` are the guards of the last snapshot.
    pub(super) fn collect(&mut self, before: &Guards) -> io::Result<HostSnapshot> {
        if std::mem::take(&mut self.network_is_stale) {
            self.network = Network::read()?;
        }

        self.listeners.update()?;
        self.client
            .update_route_needs(&self.settings, &self.network);

        let forwards = procfs::forwards();
        self.foreign.update(&mut self.network, forwards)?;

        let mut routes = Routes::open()?;
        let conntrack = procfs::conntrack_use();
        let conntrack_trouble = procfs::conntrack_trouble(conntrack);
        let troubles = self
            .settings
            .fault
            .iter()
            .chain(&conntrack_trouble)
            .cloned()
            .collect();
        let listening = self.listeners.describe();
        let published = proxies::assign(self.foreign.published.clone(), &listening);

        let mut facts = Facts {
            interfaces: self.network.interfaces(),
            bridges: self.network.bridges(forwards, &mut routes),
            listening,
            ssh: self.ssh(&mut routes)?,
            published,
            firewalls: self.foreign.firewalls.clone(),
            forwards,
            smc_ports: Vec::new(),
            nft: self.nft_version.get(),
            kernel: procfs::sysctl("kernel/osrelease"),
            boot_id: procfs::sysctl("kernel/random/boot_id"),
            conntrack,
            troubles,
            left_out: 0,
        };

        let conntrack_is_full = conntrack_trouble.is_some();
        let guards = self.guards(&facts, before, conntrack_is_full, routes);
        facts.smc_ports = [&guards.smc_ports[..], &guards.standby_ports].concat();

        Ok(HostSnapshot {
            facts: facts.bounded(),
            guards,
            foreign_chains: self.foreign.dropping_chains.clone(),
            guest_bridges: self.network.guest_bridges(),
        })
    }

    fn guards(
        &mut self,
        facts: &Facts,
        before: &Guards,
        conntrack_is_full: bool,
        routes: Routes,
    ) -> Guards {
        // While sshd or the SMC is down, as it is early in a boot, its port stays open.
        let mut sshd_ports = facts.ssh.ports.clone();
        if sshd_ports.is_empty() {
            sshd_ports.clone_from(&before.sshd_ports);
        }

        let mut smc_ports = self
            .local_smc
            .ports(&self.listeners, &self.client, &self.runtime);
        if smc_ports.is_empty() && !self.client.is_connected() {
            smc_ports.clone_from(&before.smc_ports);
        }

        let nodes = self.client.addresses();
        let standby_ports = self.standby_ports(&nodes, &smc_ports);
        let ssh_ports = [&sshd_ports[..], &[self.settings.ssh_port]].concat();
        let ssh_sources = &self.settings.failsafe_ssh;
        let mut notrack = NotrackCheck::new(&self.foreign.tables, &self.network, routes);

        Guards {
            untracked_smc: notrack.is_safe_for_smc(&nodes, &smc_ports),
            untracked_ssh: notrack.is_safe_for_ssh(ssh_sources, &ssh_ports, conntrack_is_full),
            sshd_ports,
            smc_ports,
            standby_ports,
            containers: facts.containers(),
        }
    }

    /// The ports of the SMC's `nodes` that are on this host, but are not among those `served` now.
    fn standby_ports(&self, nodes: &[SocketAddr], served: &[u16]) -> Vec<u16> {
        let mut ports = BTreeSet::new();
        for node in nodes {
            let address = node.ip().to_canonical();
            let is_here = !address.is_loopback() && self.network.has_address(address);
            if is_here && !served.contains(&node.port()) {
                ports.insert(node.port());
            }
        }

        ports.into_iter().collect()
    }

    /// sshd's ports, and its open sessions from other machines.
    fn ssh(&mut self, routes: &mut Routes) -> io::Result<Ssh> {
        let ports = self.sshd.ports(&self.listeners);

        // Whatever listens on the failsafe's own port is taken for sshd too.
        let mut watched: BTreeSet<u16> = ports.iter().copied().collect();
        let failsafe_port = self.settings.ssh_port;
        if self
            .listeners
            .all()
            .any(|(socket, _)| socket.local.port() == failsafe_port)
        {
            watched.insert(failsafe_port);
        }

        let mut sessions = Vec::new();
        for port in watched {
            for socket in sockets::sessions(port)? {
                let from = socket.remote;
                let to = socket.local;
                let route = routes.to(from.ip(), Some(to.ip()));
                if route.is_local {
                    continue;
                }

                let link = self
                    .network
                    .link(route.interface)
                    .filter(|link| link.has(to.ip()));
                let interface = link.map(|link| link.name.clone());
                sessions.push(Session {
                    from,
                    to,
                    interface,
                });
            }
        }
        sessions.sort();

        Ok(Ssh { ports, sessions })
    }
}
