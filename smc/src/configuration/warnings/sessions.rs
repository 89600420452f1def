//! Which open SSH sessions a rule set ends.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use protocol::facts::Session;
use ruleset::{Hook, Packet, State};

use super::host_rules::{HostRules, TCP};

impl HostRules<'_> {
    /// The sources of the sessions that would end.
    pub(super) fn ended_sessions(&self, failsafe: &[IpNet]) -> BTreeSet<IpAddr> {
        // A failsafe for any IPv6 source lets neighbour discovery through as well.
        let failsafe_allows_discovery = failsafe.iter().any(|sources| sources.addr().is_ipv6());

        let mut ended = BTreeSet::new();
        for session in &self.facts.ssh.sessions {
            let source = session.from.ip();
            if failsafe.iter().any(|sources| sources.contains(&source)) {
                continue;
            }

            if self.refuses_packets_of(session)
                || (!failsafe_allows_discovery && self.refuses_discovery(session))
            {
                ended.insert(source);
            }
        }

        ended
    }

    /// Whether the rules refuse a session's first packet, or its later ones in either direction.
    fn refuses_packets_of(&self, session: &Session) -> bool {
        let Session {
            from,
            to,
            ref interface,
        } = *session;

        let mut first = Packet::of_connection(Hook::Input, TCP, from, to, to, self.now);
        first.in_interface.clone_from(interface);

        let mut later = first.clone();
        later.state = State::Established;

        let mut reply = Packet::of_connection(Hook::Output, TCP, to, from, from, self.now);
        reply.out_interface.clone_from(interface);
        reply.state = State::Established;

        [first, later, reply]
            .iter()
            .any(|packet| self.refuses(packet))
    }

    /// Whether the rules refuse the neighbour discovery that a session over IPv6 needs.
    fn refuses_discovery(&self, session: &Session) -> bool {
        let Session {
            from,
            to,
            interface,
        } = session;

        let advertisement =
            Packet::to_service(Hook::Input, from.ip(), to.ip(), "icmpv6/136", self.now);

        advertisement.is_ok_and(|mut packet| {
            packet.in_interface.clone_from(interface);
            packet.state = State::Untracked;
            self.tracer.trace_from_anywhere(&packet).is_refused()
        })
    }
}
