//! What rules would make of an open connection, were it to begin now.

use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use ruleset::{Hook, Host, Packet, Tracer, Verdict};

use crate::netlink::conntrack::Flow;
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
    pub(super) is_direction_known: bool,
}

/// From best to worst.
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

pub(super) struct Evaluator<'a> {
    present: RulesAt<'a>,
    /// What was in force before, if anything was.
    former: Option<RulesAt<'a>>,
    network: Network,
    filtered_bridges: Vec<Link>,
    routes: Routes,
}

/// The interfaces by which a packet arrives and leaves. `None` is unknown, or does not apply.
pub(super) type Path = (Option<String>, Option<String>);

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
        (packet.in_interface, packet.out_interface) = path.clone();

        packet
    }

    pub(super) fn reversed(self) -> Self {
        Self::new(self.protocol, self.to, self.from)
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
    pub(super) fn new(present: RulesAt<'a>, former: Option<RulesAt<'a>>) -> std::io::Result<Self> {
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

        match connection.is_direction_known
            || decision == self.decide_one_way(&connection.reversed())
        {
            true => decision,
            false => Decision::Unsure,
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
                .any(|&chain| former.trace(connection, chain, &(None, None)).is_refused())
        })
    }

    pub(super) fn is_forwarded(&mut self, connection: &Connection) -> bool {
        self.chains(connection) == [Hook::Forward]
    }

    fn decide_one_way(&mut self, connection: &Connection) -> Decision {
        let chains = self.chains(connection);
        if let [Hook::Output, Hook::Input] = chains {
            let on_loopback = [(Some("lo".to_owned()), Some("lo".to_owned()))];
            let refuses =
                |&chain: &Hook| self.present.count_refused(connection, chain, &on_loopback) > 0;
            return if chains.iter().any(refuses) {
                Decision::Refused
            } else {
                Decision::Allowed
            };
        }

        chains.first().map_or(Decision::Allowed, |&chain| {
            self.decide_in(chain, connection)
        })
    }

    fn decide_in(&mut self, chain: Hook, connection: &Connection) -> Decision {
        let by_any_path = self.present.trace(connection, chain, &(None, None));
        if by_any_path.is_refused() {
            return Decision::Refused;
        }

        if by_any_path.verdict() == Some(Verdict::Accept) {
            return Decision::Allowed;
        }

        // The kernel keeps no interface with a connection, so every likely one must agree. And if
        // the former rules refused it on all of those too, it must come by yet another.
        let paths = self.likely_paths(chain, connection);
        let refused_by = |rules_at: &RulesAt<'_>| rules_at.count_refused(connection, chain, &paths);
        match refused_by(&self.present) {
            _ if paths.is_empty() => Decision::Unsure,
            0 => Decision::Allowed,
            some if some < paths.len() => Decision::Unsure,
            all if self
                .former
                .as_ref()
                .is_some_and(|former| refused_by(former) == all) =>
            {
                Decision::Unsure
            }
            _ => Decision::Refused,
        }
    }

    /// The main chains that its first packet met. Packets for a group are never `established`, so
    /// the rules decide on each of them anyway.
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
        self.network.links_with(address).next().is_some() || self.routes.to(address, None).is_local
    }

    fn likely_paths(&mut self, chain: Hook, connection: &Connection) -> Vec<Path> {
        let from = connection.from.ip();
        let to = connection.translated_to.ip();

        match chain {
            Hook::Input => {
                let arrivals = self.interfaces_between(connection.to.ip(), from);
                arrivals
                    .into_iter()
                    .map(|name| (Some(name), None))
                    .collect()
            }
            Hook::Output => {
                let departures = self.interfaces_between(from, to);
                departures
                    .into_iter()
                    .map(|name| (None, Some(name)))
                    .collect()
            }
            _ => {
                let departure = self.route(to, None);
                let arrivals = match self.is_local(connection.to.ip()) {
                    true => self.interfaces_between(connection.to.ip(), from),
                    false => self.route(from, None).into_iter().collect(),
                };

                let routed = arrivals
                    .into_iter()
                    .map(|name| (Some(name), departure.clone()));

                let is_translated = connection.to.ip() != to;
                let bridges = self
                    .filtered_bridges
                    .iter()
                    .filter(|bridge| !is_translated && self.network.may_switch(bridge, [from, to]));

                let switched =
                    bridges.map(|bridge| (Some(bridge.name.clone()), Some(bridge.name.clone())));

                routed.chain(switched).collect()
            }
        }
    }

    /// The interface that has the host's `own` address, and the one by which it answers `peer`.
    /// None if that address is on no real interface, and so is reached by any.
    fn interfaces_between(&mut self, own: IpAddr, peer: IpAddr) -> Vec<String> {
        let links_with = self.network.links_with(own);
        let real = links_with.filter(|link| !link.is_loopback && !link.is_kind("dummy"));
        let mut names: Vec<String> = real.map(|link| link.name.clone()).collect();

        if !names.is_empty() && !is_link_local(peer) {
            names.extend(
                self.route(peer, Some(own))
                    .filter(|name| !names.contains(name)),
            );
        }

        names
    }

    fn route(&mut self, to: IpAddr, from: Option<IpAddr>) -> Option<String> {
        let index = self.routes.to(to, from).interface;

        self.network.link(index).map(|link| link.name.clone())
    }
}
