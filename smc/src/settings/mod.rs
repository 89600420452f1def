//! `smc.toml` as plain data. Each table is checked as it is read, and nothing here acts on it.

mod exporters;
mod login;
mod names;
mod oidc;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use console::Span;
use serde::Deserialize;

pub(crate) use self::exporters::{Metrics, Webhook};
use self::login::Certificates;
pub(crate) use self::login::Login;
pub(crate) use self::names::{AFFILIATION, ROLE, check_name, check_role};
pub(crate) use self::oidc::{Oidc, Source, check_value};

pub(crate) const FILE: &str = "smc.toml";

/// The whole of `smc.toml`. It has no `Debug`, since it may hold a password.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// The `HOST:PORT` at which peers reach this node.
    pub(crate) address: String,
    /// The address to bind. By default every address of the machine, with the port of `address`.
    pub(crate) listen: Option<SocketAddr>,
    /// PostgreSQL's URL. By default the data is in a SQLite file in the folder.
    pub(crate) database: Option<String>,
    /// The CA of PostgreSQL's certificate. By default, those that the system trusts.
    pub(crate) database_ca: Option<PathBuf>,
    /// Leaves the configuration service to the workers.
    #[serde(default)]
    pub(crate) workers_only: bool,
    #[serde(default)]
    pub(crate) log: console::LogFormat,
    #[serde(default)]
    pub(crate) login: Login,
    pub(crate) oidc: Option<Oidc>,
    #[serde(default)]
    pub(crate) certificates: Certificates,
    pub(crate) metrics: Option<Metrics>,
    pub(crate) webhook: Option<Webhook>,
    #[serde(default)]
    pub(crate) deployment: Deployment,
    #[serde(default)]
    pub(crate) history: History,
    #[serde(default)]
    pub(crate) events: Events,
    #[serde(default)]
    pub(crate) audit: Audit,
}

/// The table `[deployment]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Deployment {
    /// How long hosts have for each step of a rollout.
    pub(crate) step_timeout: Span,
    /// How long a host keeps unconfirmed rules without hearing from the SMC.
    pub(crate) revert_after: Span,
}

/// The table `[history]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct History {
    /// Each organisation's room for earlier rule sets and lists. Deployments and revisions each get
    /// as much again.
    pub(crate) max_kib: u64,
}

/// The table `[events]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Events {
    pub(crate) max_age: Span,
    pub(crate) max_kib: u64,
    pub(crate) max_kib_per_firewall: u64,
    /// How many events one firewall may send in a second. A burst may be ten times that, and
    /// at least 2,000.
    pub(crate) per_second: u32,
}

/// The table `[audit]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Audit {
    pub(crate) max_age: Span,
    /// The room for logins and denials. Records of changes do not count.
    pub(crate) max_kib: u64,
}

const SECONDS_PER_DAY: u64 = 86_400;

impl Default for Deployment {
    fn default() -> Self {
        Self {
            step_timeout: Span(Duration::from_secs(180)),
            revert_after: Span(Duration::from_secs(30)),
        }
    }
}

impl Default for History {
    fn default() -> Self {
        Self { max_kib: 256 << 10 }
    }
}

impl Default for Events {
    fn default() -> Self {
        Self {
            max_age: Span(Duration::from_secs(30 * SECONDS_PER_DAY)),
            max_kib: 256 << 10,
            max_kib_per_firewall: 16 << 10,
            per_second: 1000,
        }
    }
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            max_age: Span(Duration::from_secs(400 * SECONDS_PER_DAY)),
            max_kib: 64 << 10,
        }
    }
}

impl Settings {
    /// Reads the `smc.toml` in an SMC's folder.
    pub(crate) fn read(directory: &Path) -> anyhow::Result<Self> {
        let path = directory.join(FILE);
        match text::read(&path) {
            Err(error) if error.is_not_found() => {
                bail!(
                    "{} is not an SMC's folder; make one with `smc init`",
                    directory.display()
                )
            }
            source => Self::parse(&path.to_string_lossy(), &source?),
        }
    }

    pub(crate) fn parse(file: &str, source: &str) -> anyhow::Result<Self> {
        let settings: Self = text::from_toml(file, source)?;
        settings
            .port()
            .with_context(|| format!("{file}: `address`"))?;
        Ok(settings)
    }

    /// What `smc init` writes.
    pub(crate) fn template(address: &str) -> String {
        format!(
            "# The other settings, and their defaults, are in the manual under \"Operating\".\naddress = {}\n",
            toml::Value::from(address)
        )
    }

    pub(crate) fn port(&self) -> anyhow::Result<u16> {
        port_of(&self.address)
    }
}

/// Checks that an address is `HOST:PORT`, and returns the port.
pub(crate) fn port_of(address: &str) -> anyhow::Result<u16> {
    let is_host = |host: &str| {
        !host.is_empty()
            && (!host.contains([':', ' ', '/']) || address.parse::<SocketAddr>().is_ok())
    };

    let port = address
        .rsplit_once(':')
        .filter(|(host, _)| is_host(host))
        .and_then(|(_, port)| port.parse().ok());

    port.filter(|&port| port != 0).with_context(|| {
        format!(
            "`{address}` is not HOST:PORT; write it as smc.example.com:7443 or [2001:db8::1]:7443"
        )
    })
}
