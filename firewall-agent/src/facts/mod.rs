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
use self::notrack::Untracking;
pub(crate) use self::sshd::Sshd;
use crate::foreign::Tables;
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
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);

/// The result of one look at the host.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Survey {
    pub(crate) facts: Facts,
    pub(crate) guards: Guards,
    /// For an SMC that knows no facts.
    pub(crate) foreign_chains: Vec<String>,
    pub(crate) guests_bridges: Vec<String>,
}

struct Surveyor {
    shared: Arc<Shared>,
    settings: Settings,
    runtime: tokio::runtime::Handle,
    network: Network,
    listeners: Listeners,
    sshd: Sshd,
    local_smc: LocalSmc,
    others: Others,
}

/// Other programs' rules, and what has been made of them.
#[derive(Default)]
struct Others {
    /// That of nftables when they were read.
    generation: Option<u32>,
    tables: Tables,
    /// The network, and whether the host forwarded, when they were summed up.
    summed_up_for: Option<(Network, bool)>,
    firewalls: Vec<OtherFirewall>,
    published: Vec<Published>,
    chains: Vec<String>,
}

/// Keeps `shared.survey` up to date.
#[derive(Clone)]
pub(crate) struct Surveys(Arc<Mutex<Surveyor>>);

impl Surveys {
    pub(crate) fn new(shared: Arc<Shared>, settings: Settings) -> Self {
        Self(Arc::new(Mutex::new(Surveyor {
            shared,
            settings,
            runtime: tokio::runtime::Handle::current(),
            network: Network::default(),
            listeners: Listeners::default(),
            sshd: Sshd::default(),
            local_smc: LocalSmc::default(),
            others: Others::default(),
        })))
    }

    /// Looks at the host from now on.
    pub(crate) fn start(&self) -> io::Result<()> {
        let surveys = self.clone();
        let changes = Changes::watch()?;

        thread::Builder::new()
            .name("facts".to_owned())
            .spawn(|| surveys.repeat(changes))
            .map(drop)
    }

    /// Looks at the host now. If that takes too long, its result comes later, like any other.
    pub(crate) async fn refresh(&self) {
        const PATIENCE: Duration = Duration::from_secs(10);

        let surveyor = self.0.clone();
        let looking = tokio::task::spawn_blocking(move || surveyor.lock().look(true));
        tokio::time::timeout(PATIENCE, looking).await.ok();
    }

    fn repeat(self, mut changes: Changes) {
        let mut rest = Duration::ZERO;
        let mut has_failed = true;
        loop {
            thread::sleep(rest);
            let network_is_stale = changes.wait(INTERVAL.saturating_sub(rest)) || has_failed;

            let started = thread_time();
            has_failed = !self.0.lock().look(network_is_stale);
            rest = (thread_time().saturating_sub(started) * REST).min(LONGEST_REST);
        }
    }
}

impl Surveyor {
    /// Publishes a survey, and returns whether it is a whole one.
    fn look(&mut self, network_is_stale: bool) -> bool {
        let before = self.shared.survey.borrow().clone();
        let outcome = self.survey(&before.guards, network_is_stale);
        let is_whole = outcome.is_ok();

        // What was last known is better than nothing, above all for the guards.
        let survey = outcome.unwrap_or_else(|error| {
            let troubles = vec![format!("cannot survey the host: {error}")];
            Survey {
                facts: Facts {
                    troubles,
                    ..before.facts.clone()
                },
                ..before.clone()
            }
        });

        if survey != before {
            self.shared.survey.send_replace(survey);
        }

        is_whole
    }

    fn survey(&mut self, before: &Guards, network_is_stale: bool) -> io::Result<Survey> {
        if network_is_stale {
            self.network = Network::read()?;
        }

        self.listeners.update()?;
        self.shared.follow_host(&self.settings, &self.network);

        let forwards = procfs::forwards();
        self.others.update(&mut self.network, forwards)?;

        let mut routes = Routes::open()?;
        let conntrack = procfs::conntrack_use();
        let table_is_full = procfs::conntrack_trouble(conntrack);
        let listening = self.listeners.describe();
        let published = proxies::assign(self.others.published.clone(), &listening);

        let mut facts = Facts {
            interfaces: self.network.interfaces(),
            bridges: self.network.bridges(forwards, &mut routes),
            listening,
            ssh: self.ssh(&mut routes)?,
            published,
            firewalls: self.others.firewalls.clone(),
            forwards,
            smc_ports: Vec::new(),
            nft: self.shared.nft_version.lock().clone(),
            kernel: procfs::setting("kernel/osrelease"),
            boot_id: procfs::setting("kernel/random/boot_id"),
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

        Ok(Survey {
            facts: facts.bounded(),
            guards,
            foreign_chains: self.others.chains.clone(),
            guests_bridges: self.network.guests_bridges(),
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
            !address.is_loopback() && self.network.holders(address).next().is_some()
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
        let mut untracking = Untracking::new(&self.others.tables, &self.network, routes);

        Guards {
            untracked_smc: untracking.suits_smc(&nodes, &smc_ports),
            untracked_ssh: untracking.suits_ssh(failsafe_ssh, &ssh_ports, table_is_full),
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
                let way = routes.to(from.ip(), Some(to.ip()));
                let link = self
                    .network
                    .link(way.interface)
                    .filter(|link| link.has(to.ip()));

                let interface = link.map(|link| link.name.clone());
                sessions.extend((!way.is_local).then_some(Session {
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

impl Others {
    /// Reads the rules again if any table has changed, and sums them up again if they have.
    fn update(&mut self, network: &mut Network, forwards: bool) -> io::Result<()> {
        let generation = Some(nf_tables::generation()?);
        if generation != self.generation || self.tables.legacy_has_changed() {
            let tables = Tables::read()?;
            self.generation = generation;
            if tables != self.tables {
                self.tables = tables;
                self.summed_up_for = None;
            }
        }

        network.named_by_engines = self.tables.engines_interfaces();
        let is_current =
            |(known, forwarded): &(Network, bool)| known == network && *forwarded == forwards;
        if !self.summed_up_for.as_ref().is_some_and(is_current) {
            self.firewalls = self.tables.firewalls(network, forwards);
            self.published = self.tables.published(network);
            self.chains = self.tables.dropping_chains();
            self.summed_up_for = Some((network.clone(), forwards));
        }

        Ok(())
    }
}

/// The processor time that this thread has used. Waiting costs the host nothing.
fn thread_time() -> Duration {
    let time = nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID);

    time.map(Duration::from).unwrap_or_default()
}
