//! The agent's small state files. Each is replaced atomically and carries its format's version.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, bail};
use ipnet::IpNet;
use jiff::{SignedDuration, Timestamp};
use protocol::agent::BanChange;
use ruleset::Containers;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

/// The error for a file that a later release wrote, which must be neither used nor replaced.
#[derive(Debug)]
pub(crate) struct NewerFormat(u32);

impl std::fmt::Display for NewerFormat {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "it has format {} and this release reads up to {FORMAT}; use a newer release",
            self.0
        )
    }
}

impl std::error::Error for NewerFormat {}

/// Reads a state file. `None` if there is no such file.
pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> anyhow::Result<Option<T>> {
    let parse = || {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };

        let Header { format } = serde_json::from_slice(&bytes)?;
        if format > FORMAT {
            bail!(NewerFormat(format));
        }

        let versioned: Versioned<T> = serde_json::from_slice(&bytes)?;
        Ok(Some(versioned.content))
    };

    parse().with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a state file, and takes a damaged one for none. This is for what the SMC or the network
/// can supply again.
pub(crate) fn read_or_default<T: DeserializeOwned + Default>(path: &Path) -> anyhow::Result<T> {
    match read(path) {
        Err(error) if !error.is::<NewerFormat>() => {
            tracing::warn!("{error:#}");
            Ok(T::default())
        }
        stored => Ok(stored?.unwrap_or_default()),
    }
}

pub(crate) fn write(path: &Path, content: &impl Serialize) -> anyhow::Result<()> {
    let versioned = Versioned {
        format: FORMAT,
        content,
    };
    Ok(text::write_private(path, &serde_json::to_vec(&versioned)?)?)
}

/// What must stay open for the SMC to be reached. It is saved so that a boot needs no look-up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SmcRoute {
    /// The addresses of the SMC's nodes.
    pub(crate) smc: Vec<SocketAddr>,
    /// The name servers, if the SMC is known by a name.
    pub(crate) dns: Vec<IpAddr>,
    pub(crate) dhcp: bool,
    /// Each `HOST:PORT` that the SMC has told us of.
    #[serde(default)]
    pub(crate) nodes: Vec<String>,
}

impl SmcRoute {
    pub(crate) const FILE: &str = "route.json";

    /// Where to look for the SMC: the configured addresses, and then the others.
    pub(crate) fn names(&self, configured: &[String]) -> Vec<String> {
        let others = self.nodes.iter().filter(|node| !configured.contains(node));
        configured.iter().chain(others).cloned().collect()
    }
}

/// What the lock-out guards and the `containers` setting need to know of the host. It is saved so
/// that a boot has it before sshd and the containers are up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Guards {
    pub(crate) sshd_ports: Vec<u16>,
    /// The ports on which an SMC listens on this host.
    pub(crate) smc_ports: Vec<u16>,
    /// The ports of the SMC's nodes on this host that are not listening now.
    pub(crate) standby_ports: Vec<u16>,
    /// Whether the guard for the SMC bypasses connection tracking.
    pub(crate) untracked_smc: bool,
    /// Whether the guard for SSH does.
    pub(crate) untracked_ssh: bool,
    pub(crate) containers: Containers,
}

impl Guards {
    pub(crate) const FILE: &str = "guards.json";
}

/// The addresses that are banned on this host.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Bans {
    /// The serial number of the last change.
    pub(crate) serial: u64,
    /// When each ban expires, if it does, by the SMC's clock.
    pub(crate) until: BTreeMap<IpNet, Option<Timestamp>>,
    /// How far that clock was ahead of the host's.
    #[serde(default)]
    pub(crate) skew: SignedDuration,
}

impl Bans {
    pub(crate) const FILE: &str = "bans.json";

    /// Applies the changes that are new, and forgets the bans that had expired when they were
    /// `sent`. No clock but the SMC's makes it forget a ban.
    pub(crate) fn apply(&mut self, changes: &[BanChange], sent: Timestamp) {
        for change in changes {
            if change.serial <= self.serial {
                continue;
            }

            self.serial = change.serial;

            if change.lifted {
                self.until.remove(&change.address);
            } else {
                self.until.insert(change.address, change.expires);
            }
        }

        self.until
            .retain(|_, expires| expires.is_none_or(|expiry| expiry > sent));
    }

    pub(crate) fn any_expires(&self) -> bool {
        self.until.values().any(Option::is_some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_and_a_damaged_file_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("route.json");
        fs::write(&path, r#"{"format": 1, "smc": ["#).unwrap();
        assert_eq!(
            read_or_default::<SmcRoute>(&path).unwrap(),
            SmcRoute::default()
        );

        fs::write(&path, r#"{"format": 2, "smc": {}}"#).unwrap();
        assert!(
            format!("{:#}", read_or_default::<SmcRoute>(&path).unwrap_err())
                .contains("newer release")
        );
    }
}
