//! Keeps the open connections that the rules allow, and ends those that they refuse.
//!
//! Deleting a connection's tracking entry would not end it: if the host sent next, it would be
//! picked up as a new outbound one. So it gets a label, and the table drops what has that label.

mod evaluator;
mod own;
mod relay_check;
mod relays;

use std::net::SocketAddr;
use std::{fmt, io};

use ipnet::IpNet;
use jiff::{SignedDuration, Timestamp};
use ruleset::Host;

use self::evaluator::{Connection, Decision, Evaluator, RulesAt};
use self::own::OwnConnections;
pub(crate) use self::relays::{KEEP_ALIVE, may_relay, relayed};
use crate::netlink::conntrack::{Conntrack, Flow, FlowState};
use crate::netlink::route::Routes;
use crate::netlink::sockets;
use crate::netlink::{TCP, UDP};
use crate::procfs;
use crate::storage::rule_store::Rules;

/// Why the open connections are looked at.
#[derive(Clone, Copy)]
pub(crate) enum Trigger<'a> {
    /// The rules are committed in place of `former`.
    Commit {
        former: Option<&'a Rules>,
        keep_connections: bool,
    },
    /// Rules have expired, the first of them at this time.
    Expiry(Timestamp),
    /// The agent has started, perhaps after an earlier release that ended connections by their
    /// marks.
    Start,
}

/// What became of the open connections.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) ended: usize,
    /// Left open, as it cannot be told whether the rules refuse them.
    pub(crate) unsure: usize,
}

/// Decides which connections to end, and counts them.
struct Enforcer<'a> {
    evaluator: Evaluator<'a>,
    trigger: Trigger<'a>,
    host: &'a Host,
    counts: Counts,
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "connections ended: {}", self.ended)?;

        if self.unsure > 0 {
            let unsure = self.unsure;
            write!(
                formatter,
                "; left open, as their direction or interface is unknown: {unsure}"
            )?;
        }

        Ok(())
    }
}

/// Ends the connections that `rules` are certain to refuse. One that they allow again goes on.
pub(crate) fn end_refused(
    rules: &Rules,
    trigger: Trigger<'_>,
    host: &Host,
) -> anyhow::Result<Counts> {
    let mut enforcer = Enforcer::new(rules, trigger, host)?;
    let mut own = OwnConnections::read()?;

    let mut changes = Vec::new();
    each_flow(|flow| {
        let connection = own.take(&flow);
        if let Some(state) = enforcer.new_state(&connection, Some(&flow)) {
            changes.push((flow, state));
        }
    })?;

    let mut untracked = Vec::new();
    for connection in own.remaining() {
        if enforcer.new_state(&connection, None) == Some(FlowState::Ended) {
            untracked.push(connection);
        }
    }

    // One that cannot be ended must not spare the others, so the first error waits until the end.
    let mut conntrack = Conntrack::open()?;
    let mut outcome = Ok(());
    for (flow, state) in changes {
        outcome = outcome.and(conntrack.set_state(&flow, state));
    }
    for connection in untracked {
        outcome = outcome.and(connection.track(&mut conntrack, FlowState::Ended));
    }
    outcome?;

    Ok(enforcer.counts)
}

/// Has the kernel track the host's open connections, each in the direction in which it was opened.
/// Without this, the first table on a host takes whichever side sends next for the one that began.
///
/// Rules on trial end nothing. For `confirmed` rules no commit will follow, so the connections
/// that they refuse are left out here.
pub(crate) fn track_open(confirmed: Option<&Rules>, host: &Host) -> anyhow::Result<()> {
    let mut evaluator = match confirmed {
        Some(rules) => {
            let present = RulesAt::new(rules, host, Timestamp::now())?;
            Some(Evaluator::new(present, None)?)
        }
        None => None,
    };
    let is_allowed = |connection: &Connection| match &mut evaluator {
        Some(evaluator) => evaluator.decide(connection) != Decision::Refused,
        None => true,
    };
    let open = OwnConnections::read()?.remaining().filter(is_allowed);

    let mut conntrack = Conntrack::open()?;
    for connection in open.chain(agent_connections(host)?) {
        connection.track(&mut conntrack, FlowState::Live)?;
    }

    Ok(())
}

impl<'a> Enforcer<'a> {
    fn new(rules: &'a Rules, trigger: Trigger<'a>, host: &'a Host) -> anyhow::Result<Self> {
        let now = Timestamp::now();
        let former = match trigger {
            Trigger::Commit {
                former: Some(former),
                ..
            } => Some(RulesAt::new(former, host, now)?),
            Trigger::Expiry(time) => {
                let just_before = time - SignedDuration::from_secs(1);
                Some(RulesAt::new(rules, host, just_before)?)
            }
            Trigger::Commit { former: None, .. } | Trigger::Start => None,
        };

        Ok(Self {
            evaluator: Evaluator::new(RulesAt::new(rules, host, now)?, former)?,
            trigger,
            host,
            counts: Counts::default(),
        })
    }

    /// The state that the connection is to have, if that differs from its present one. `flow` is
    /// its conntrack entry, if it has one.
    fn new_state(&mut self, connection: &Connection, flow: Option<&Flow>) -> Option<FlowState> {
        let has_ended_mark = flow.is_some_and(|flow| flow.has_ended_mark);
        let is_concerned = has_ended_mark || !matches!(self.trigger, Trigger::Start);
        if !is_concerned || self.is_guarded(connection) {
            return None;
        }

        let is_ended = flow.is_some_and(|flow| flow.is_ended);
        match self.evaluator.decide(connection) {
            Decision::Allowed if is_ended => Some(FlowState::Live),
            Decision::Allowed => None,
            _ if is_ended || self.is_spared(connection) => None,
            Decision::Unsure => {
                self.counts.unsure += 1;
                None
            }
            Decision::Refused => {
                self.counts.ended += 1;
                Some(FlowState::Ended)
            }
        }
    }

    /// Whether it is to stay open even if the rules refuse it.
    fn is_spared(&mut self, connection: &Connection) -> bool {
        match self.trigger {
            Trigger::Commit {
                keep_connections, ..
            } => keep_connections,
            Trigger::Expiry(_) => self.evaluator.was_refused(connection),
            Trigger::Start => false,
        }
    }

    /// Whether a lock-out guard keeps it open, whatever the rules say.
    fn is_guarded(&mut self, connection: &Connection) -> bool {
        let host = self.host;
        let Connection {
            protocol,
            from,
            to,
            translated_to,
            ..
        } = *connection;

        let has_an_smc_end = [from, to, translated_to]
            .iter()
            .any(|end| host.smc.contains(end));
        if protocol == UDP && has_an_smc_end {
            return true;
        }

        let is_to_a_guarded_port = match protocol {
            UDP => host.smc_ports.contains(&to.port()),
            TCP => {
                let is_ssh = to.port() == host.ssh_port || host.sshd_ports.contains(&to.port());
                let is_failsafe = |sources: &IpNet| sources.contains(&from.ip());
                is_ssh && host.failsafe_ssh.iter().any(is_failsafe)
            }
            _ => false,
        };

        is_to_a_guarded_port && self.evaluator.is_local(translated_to.ip())
    }
}

/// The agent's own connections to the SMC, whose sockets do not name their peer.
fn agent_connections(host: &Host) -> io::Result<Vec<Connection>> {
    let own = procfs::sockets_of("self");
    let mut routes = Routes::open()?;

    let mut listening = sockets::listening()?;
    listening.retain(|socket| own.contains(&socket.inode));

    let mut connections = Vec::new();
    for socket in listening {
        for node in &host.smc {
            if node.is_ipv4() == socket.local.is_ipv4()
                && let Some(source) = routes.to(node.ip(), None).source
            {
                let from = SocketAddr::new(source, socket.local.port());
                connections.push(Connection::new(UDP, from, *node));
            }
        }
    }

    Ok(connections)
}

/// Visits each tracked flow. It asks for none if there are none, as a listing walks the whole
/// machine's table, even if none of that is this namespace's.
fn each_flow(visit: impl FnMut(Flow)) -> io::Result<()> {
    if procfs::conntrack_count() == Some(0) {
        return Ok(());
    }

    Conntrack::open()?.each(visit)
}
