//! The lines that keep the host manageable: its traffic with the SMC, DNS, DHCP and failsafe SSH.
//! They come first in every chain that could drop or translate that traffic.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::Host;
use super::ir::{
    BaseChain, Chain, Elements, Field, Line, NftVerdict, Object, Objects, Set, Statement, Value,
    states,
};
use super::keywords::{ChainType, KeyType, SetOp};
use super::matches::address_values;
use crate::address::{AddressSet, Family};
use crate::interface::LOOPBACK;
use crate::model::{Builtin, Role, Side};
use crate::service::{TCP, UDP};
use crate::{Hook, RuleSet, State};

/// The set of local ports from which the host has lately sent to the SMC or a DNS server. It
/// identifies replies where connection tracking cannot.
const REQUEST_PORTS_SET: &str = "asking";
const REQUEST_PORT_SECONDS: u64 = 180;

/// After defragmentation and before connection tracking.
const UNTRACKING_PRIORITY: i32 = -310;

/// A server's address and port, with the protocols that it is reached by.
type Server = (SocketAddr, Value);

impl Host {
    /// The lines that a chain with a hook starts with.
    pub(super) fn management(
        &self,
        rules: &RuleSet,
        role: Role,
        objects: &mut Objects,
    ) -> Vec<Line> {
        let Some((hook, _)) = role.hook_and_priority() else {
            return Vec::new();
        };

        let has_early_chains = rules
            .chains
            .iter()
            .any(|chain| chain.role.precedes_tracking());

        let records_ports = (has_early_chains || self.untracked_smc) && !self.servers().is_empty();
        if records_ports {
            objects.insert(REQUEST_PORTS_SET.into(), Object::Set(request_ports_set()));
        }

        let is_main = matches!(role, Role::Main { .. });
        let mut lines = match hook {
            Hook::Prerouting | Hook::Input => self.inbound(role),
            Hook::Output | Hook::Postrouting => self.outbound(role, records_ports && is_main),
            _ => return Vec::new(),
        };

        let accepts_loopback = is_main && rules.builtin.contains(&Builtin::Loopback);
        if !accepts_loopback && !matches!(role, Role::Nat { .. }) {
            lines.extend(self.local_servers(hook));
        }

        let own = is_local_traffic(hook);
        for line in &mut lines {
            line.extend(own.clone());
        }

        if self.dhcp {
            lines.extend(dhcp(hook));
        }

        for line in &mut lines {
            line.push(Statement::Verdict(NftVerdict::Accept));
        }

        lines
    }

    /// Adds the chains that keep management traffic out of connection tracking, whose table drops
    /// new connections when it is full.
    pub(super) fn add_untracking(&self, objects: &mut Objects) {
        let mut arriving = Vec::new();
        let mut leaving = Vec::new();
        if self.untracked_smc {
            arriving.extend(self.untracked_replies());
            arriving.extend(smc_traffic(&self.smc_ports, Field::DPORT));

            leaving.extend(
                self.smc_nodes()
                    .iter()
                    .map(|smc| flow(smc, Side::To, Field::DPORT)),
            );
            leaving.extend(smc_traffic(&self.smc_ports, Field::SPORT));
        }

        if self.untracked_ssh {
            arriving.extend(self.ssh(Side::From, &Field::DPORT));
            leaving.extend(self.ssh(Side::To, &Field::SPORT));
        }

        for (hook, mut lines) in [(Hook::Prerouting, arriving), (Hook::Output, leaving)] {
            if lines.is_empty() {
                continue;
            }

            for line in &mut lines {
                line.extend(is_local_traffic(hook));
                line.push(Statement::Untrack);
            }

            let base = BaseChain {
                kind: ChainType::Filter,
                hook,
                priority: UNTRACKING_PRIORITY,
                drops: false,
                needs_policy: false,
            };

            let chain = Chain {
                base: Some(base),
                lines,
            };
            objects.insert(format!("untrack_{hook}"), Object::Chain(chain));
        }
    }

    /// Matches for the packets that this host forwards between the SMC and others, in either
    /// direction, and whether or not it translates them.
    pub(super) fn relayed(&self) -> Vec<Line> {
        let mut lines = Vec::new();
        for smc in self.smc_nodes() {
            lines.push(flow(&smc, Side::To, Field::DPORT));
            lines.push(flow(&smc, Side::From, Field::SPORT));

            let (address, protocol) = smc;
            let family = Family::of(address.ip());
            lines.push(vec![
                Statement::is_family(family),
                Field::PROTOCOL.is(protocol),
                Field::original_destination(family).is(Value::Address(address.ip())),
                Field::Original("proto-dst").is(Value::Number(address.port().into())),
            ]);
        }

        lines
    }

    /// Whether the management traffic depends on IPv6 neighbour discovery.
    pub(super) fn needs_neighbours(&self) -> bool {
        let is_remote_ipv6 = |(server, _): &Server| server.is_ipv6() && !server.ip().is_loopback();
        let has_ipv6_server = self.servers().iter().any(is_remote_ipv6);
        let has_ipv6_ssh = self
            .failsafe_ssh
            .iter()
            .any(|sources| sources.addr().is_ipv6());
        let runs_an_smc = !self.smc_ports.is_empty() || !self.standby_ports.is_empty();

        has_ipv6_server || has_ipv6_ssh || runs_an_smc
    }

    fn smc_nodes(&self) -> Vec<Server> {
        let nodes: BTreeSet<SocketAddr> = self.smc.iter().copied().map(canonical).collect();

        nodes
            .into_iter()
            .map(|node| (node, Value::Number(UDP.into())))
            .collect()
    }

    /// The SMC's nodes and the DNS servers.
    fn servers(&self) -> Vec<Server> {
        let both = Value::any_of([TCP, UDP].map(|protocol| Value::Number(protocol.into())));
        let resolvers = self
            .dns
            .iter()
            .map(|&dns| (canonical((dns, 53).into()), both.clone()));

        let mut servers: Vec<Server> = self.smc_nodes().into_iter().chain(resolvers).collect();
        servers.sort();
        servers.dedup();
        servers
    }

    fn inbound(&self, role: Role) -> Vec<Line> {
        // Anyone can send from a server's address and port, so a packet must answer one of ours.
        // A flow that is older than connection tracking may have been picked up in either
        // direction, which is why this asks for its state. A NAT chain only leaves it alone.
        let is_nat = matches!(role, Role::Nat { .. });
        let is_reply = match role {
            _ if is_nat => None,
            _ if role.precedes_tracking() => Some(is_to_request_port()),
            _ => states([State::Established]),
        };

        let mut lines = Vec::new();
        for server in self.servers() {
            let mut reply = flow(&server, Side::From, Field::SPORT);
            reply.extend(is_reply.clone());
            lines.push(reply);
        }

        if self.untracked_smc && !is_nat && !role.precedes_tracking() {
            lines.extend(self.untracked_replies());
        }

        lines.extend(smc_traffic(&self.open_ports(role), Field::DPORT));
        lines.extend(self.ssh(Side::From, &Field::DPORT));

        if self.untracked_ssh && !is_nat && !self.failsafe_ssh.is_empty() {
            lines.extend(path_mtu_errors());
        }

        lines
    }

    /// With `records_ports`, requests add their source port to [`REQUEST_PORTS_SET`].
    fn outbound(&self, role: Role, records_ports: bool) -> Vec<Line> {
        let mut lines = Vec::new();
        for server in self.servers() {
            let mut request = flow(&server, Side::To, Field::DPORT);
            if records_ports {
                request.push(Statement::Update {
                    op: SetOp::Update,
                    set: REQUEST_PORTS_SET.into(),
                    key: Field::SPORT,
                    each: None,
                });
            }
            lines.push(request);
        }

        lines.extend(smc_traffic(&self.open_ports(role), Field::SPORT));
        lines.extend(self.ssh(Side::To, &Field::SPORT));

        lines
    }

    fn untracked_replies(&self) -> Vec<Line> {
        let reply = |smc: &Server| {
            [
                flow(smc, Side::From, Field::SPORT),
                vec![is_to_request_port()],
            ]
            .concat()
        };

        self.smc_nodes().iter().map(reply).collect()
    }

    /// Matches for the server's side of each flow, for an SMC or a resolver on this very host.
    fn local_servers(&self, hook: Hook) -> Vec<Line> {
        let (interface, side, port) = match hook {
            Hook::Prerouting | Hook::Input => ("iifname", Side::To, Field::DPORT),
            _ => ("oifname", Side::From, Field::SPORT),
        };
        let on_loopback = Field::Meta(interface).is(Value::Interface(LOOPBACK.into()));
        let line = |server| [vec![on_loopback.clone()], flow(&server, side, port.clone())].concat();
        self.servers().into_iter().map(line).collect()
    }

    /// The ports of an SMC on this host that a chain with this role must leave alone.
    fn open_ports(&self, role: Role) -> Vec<u16> {
        match role {
            Role::Nat { .. } => self.smc_ports.clone(),
            _ => [&self.smc_ports[..], &self.standby_ports].concat(),
        }
    }

    /// Matches for failsafe SSH. They use no state, so a login that is older than connection
    /// tracking goes on.
    fn ssh(&self, side: Side, port: &Field) -> Vec<Line> {
        let sources: AddressSet = self.failsafe_ssh.iter().copied().collect();
        let line = |family: Family| {
            let sources = Field::address(family, side).is(address_values(&sources, family)?);
            let ports = any_port(self.sshd_ports.iter().copied().chain([self.ssh_port]))?;
            Some(vec![
                sources,
                Statement::is_protocol(TCP),
                port.clone().is(ports),
            ])
        };

        Family::BOTH.into_iter().filter_map(line).collect()
    }
}

fn request_ports_set() -> Set {
    Set {
        key: vec![KeyType::Port],
        elements: Elements::Dynamic {
            timeout: REQUEST_PORT_SECONDS,
            has_limits: false,
        },
    }
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

fn any_port(ports: impl Iterator<Item = u16>) -> Option<Value> {
    let ports: BTreeSet<u16> = ports.collect();

    (!ports.is_empty())
        .then(|| Value::any_of(ports.into_iter().map(|port| Value::Number(port.into()))))
}

/// Matches everyone's traffic with an SMC that has these ports on this host.
fn smc_traffic(ports: &[u16], side: Field) -> Option<Line> {
    let ports = any_port(ports.iter().copied())?;

    Some(vec![Statement::is_protocol(UDP), side.is(ports)])
}

fn is_to_request_port() -> Statement {
    Field::DPORT.is(Value::InSet(REQUEST_PORTS_SET.into()))
}

/// The match that leaves out forwarded packets, for the hooks that see those too.
fn is_local_traffic(hook: Hook) -> Option<Statement> {
    match hook {
        Hook::Prerouting => Some(Field::Fib(&["daddr"], "type").is(Value::any_of(
            ["local", "broadcast", "multicast"].map(Value::Word),
        ))),
        Hook::Postrouting => Some(Field::Fib(&["saddr"], "type").is(Value::Word("local"))),
        _ => None,
    }
}

/// Matches the packets that have the server's address on `side` and its port in `port`.
fn flow((server, protocols): &Server, side: Side, port: Field) -> Line {
    vec![
        Field::address(Family::of(server.ip()), side).is(Value::Address(server.ip())),
        Field::PROTOCOL.is(protocols.clone()),
        port.is(Value::Number(server.port().into())),
    ]
}

/// Matches "packet too big" about a connection that is not tracked, which counts as `invalid`. A
/// login through a tunnel hangs without it. TCP itself checks that it quotes one of its segments.
fn path_mtu_errors() -> [Line; 2] {
    let is = |protocol, field, value| Field::Header(protocol, field).is(Value::Number(value));
    let errors = [
        vec![is("icmp", "type", 3), is("icmp", "code", 4)],
        vec![is("icmpv6", "type", 2)],
    ];

    errors.map(|mut line| {
        line.extend(states([State::Invalid]));
        line
    })
}

/// Matches a DHCP client's traffic. A client may have no address yet, so its requests are matched
/// by port alone.
fn dhcp(hook: Hook) -> [Line; 2] {
    let arrives = matches!(hook, Hook::Prerouting | Hook::Input);

    Family::BOTH.map(|family| {
        let (client, server) = family.pick((68, 67), (546, 547));
        let (sport, dport) = if arrives {
            (server, client)
        } else {
            (client, server)
        };

        let mut line = vec![
            Statement::is_protocol(UDP),
            Field::SPORT.is(Value::Number(sport)),
            Field::DPORT.is(Value::Number(dport)),
            Statement::is_family(family),
        ];
        if hook == Hook::Prerouting {
            line.extend(is_local_traffic(hook));
        }
        line
    })
}
