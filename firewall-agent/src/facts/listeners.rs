//! The host's listening sockets, and the systemd unit of each.

use std::collections::{BTreeSet, HashMap};
use std::io;

use protocol::facts::Listener;
use ruleset::service_name;

use super::units;
use crate::netlink::UDP;
use crate::netlink::sockets::{self, CgroupId, Socket, SocketInode};
use crate::procfs;

/// Follows the listening sockets from one snapshot to the next.
#[derive(Default)]
pub(crate) struct Listeners {
    sockets: Vec<Socket>,
    /// UDP sockets that were new last time. They may be clients', so they count only if seen again.
    unconfirmed: BTreeSet<SocketInode>,
    /// Each control group's unit, if it has one.
    units: HashMap<CgroupId, Option<String>>,
}

impl Listeners {
    pub(crate) fn update(&mut self) -> io::Result<()> {
        let ephemeral = procfs::ephemeral_ports();
        let may_be_a_client =
            |socket: &Socket| socket.protocol == UDP && ephemeral.contains(&socket.local.port());

        let mut found = sockets::listening()?;
        let known: BTreeSet<SocketInode> = self.sockets.iter().map(|socket| socket.inode).collect();
        let own = procfs::sockets_of("self");
        found.retain(|socket| !own.contains(&socket.inode));

        let is_new = |socket: &mut Socket| {
            may_be_a_client(socket)
                && !known.contains(&socket.inode)
                && !self.unconfirmed.contains(&socket.inode)
        };

        self.unconfirmed = found
            .extract_if(.., is_new)
            .map(|socket| socket.inode)
            .collect();
        self.sockets = found;

        self.name_units();

        Ok(())
    }

    /// Each socket with its unit.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&Socket, Option<&str>)> {
        self.sockets.iter().map(|socket| {
            let unit = socket
                .cgroup
                .and_then(|group| self.units.get(&group)?.as_deref());
            (socket, unit)
        })
    }

    pub(super) fn describe(&self) -> Vec<Listener> {
        let mut sockets: Vec<_> = self.all().collect();
        sockets.sort_by_key(|(socket, unit)| {
            (socket.protocol, socket.local.port(), socket.local, *unit)
        });

        let describe = |(socket, unit): (&Socket, Option<&str>)| Listener {
            service: service_name(socket.protocol, socket.local.port()),
            address: socket.local.ip(),
            unit: unit.map(str::to_owned),
            user: socket.user,
        };

        let mut listeners: Vec<Listener> = sockets.into_iter().map(describe).collect();
        listeners.dedup();
        listeners
    }

    /// Finds the sockets' units. It walks the control groups only when a socket is in a new one.
    fn name_units(&mut self) {
        let groups: Vec<CgroupId> = self
            .sockets
            .iter()
            .filter_map(|socket| socket.cgroup)
            .collect();

        if groups.iter().all(|group| self.units.contains_key(group)) {
            return;
        }

        let found = units::of_groups(&groups);
        self.units = groups
            .into_iter()
            .map(|group| (group, found.get(&group).cloned()))
            .collect();
    }
}
