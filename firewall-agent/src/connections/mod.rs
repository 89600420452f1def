//! Keeps the open connections that the rules allow, and ends those that they refuse.
//!
//! Deleting a connection's tracking entry would not end it: if the host sent next, it would be picked
//! up as a new outbound one. So it gets a label, and the table drops what has that label.

mod evaluator;
mod own;
mod relay_check;
mod relays;

use std::net::SocketAddr;
use std::{fmt, io};

use jiff::{SignedDuration, Timestamp};
use ruleset::Host;

use self::evaluator::{Connection, Decision, Evaluator, RulesAt};
use self::own::OwnConnections;
pub(crate) use self::relays::{KEEP_ALIVE, may_relay, relayed};
use crate::netlink::conntrack::{Conntrack, Flow};
use crate::netlink::route::Routes;
use crate::netlink::sockets::{self, TCP, UDP};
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
    /// The agent has started, perhaps after one that ended connections by their marks.
    Start,
}

/// What became of the open connections.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) ended: usize,
    pub(crate) unsure: usize,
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
    let now = Timestamp::now();
    let (former, former_time) = match trigger {
        Trigger::Commit { former, .. } => (former, now),
        Trigger::Expiry(time) => (Some(rules), time - SignedDuration::from_secs(1)),
        Trigger::Start => (None, now),
    };

    let former = former
        .map(|rules| RulesAt::new(rules, host, former_time))
        .transpose()?;
    let mut evaluator = Evaluator::new(RulesAt::new(rules, host, now)?, former)?;

    // Returns whether the connection is to be ended from now on, if that is to change.
    let mut counts = Counts::default();
    let mut decide = |connection: &Connection, flow: Option<&Flow>| {
        let is_ended = flow.is_some_and(|flow| flow.is_ended);
        let has_ended_mark = flow.is_some_and(|flow| flow.has_ended_mark);
        let is_concerned = has_ended_mark || !matches!(trigger, Trigger::Start);
        if !is_concerned || is_guarded(connection, host, &mut evaluator) {
            return None;
        }

        let decision = evaluator.decide(connection);
        if is_ended || decision == Decision::Allowed {
            return (is_ended && decision == Decision::Allowed).then_some(false);
        }

        let is_spared = match trigger {
            Trigger::Commit {
                keep_connections, ..
            } => keep_connections,
            Trigger::Expiry(_) => evaluator.was_refused(connection),
            Trigger::Start => false,
        };

        let ends = decision == Decision::Refused && !is_spared;
        counts.ended += usize::from(ends);
        counts.unsure += usize::from(decision == Decision::Unsure && !is_spared);
        ends.then_some(true)
    };

    let mut own = OwnConnections::read()?;
    let mut changes = Vec::new();
    each_flow(|flow| {
        let connection = own.take(&flow);
        changes.extend(decide(&connection, Some(&flow)).map(|ended| (flow, ended)));
    })?;

    let untracked: Vec<Connection> = own
        .remaining()
        .filter(|connection| decide(connection, None).is_some())
        .collect();

    // One that cannot be ended must not spare the others.
    let mut conntrack = Conntrack::open()?;
    let mut outcome = Ok(());
    for (flow, ended) in changes {
        outcome = outcome.and(conntrack.set_ended(&flow, ended));
    }

    for Connection {
        protocol, from, to, ..
    } in untracked
    {
        outcome = outcome.and(conntrack.add(protocol, from, to, true));
    }

    Ok(outcome.map(|()| counts)?)
}

/// Has the kernel track the host's open connections, each in the direction in which it was opened.
/// Without this, the first table on a host takes whichever side sends next for the one that began.
///
/// Rules on trial end nothing. Of `confirmed` rules no commit will come, so what they refuse is
/// left out.
pub(crate) fn track_open(confirmed: Option<&Rules>, host: &Host) -> anyhow::Result<()> {
    let rules_at = confirmed
        .map(|rules| RulesAt::new(rules, host, Timestamp::now()))
        .transpose()?;
    let mut evaluator = rules_at
        .map(|rules_at| Evaluator::new(rules_at, None))
        .transpose()?;

    let is_allowed = |connection: &Connection| {
        evaluator
            .as_mut()
            .is_none_or(|evaluator| evaluator.decide(connection) != Decision::Refused)
    };

    let open = OwnConnections::read()?.remaining().filter(is_allowed);

    let mut conntrack = Conntrack::open()?;
    for Connection {
        protocol, from, to, ..
    } in open.chain(agent_connections(host)?)
    {
        conntrack.add(protocol, from, to, false)?;
    }

    Ok(())
}

/// The agent's own connections to the SMC, whose sockets do not name their peer.
fn agent_connections(host: &Host) -> io::Result<Vec<Connection>> {
    let own = procfs::sockets_of("self");
    let mut routes = Routes::open()?;

    let mut connections = Vec::new();
    for socket in sockets::listening()?
        .iter()
        .filter(|socket| own.contains(&socket.inode))
    {
        for node in host
            .smc
            .iter()
            .filter(|node| node.is_ipv4() == socket.local.is_ipv4())
        {
            let source = routes.to(node.ip(), None).source;
            let from = source.map(|source| SocketAddr::new(source, socket.local.port()));
            connections.extend(from.map(|from| Connection::new(UDP, from, *node)));
        }
    }

    Ok(connections)
}

/// Listing walks the whole machine's table, even if none of it is this namespace's.
fn each_flow(visit: impl FnMut(Flow)) -> io::Result<()> {
    if procfs::conntrack_count() == Some(0) {
        return Ok(());
    }

    Conntrack::open()?.each(visit)
}

/// Whether a lock-out guard keeps it open, whatever the rules say.
fn is_guarded(connection: &Connection, host: &Host, evaluator: &mut Evaluator<'_>) -> bool {
    let Connection {
        protocol,
        from,
        to,
        translated_to,
        ..
    } = *connection;

    let is_served = match protocol {
        UDP if [from, to, translated_to]
            .iter()
            .any(|end| host.smc.contains(end)) =>
        {
            return true;
        }
        UDP => host.smc_ports.contains(&to.port()),
        TCP if to.port() == host.ssh_port || host.sshd_ports.contains(&to.port()) => host
            .failsafe_ssh
            .iter()
            .any(|sources| sources.contains(&from.ip())),
        _ => false,
    };

    is_served && evaluator.is_local(translated_to.ip())
}
