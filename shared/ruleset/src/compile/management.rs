//! What keeps the host manageable. It opens every chain that could drop or translate that traffic.

use std::net::SocketAddr;

use super::Host;
use super::ir::{Elements, Field, Jump, Line, Object, Objects, Set, Statement, Value};
use super::matches::{inline, states};
use crate::address::{AddressSet, Family};
use crate::interface::LOOPBACK;
use crate::model::{Builtin, Role};
use crate::service::{TCP, UDP};
use crate::{Hook, RuleSet, State};

/// The local ports from which the host has lately sent to the SMC or a DNS server. Chains that
/// come before connection tracking tell replies by it.
const ASKING: &str = "asking";
const ASKING_SECONDS: u64 = 180;

impl Host {
    /// The lines that a chain with a hook starts with.
    pub(super) fn management(
        &self,
        rules: &RuleSet,
        role: Role,
        objects: &mut Objects,
    ) -> Vec<Line> {
        let Some((hook, _)) = role.place() else { return Vec::new() };
        let remembers = rules.chains.iter().any(|chain| chain.role.precedes_tracking())
            && !self.servers().is_empty();
        if remembers {
            let elements = Elements::Dynamic { timeout: ASKING_SECONDS, has_limits: false };
            objects.insert(ASKING.into(), Object::Set(Set { key: vec!["inet_service"], elements }));
        }
        let is_main = matches!(role, Role::Main { .. });
        let mut lines = match hook {
            Hook::Prerouting | Hook::Input => self.inbound(role),
            Hook::Output | Hook::Postrouting => self.outbound(remembers && is_main),
            _ => return Vec::new(),
        };
        if !(is_main && rules.builtin.contains(&Builtin::Loopback)
            || matches!(role, Role::Nat { .. }))
        {
            lines.extend(self.local_servers(hook));
        }
        // These hooks see forwarded packets too.
        let own = match hook {
            Hook::Prerouting => Some(
                Field::Fib(&["daddr"], "type")
                    .is(Value::any_of(["local", "broadcast", "multicast"].map(Value::Word))),
            ),
            Hook::Postrouting => Some(Field::Fib(&["saddr"], "type").is(Value::Word("local"))),
            _ => None,
        };
        for line in &mut lines {
            line.extend(own.clone());
        }
        if self.dhcp {
            lines.extend(dhcp(hook, own.filter(|_| hook == Hook::Prerouting)));
        }
        for line in &mut lines {
            line.push(Statement::Verdict(Jump::Accept));
        }
        lines
    }

    /// Whether the management traffic depends on IPv6 neighbour discovery.
    pub(super) fn needs_neighbours(&self) -> bool {
        self.servers().iter().any(|(server, _)| server.is_ipv6() && !server.ip().is_loopback())
            || self.failsafe_ssh.iter().any(|sources| sources.addr().is_ipv6())
    }

    fn servers(&self) -> Vec<(SocketAddr, Value)> {
        let plain =
            |server: &SocketAddr| SocketAddr::new(server.ip().to_canonical(), server.port());
        let smc = self.smc.iter().map(|smc| (plain(smc), Value::Number(UDP.into())));
        let both = || Value::any_of([TCP, UDP].map(|protocol| Value::Number(protocol.into())));
        let mut servers: Vec<_> = smc
            .chain(self.dns.iter().map(|&dns| (plain(&SocketAddr::new(dns, 53)), both())))
            .collect();
        servers.sort();
        servers.dedup();
        servers
    }

    fn inbound(&self, role: Role) -> Vec<Line> {
        // Anyone can send from a server's address and port, so a packet must answer one of ours.
        // A flow that is older than connection tracking may have been picked up in either
        // direction, which is why this asks for its state. A NAT chain only leaves it alone.
        let is_reply = match role {
            Role::Nat { .. } => None,
            _ if role.precedes_tracking() => Some(Field::DPORT.is(Value::InSet(ASKING.into()))),
            _ => states([State::Established].into_iter()),
        };
        let replies = self.servers().into_iter().map(|server| {
            flow(&server, "saddr", Field::SPORT).into_iter().chain(is_reply.clone()).collect()
        });
        replies.chain(self.ssh("saddr", &Field::DPORT)).collect()
    }

    fn outbound(&self, remembers: bool) -> Vec<Line> {
        let remember = remembers.then(|| Statement::Update {
            verb: "update",
            set: ASKING.into(),
            key: Field::SPORT,
            each: None,
        });
        let requests = self.servers().into_iter().map(|server| {
            flow(&server, "daddr", Field::DPORT).into_iter().chain(remember.clone()).collect()
        });
        requests.chain(self.ssh("daddr", &Field::SPORT)).collect()
    }

    /// The other half of each flow, for an SMC or a resolver on this very host.
    fn local_servers(&self, hook: Hook) -> Vec<Line> {
        let (interface, side, port) = match hook {
            Hook::Prerouting | Hook::Input => ("iifname", "daddr", Field::DPORT),
            _ => ("oifname", "saddr", Field::SPORT),
        };
        let on_loopback = Field::Meta(interface).is(Value::Interface(LOOPBACK.into()));
        let line = |server| [vec![on_loopback.clone()], flow(&server, side, port.clone())].concat();
        self.servers().into_iter().map(line).collect()
    }

    /// Needs no state, so that a login that is older than connection tracking goes on.
    fn ssh(&self, side: &'static str, port: &Field) -> Vec<Line> {
        let sources: AddressSet = self.failsafe_ssh.iter().copied().collect();
        let line = |family: Family| {
            let sources = Field::address(family, side).is(inline(&sources, family)?);
            let port = port.clone().is(Value::Number(self.ssh_port.into()));
            Some(vec![sources, Field::PROTOCOL.is(Value::Number(TCP.into())), port])
        };
        Family::BOTH.into_iter().filter_map(line).collect()
    }
}

fn flow((server, protocols): &(SocketAddr, Value), side: &'static str, port: Field) -> Line {
    vec![
        Field::address(Family::of(server.ip()), side).is(Value::Address(server.ip())),
        Field::PROTOCOL.is(protocols.clone()),
        port.is(Value::Number(server.port().into())),
    ]
}

/// A client that has no address yet sends from none of its own, so requests are told by port alone.
fn dhcp(hook: Hook, own: Option<Statement>) -> [Line; 2] {
    [("ipv4", 68, 67), ("ipv6", 546, 547)].map(|(family, client, server)| {
        let arrives = matches!(hook, Hook::Prerouting | Hook::Input);
        let (sport, dport) = if arrives { (server, client) } else { (client, server) };
        let tests = [
            Field::PROTOCOL.is(Value::Number(UDP.into())),
            Field::SPORT.is(Value::Number(sport)),
            Field::DPORT.is(Value::Number(dport)),
            Field::Meta("nfproto").is(Value::Word(family)),
        ];
        tests.into_iter().chain(own.clone()).collect()
    })
}
