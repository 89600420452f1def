//! Finds the ports on which sshd listens.
//!
//! The agent's unit hides other processes from it, and a socket that systemd opens for sshd is in
//! no unit of sshd's. So a port counts by its unit, by its process, or by sshd's own settings.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use super::listeners::Listeners;
use crate::netlink::TCP;
use crate::netlink::sockets::SocketInode;
use crate::procfs;

const UNITS: [&str; 3] = ["ssh", "sshd", "dropbear"];
const PROGRAMS: [&str; 2] = ["sshd", "dropbear"];
const SETTINGS_FOLDER: &str = "/etc/ssh";
const UNITS_FOLDER: &str = "/etc/systemd/system";

/// How deep one file of settings may include another.
const MAX_INCLUDES: usize = 4;

/// Caches sshd's ports until root's listening sockets change.
#[derive(Default)]
pub(crate) struct Sshd {
    /// Root's listening sockets when `ports` were found.
    seen: BTreeSet<SocketInode>,
    ports: BTreeSet<u16>,
}

impl Sshd {
    pub(crate) fn ports(&mut self, listeners: &Listeners) -> Vec<u16> {
        // Only root's count, as any user could name a program sshd.
        let roots: Vec<_> = listeners
            .all()
            .filter(|(socket, _)| socket.protocol == TCP && socket.user == 0)
            .collect();

        let inodes: BTreeSet<SocketInode> = roots.iter().map(|(socket, _)| socket.inode).collect();

        if inodes != self.seen {
            let configured = configured_ports();
            let held = sockets_of_sshd();
            let its_own = roots.iter().filter(|(socket, unit)| {
                unit.is_some_and(is_sshds_unit)
                    || held.contains(&socket.inode)
                    || configured.contains(&socket.local.port())
            });

            // A forwarded port or X11 display of one of its sessions is on the loopback.
            let reachable = its_own.filter(|(socket, _)| !socket.local.ip().is_loopback());
            self.ports = reachable.map(|(socket, _)| socket.local.port()).collect();
            self.seen = inodes;
        }

        self.ports.iter().copied().collect()
    }
}

fn is_sshds_unit(unit: &str) -> bool {
    unit.split(['.', '@'])
        .next()
        .is_some_and(|name| UNITS.contains(&name))
}

fn sockets_of_sshd() -> HashSet<SocketInode> {
    let is_sshd = |process: &String| {
        let name = fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_default();
        PROGRAMS.contains(&name.trim_end())
    };

    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| entry.file_name().into_string().ok());

    processes
        .filter(is_sshd)
        .flat_map(|process| procfs::sockets_of(&process))
        .collect()
}

fn configured_ports() -> BTreeSet<u16> {
    let mut ports = BTreeSet::new();
    let folder = Path::new(SETTINGS_FOLDER);
    read_ports(
        &folder.join("sshd_config"),
        folder,
        MAX_INCLUDES,
        &mut ports,
    );

    for unit in ["ssh.socket", "sshd.socket"].map(|name| Path::new(UNITS_FOLDER).join(name)) {
        let drop_ins = matching(&unit.with_extension("socket.d").join("*.conf"));
        for file in drop_ins.iter().chain([&unit]) {
            read_ports(file, folder, 0, &mut ports);
        }
    }

    ports
}

/// Adds the ports that sshd's settings, or a socket unit, name. `Include` starts at `folder`.
fn read_ports(file: &Path, folder: &Path, includes: usize, ports: &mut BTreeSet<u16>) {
    for line in text::read(file).unwrap_or_default().lines() {
        let line = line.split('#').next().unwrap_or_default();
        let words = line.split(|character: char| character.is_whitespace() || character == '=');
        let mut words = words
            .map(|word| word.trim_matches('"'))
            .filter(|word| !word.is_empty());

        match words.next().unwrap_or_default().to_lowercase().as_str() {
            "port" | "listenaddress" | "listenstream" => {
                ports.extend(words.next().and_then(port_in))
            }
            "include" if includes > 0 => {
                for included in words.flat_map(|pattern| matching(&folder.join(pattern))) {
                    read_ports(&included, folder, includes - 1, ports);
                }
            }
            _ => {}
        }
    }
}

/// The port of `2222`, `host:2222` or `[::1]:2222`. A bare address has none.
fn port_in(word: &str) -> Option<u16> {
    match word.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => port.parse().ok(),
        Some(_) => None,
        None => word.parse().ok(),
    }
}

/// The files for a path whose last part may have one `*`.
fn matching(pattern: &Path) -> Vec<PathBuf> {
    let name = pattern.file_name().unwrap_or_default().to_string_lossy();
    let (Some(folder), Some((start, end))) = (pattern.parent(), name.split_once('*')) else {
        return vec![pattern.to_owned()];
    };

    let fits = |entry: &fs::DirEntry| {
        entry
            .file_name()
            .to_str()
            .is_some_and(|name| name.starts_with(start) && name.ends_with(end))
    };

    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter(fits).map(|entry| entry.path()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_read_in_each_form_that_sshd_takes() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
        write(
            "sshd_config",
            "#Port 22\r\n  port=2201 # moved\nListenAddress 10.0.0.1:2202\nListenAddress fd00::22\n\
             ListenAddress [fd00::1]:2203 rdomain blue\nInclude \"more-*.conf\" sshd_config\n",
        );

        write("more-cloud.conf", "Port\t\"2204\"");
        write("more-old.conf.bak", "Port 2205");

        let mut ports = BTreeSet::new();
        read_ports(
            &folder.path().join("sshd_config"),
            folder.path(),
            MAX_INCLUDES,
            &mut ports,
        );

        assert_eq!(ports, [2201, 2202, 2203, 2204].into());
    }
}
