//! Surveys the host, on a thread of its own: for the SMC's plans, and for the table's guards.

mod listeners;
mod local_smc;
mod notrack;
mod proxies;
mod sshd;
mod units;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use protocol::facts::{Facts, OtherFirewall, Published, Session, Ssh};

pub(crate) use self::listeners::Listeners;
use self::local_smc::LocalSmc;
use self::notrack::NotrackCheck;
pub(crate) use self::sshd::Sshd;
use crate::foreign::ForeignTables;
use crate::netlink::links::Changes;
use crate::netlink::route::Routes;
use crate::netlink::{nf_tables, sockets};
use crate::network::Network;
use crate::procfs;
use crate::settings::Settings;
use crate::storage::state::Guards;
use crate::uplink::Shared;

/// The kernel announces changes of interfaces. The rest is looked at this often.
const INTERVAL: Duration = Duration::from_secs(1);

/// After a survey the thread rests so many times as long, which bounds its share of a core.
const IDLE_FACTOR: u32 = 20;
const MAX_IDLE: Duration = Duration::from_secs(60);

/// The result of one look at the host.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct HostSnapshot {
    pub(crate) facts: Facts,
    pub(crate) guards: Guards,
    /// For an SMC that knows no facts.
    pub(crate) foreign_chains: Vec<String>,
    pub(crate) guest_bridges: Vec<String>,
}

struct FactsCollector {
    shared: Arc<Shared>,
    settings: Settings,
    runtime: tokio::runtime::Handle,
    network: Network,
    listeners: Listeners,
    sshd: Sshd,
    local_smc: LocalSmc,
    foreign: ForeignRules,
}

/// Other programs' rules, and what has been made of them.
#[derive(Default)]
struct ForeignRules {
    /// That of nftables when they were read.
    generation: Option<nf_tables::Generation>,
    tables: ForeignTables,
    /// The network, and whether the host forwarded, when they were summed up.
    summarised_for: Option<(Network, bool)>,
    firewalls: Vec<OtherFirewall>,
    published: Vec<Published>,
    chains: Vec<String>,
}

/// Keeps `shared.survey` up to date.
#[derive(Clone)]
pub(crate) struct FactsMonitor(Arc<Mutex<FactsCollector>>);

impl FactsMonitor {
    pub(crate) fn new(shared: Arc<Shared>, settings: Settings) -> Self {
        Self(Arc::new(Mutex::new(FactsCollector {
            shared,
            settings,
            runtime: tokio::runtime::Handle::current(),
            network: Network::default(),
            listeners: Listeners::default(),
            sshd: Sshd::default(),
            local_smc: LocalSmc::default(),
            foreign: ForeignRules::default(),
        })))
    }

    /// Looks at the host from now on.
    pub(crate) fn start(&self) -> io::Result<()> {
        let snapshots = self.clone();
        let changes = Changes::watch()?;

        thread::Builder::new()
            .name("facts".to_owned())
            .spawn(|| snapshots.run(changes))
            .map(drop)
    }

    /// Looks at the host now. If that takes too long, its result comes later, like any other.
    pub(crate) async fn refresh(&self) {
        const TIMEOUT: Duration = Duration::from_secs(10);

        let collector = self.0.clone();
        let refreshing = tokio::task::spawn_blocking(move || collector.lock().refresh(true));
        tokio::time::timeout(TIMEOUT, refreshing).await.ok();
    }

    fn run(self, mut changes: Changes) {
        let mut idle = Duration::ZERO;
        let mut has_failed = true;
        loop {
            thread::sleep(idle);
            let network_is_stale = changes.wait(INTERVAL.saturating_sub(idle)) || has_failed;

            let started = thread_time();
            has_failed = !self.0.lock().refresh(network_is_stale);
            idle = (thread_time().saturating_sub(started) * IDLE_FACTOR).min(MAX_IDLE);
        }
    }
}

impl FactsCollector {
    /// Publishes a survey, and returns whether it is a whole one.
    fn refresh(&mut self, network_is_stale: bool) -> bool {
        let before = self.shared.snapshot.borrow().clone();
        let outcome = self.collect(&before.guards, network_is_stale);
        let is_whole = outcome.is_ok();

        // What was last known is better than nothing, above all for the guards.
        let snapshot = outcome.unwrap_or_else(|error| {
            let troubles = vec![format!("cannot survey the host: {error}")];
            HostSnapshot {
                facts: Facts {
                    troubles,
                    ..before.facts.clone()
                },
                ..before.clone()
            }
        });

        if snapshot != before {
            self.shared.snapshot.send_replace(snapshot);
        }

        is_whole
    }

    fn collect(&mut self, before: &Guards, network_is_stale: bool) -> io::Result<HostSnapshot> {
        if network_is_stale {
            self.network = Network::read()?;
        }

        self.listeners.update()?;
        self.shared
            .update_route_needs(&self.settings, &self.network);

        let forwards = procfs::forwards();
        self.foreign.update(&mut self.network, forwards)?;

        let mut routes = Routes::open()?;
        let conntrack = procfs::conntrack_use();
        let table_is_full = procfs::conntrack_trouble(conntrack);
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
            nft: self.shared.nft_version.lock().clone(),
            kernel: procfs::sysctl("kernel/osrelease"),
            boot_id: procfs::sysctl("kernel/random/boot_id"),
            conntrack,
            troubles: self
                .settings
                .fault
                .iter()
                .chain(&table_is_full)
                .cloned()
                .collect(),
            left_out: 0,
        };

        let guards = self.guards(&facts, before, table_is_full.is_some(), routes);
        facts.smc_ports = [&guards.smc_ports[..], &guards.standby_ports].concat();

        Ok(HostSnapshot {
            facts: facts.bounded(),
            guards,
            foreign_chains: self.foreign.chains.clone(),
            guest_bridges: self.network.guest_bridges(),
        })
    }

    fn guards(
        &mut self,
        facts: &Facts,
        before: &Guards,
        table_is_full: bool,
        routes: Routes,
    ) -> Guards {
        // While sshd or the SMC is down, as it is early in a boot, its port stays open.
        let mut sshd_ports = facts.ssh.ports.clone();
        if sshd_ports.is_empty() {
            sshd_ports.clone_from(&before.sshd_ports);
        }

        let mut smc_ports = self
            .local_smc
            .ports(&self.listeners, &self.shared, &self.runtime);
        if smc_ports.is_empty() && self.shared.disconnected.lock().is_some() {
            smc_ports.clone_from(&before.smc_ports);
        }

        let nodes = self.shared.route.borrow().smc.clone();
        let own_nodes = nodes.iter().filter(|node| {
            let address = node.ip().to_canonical();
            !address.is_loopback() && self.network.links_with(address).next().is_some()
        });

        let standby_ports = own_nodes
            .map(|node| node.port())
            .filter(|port| !smc_ports.contains(port));
        let standby_ports: BTreeSet<u16> = standby_ports.collect();

        let Settings {
            failsafe_ssh,
            ssh_port,
            ..
        } = &self.settings;

        let ssh_ports = [&sshd_ports[..], &[*ssh_port]].concat();
        let mut notrack = NotrackCheck::new(&self.foreign.tables, &self.network, routes);

        Guards {
            untracked_smc: notrack.is_safe_for_smc(&nodes, &smc_ports),
            untracked_ssh: notrack.is_safe_for_ssh(failsafe_ssh, &ssh_ports, table_is_full),
            sshd_ports,
            smc_ports,
            standby_ports: standby_ports.into_iter().collect(),
            containers: facts.containers(),
        }
    }

    fn ssh(&mut self, routes: &mut Routes) -> io::Result<Ssh> {
        let ports = self.sshd.ports(&self.listeners);

        // Whatever listens on the failsafe's own port is taken for sshd too.
        let own = self.settings.ssh_port;
        let is_in_use = self
            .listeners
            .all()
            .any(|(socket, _)| socket.local.port() == own);

        let watched: BTreeSet<u16> = ports
            .iter()
            .copied()
            .chain(is_in_use.then_some(own))
            .collect();

        let mut sessions = Vec::new();
        for port in watched {
            for socket in sockets::sessions(port)? {
                let from = socket.remote;
                let to = socket.local;
                let route = routes.to(from.ip(), Some(to.ip()));
                let link = self
                    .network
                    .link(route.interface)
                    .filter(|link| link.has(to.ip()));

                let interface = link.map(|link| link.name.clone());
                sessions.extend((!route.is_local).then_some(Session {
                    from,
                    to,
                    interface,
                }));
            }
        }

        sessions.sort();

        Ok(Ssh { ports, sessions })
    }
}

impl ForeignRules {
    /// Reads the rules again if any table has changed, and sums them up again if they have.
    fn update(&mut self, network: &mut Network, forwards: bool) -> io::Result<()> {
        let generation = Some(nf_tables::generation()?);
        if generation != self.generation || self.tables.legacy_has_changed() {
            let tables = ForeignTables::read()?;
            self.generation = generation;
            if tables != self.tables {
                self.tables = tables;
                self.summarised_for = None;
            }
        }

        network.engine_interfaces = self.tables.engine_interfaces();
        let is_current =
            |(known, forwarded): &(Network, bool)| known == network && *forwarded == forwards;
        if !self.summarised_for.as_ref().is_some_and(is_current) {
            self.firewalls = self.tables.firewalls(network, forwards);
            self.published = self.tables.published(network);
            self.chains = self.tables.dropping_chains();
            self.summarised_for = Some((network.clone(), forwards));
        }

        Ok(())
    }
}

/// The processor time that this thread has used. Waiting costs the host nothing.
fn thread_time() -> Duration {
    let time = nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID);

    time.map(Duration::from).unwrap_or_default()
}
