//! Works out what rules would decide for an open connection, were it to begin now.

use std::io;
use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use ruleset::{Hook, Host, Packet, Tracer, Verdict};

use crate::netlink::conntrack::{Conntrack, Flow, FlowState};
use crate::netlink::links::Link;
use crate::netlink::route::Routes;
use crate::network::{Network, is_link_local};
use crate::storage::rule_store::Rules;

/// A connection, from the side that opened it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Connection {
    pub(super) protocol: u8,
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) translated_to: SocketAddr,
    /// If not, `from` and `to` may be the wrong way round.
    pub(super) is_direction_known: bool,
}

/// What rules make of a connection, ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Decision {
    Allowed,
    /// It depends on a direction or an interface that cannot be told.
    Unsure,
    Refused,
}

/// A rule set at one time.
pub(super) struct RulesAt<'a> {
    pub(super) tracer: Tracer<'a>,
    pub(super) time: Timestamp,
}

/// Decides on connections under the present rules, with the host's interfaces and routes.
pub(super) struct Evaluator<'a> {
    present: RulesAt<'a>,
    /// What was in force before, if anything was.
    former: Option<RulesAt<'a>>,
    network: Network,
    filtered_bridges: Vec<Link>,
    routes: Routes,
}

/// The interfaces by which a packet arrives and leaves. `None` is unknown, or does not apply.
#[derive(Clone)]
pub(super) struct Path {
    pub(super) arrival: Option<String>,
    pub(super) departure: Option<String>,
}

impl Path {
    /// Stands for any path.
    pub(super) const UNKNOWN: Self = Self {
        arrival: None,
        departure: None,
    };

    /// In and out by the same interface, as on the loopback or a bridge.
    fn within(interface: &str) -> Self {
        Self {
            arrival: Some(interface.to_owned()),
            departure: Some(interface.to_owned()),
        }
    }

    pub(super) fn reversed(&self) -> Self {
        Self {
            arrival: self.departure.clone(),
            departure: self.arrival.clone(),
        }
    }
}

impl Connection {
    pub(super) fn new(protocol: u8, from: SocketAddr, to: SocketAddr) -> Self {
        Self {
            protocol,
            from,
            to,
            translated_to: to,
            is_direction_known: true,
        }
    }

    pub(super) fn of(flow: &Flow) -> Self {
        Self {
            translated_to: flow.translated_to,
            ..Self::new(flow.protocol, flow.from, flow.to)
        }
    }

    pub(super) fn first_packet(&self, chain: Hook, path: &Path, time: Timestamp) -> Packet {
        let Self {
            protocol,
            from,
            to,
            translated_to,
            ..
        } = *self;

        let mut packet = Packet::of_connection(chain, protocol, from, to, translated_to, time);
        packet.in_interface.clone_from(&path.arrival);
        packet.out_interface.clone_from(&path.departure);

        packet
    }

    pub(super) fn reversed(self) -> Self {
        Self::new(self.protocol, self.to, self.from)
    }

    /// Gives it a conntrack entry, unless it has one.
    pub(super) fn track(&self, conntrack: &mut Conntrack, state: FlowState) -> io::Result<()> {
        conntrack.add(self.protocol, self.from, self.to, state)
    }
}

impl<'a> RulesAt<'a> {
    /// The rules as they are on this host.
    pub(super) fn new(rules: &'a Rules, host: &Host, time: Timestamp) -> anyhow::Result<Self> {
        Ok(Self {
            tracer: Tracer::on_host(&rules.set, &rules.lists, &host.containers)?,
            time,
        })
    }

    fn trace(&self, connection: &Connection, chain: Hook, path: &Path) -> ruleset::Trace {
        self.tracer
            .trace(&connection.first_packet(chain, path, self.time))
    }

    fn count_refused(&self, connection: &Connection, chain: Hook, paths: &[Path]) -> usize {
        paths
            .iter()
            .filter(|path| self.trace(connection, chain, path).is_refused())
            .count()
    }
}

impl<'a> Evaluator<'a> {
    pub(super) fn new(present: RulesAt<'a>, former: Option<RulesAt<'a>>) -> io::Result<Self> {
        let network = Network::read()?;
        let filtered_bridges = network.filtered_bridges();

        Ok(Self {
            present,
            former,
            network,
            filtered_bridges,
            routes: Routes::open()?,
        })
    }

    pub(super) fn decide(&mut self, connection: &Connection) -> Decision {
        let decision = self.decide_one_way(connection);

        if connection.is_direction_known || decision == self.decide_one_way(&connection.reversed())
        {
            decision
        } else {
            Decision::Unsure
        }
    }

    /// The paths on which a forwarded connection can have come about. With none, it cannot be told.
    pub(super) fn possible_paths(&mut self, connection: &Connection) -> Vec<Path> {
        let mut paths = self.likely_paths(Hook::Forward, connection);
        if let Some(former) = &self.former {
            paths.retain(|path| !former.trace(connection, Hook::Forward, path).is_refused());
        }

        paths
    }

    pub(super) fn present(&self) -> &RulesAt<'a> {
        &self.present
    }

    pub(super) fn former(&self) -> Option<&RulesAt<'a>> {
        self.former.as_ref()
    }

    /// Whether the former rules refused it already, so that it is open by someone's choice.
    pub(super) fn was_refused(&mut self, connection: &Connection) -> bool {
        let chains = self.chains(connection);

        self.former.as_ref().is_some_and(|former| {
            chains
                .iter()
                .any(|&chain| former.trace(connection, chain, &Path::UNKNOWN).is_refused())
        })
    }

    pub(super) fn is_forwarded(&mut self, connection: &Connection) -> bool {
        self.chains(connection) == [Hook::Forward]
    }

    fn decide_one_way(&mut self, connection: &Connection) -> Decision {
        match self.chains(connection) {
            [] => Decision::Allowed,
            [chain] => self.decide_in(*chain, connection),
            // It is from the host to itself.
            chains => {
                let loopback = Path::within("lo");
                let refuses = |&chain: &Hook| {
                    self.present
                        .trace(connection, chain, &loopback)
                        .is_refused()
                };
                if chains.iter().any(refuses) {
                    Decision::Refused
                } else {
                    Decision::Allowed
                }
            }
        }
    }

    fn decide_in(&mut self, chain: Hook, connection: &Connection) -> Decision {
        let by_any_path = self.present.trace(connection, chain, &Path::UNKNOWN);
        if by_any_path.is_refused() {
            return Decision::Refused;
        }

        if by_any_path.verdict() == Some(Verdict::Accept) {
            return Decision::Allowed;
        }

        // The kernel keeps no interface with a connection, so every likely one must agree. And if
        // the former rules refused it on all of those too, it must come by yet another.
        let paths = self.likely_paths(chain, connection);
        let refused_by = |rules: &RulesAt<'_>| rules.count_refused(connection, chain, &paths);
        let refuses_all = |rules: &RulesAt<'_>| refused_by(rules) == paths.len();
        match refused_by(&self.present) {
            _ if paths.is_empty() => Decision::Unsure,
            0 => Decision::Allowed,
            some if some < paths.len() => Decision::Unsure,
            _ if self.former.as_ref().is_some_and(refuses_all) => Decision::Unsure,
            _ => Decision::Refused,
        }
    }

    /// The main chains that its first packet met. There are none for multicast and broadcast: such
    /// packets are never `established`, so the rules decide on each of them anyway.
    fn chains(&mut self, connection: &Connection) -> &'static [Hook] {
        let to = connection.translated_to.ip();
        if to.is_multicast() || self.routes.to(to, None).is_multicast_or_broadcast {
            return &[];
        }

        match (self.is_local(connection.from.ip()), self.is_local(to)) {
            (true, true) => &[Hook::Output, Hook::Input],
            (true, false) => &[Hook::Output],
            (false, true) => &[Hook::Input],
            (false, false) => &[Hook::Forward],
        }
    }

    pub(super) fn is_local(&mut self, address: IpAddr) -> bool {
        self.network.has_address(address) || self.routes.to(address, None).is_local
    }

    fn likely_paths(&mut self, chain: Hook, connection: &Connection) -> Vec<Path> {
        let from = connection.from.ip();

        match chain {
            Hook::Input => self
                .interfaces_between(connection.to.ip(), from)
                .into_iter()
                .map(|name| Path {
                    arrival: Some(name),
                    departure: None,
                })
                .collect(),
            Hook::Output => self
                .interfaces_between(from, connection.translated_to.ip())
                .into_iter()
                .map(|name| Path {
                    arrival: None,
                    departure: Some(name),
                })
                .collect(),
            _ => self.likely_forward_paths(connection),
        }
    }

    /// The paths on which it may be routed, and the bridges on which it may be switched.
    fn likely_forward_paths(&mut self, connection: &Connection) -> Vec<Path> {
        let from = connection.from.ip();
        let sent_to = connection.to.ip();
        let to = connection.translated_to.ip();

        let departure = self.route(to, None);
        let arrivals = if self.is_local(sent_to) {
            self.interfaces_between(sent_to, from)
        } else {
            Vec::from_iter(self.route(from, None))
        };

        let mut paths = Vec::new();
        for name in arrivals {
            paths.push(Path {
                arrival: Some(name),
                departure: departure.clone(),
            });
        }

        let is_translated = sent_to != to;
        for bridge in &self.filtered_bridges {
            if !is_translated && self.network.may_switch(bridge, [from, to]) {
                paths.push(Path::within(&bridge.name));
            }
        }

        paths
    }

    /// The interface that has the host's `own` address, and the one by which it answers `peer`.
    /// Empty if that address is on no real interface, and so is reached by any.
    fn interfaces_between(&mut self, own: IpAddr, peer: IpAddr) -> Vec<String> {
        let links_with = self.network.links_with(own);
        let real = links_with.filter(|link| !link.is_loopback && !link.is_kind("dummy"));
        let mut names: Vec<String> = real.map(|link| link.name.clone()).collect();

        if !names.is_empty()
            && !is_link_local(peer)
            && let Some(answering) = self.route(peer, Some(own))
            && !names.contains(&answering)
        {
            names.push(answering);
        }

        names
    }

    /// The name of the interface by which the host would send such a packet.
    fn route(&mut self, to: IpAddr, from: Option<IpAddr>) -> Option<String> {
        let index = self.routes.to(to, from).interface;

        self.network.link(index).map(|link| link.name.clone())
    }
}
