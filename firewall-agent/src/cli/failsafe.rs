//! Finds and describes the failsafe: the SSH access that stays open whatever the rules say.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{env, fs};

use console::note;

use crate::facts::{Listeners, Sshd};

/// How many processes are searched for the login's variables, from this one upwards.
const MAX_ANCESTORS: usize = 16;

/// The SSH login in which this command runs.
#[derive(Clone, Copy)]
pub(super) struct SshLogin {
    pub(super) from: IpAddr,
    /// The port on this host that it came to.
    pub(super) port: u16,
}

impl SshLogin {
    pub(super) fn find() -> Option<Self> {
        let is_elevated = ["SUDO_USER", "DOAS_USER"]
            .iter()
            .any(|name| env::var_os(name).is_some());

        let login = match env::var("SSH_CONNECTION").or_else(|_| env::var("SSH_CLIENT")) {
            Ok(login) => login,
            Err(_) if is_elevated => inherited_login()?,
            Err(_) => return None,
        };

        let mut words = login.split_whitespace();
        let address: IpAddr = words.next()?.split('%').next()?.parse().ok()?;

        Some(Self {
            from: address.to_canonical(),
            port: words.last()?.parse().ok()?,
        })
    }
}

pub(super) fn sshd_ports() -> Vec<u16> {
    let mut listeners = Listeners::default();
    listeners.update().ok();

    Sshd::default().ports(&listeners)
}

/// Tells the user from where SSH stays open, or warns that it may not.
pub(super) fn explain(sources: &[String], configured_port: u16, sshd_ports: &[u16]) {
    if sources.is_empty() {
        note("warning: there is no failsafe SSH source, so only the deployed rules can let SSH in");
        return;
    }

    let open = sshd_ports
        .iter()
        .copied()
        .chain([configured_port])
        .collect();
    note(format!(
        "SSH stays open from {}, to {}.",
        sources.join(", "),
        describe_ports(&open)
    ));

    if sshd_ports.is_empty() && SshLogin::find().is_none() {
        note("warning: no sshd is found yet; if it is not called so, set `ssh_port` in agent.toml");
    }
}

/// As in "ports 22, 2222".
pub(super) fn describe_ports(ports: &BTreeSet<u16>) -> String {
    let numbers: Vec<String> = ports.iter().map(u16::to_string).collect();
    let plural = if numbers.len() == 1 { "" } else { "s" };

    format!("port{plural} {}", numbers.join(", "))
}

/// The nearest ancestor's `SSH_CONNECTION`. sudo clears the environment, but the shell above it
/// still has it.
fn inherited_login() -> Option<String> {
    std::iter::successors(Some("self".to_owned()), |process| parent_of(process))
        .take(MAX_ANCESTORS)
        .find_map(|process| ssh_connection_of(&process))
}

fn parent_of(process: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?;
    Some(parent.trim().to_owned())
}

fn ssh_connection_of(process: &str) -> Option<String> {
    let environment = fs::read(format!("/proc/{process}/environ")).ok()?;
    let value = environment
        .split(|&byte| byte == 0)
        .find_map(|pair| pair.strip_prefix(b"SSH_CONNECTION="))?;

    String::from_utf8(value.to_vec()).ok()
}
