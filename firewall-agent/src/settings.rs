//! `agent.toml`: what only this host decides.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;
use console::{LogFormat, Span};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

pub(crate) const FILE: &str = "agent.toml";

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// Each `HOST:PORT` of the SMC.
    pub(crate) smc: Vec<String>,
    #[serde(deserialize_with = "failsafe_sources")]
    pub(crate) failsafe_ssh: Vec<IpNet>,
    pub(crate) ssh_port: u16,
    /// By default, DHCP is kept open once the host is seen to have a lease.
    pub(crate) dhcp: Option<bool>,
    pub(crate) log: LogFormat,
    pub(crate) nflog_group: u16,
    /// For a small change; a large one gets longer.
    pub(crate) nft_timeout: Span,
    /// How often hit counts are sent.
    pub(crate) report_interval: Span,
    pub(crate) spool_kib: u64,
    /// Suricata's `eve.json`.
    pub(crate) suricata: Option<PathBuf>,
    pub(crate) health: Vec<Health>,
}

/// A check that must pass for new rules to be kept.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Health {
    pub(crate) tcp: Option<SocketAddr>,
    /// A program and its arguments.
    pub(crate) command: Option<Vec<String>>,
    pub(crate) timeout: Option<Span>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            smc: Vec::new(),
            failsafe_ssh: Vec::new(),
            ssh_port: 22,
            dhcp: None,
            log: LogFormat::Text,
            nflog_group: 7443,
            nft_timeout: Span(Duration::from_secs(20)),
            report_interval: Span(Duration::from_secs(10)),
            spool_kib: 32 << 10,
            suricata: None,
            health: Vec::new(),
        }
    }
}

impl Settings {
    pub(crate) fn read(directory: &Path) -> anyhow::Result<Self> {
        let path = directory.join(FILE);
        let source = match text::read(&path) {
            Err(error) if error.is_not_found() => {
                bail!("{} is not enrolled; run `firewall-agent enroll`", directory.display())
            }
            source => source?,
        };
        let settings: Self = text::from_toml(&path.to_string_lossy(), &source)?;
        if settings.smc.is_empty() {
            bail!("{} lacks the SMC's address; add smc = [\"HOST:PORT\"]", path.display());
        }
        if settings.health.iter().any(|check| {
            check.tcp.is_some() == check.command.as_ref().is_some_and(|words| !words.is_empty())
        }) {
            bail!(
                "{}: each [[health]] has either tcp = \"ADDRESS:PORT\" or command = [\"PROGRAM\", ...]",
                path.display()
            );
        }
        Ok(settings)
    }
}

pub(crate) fn check_failsafe(sources: &[IpNet]) -> Result<(), &'static str> {
    if IpNet::aggregate(&sources.to_vec()).iter().any(|network| network.prefix_len() == 0) {
        return Err(
            "the failsafe SSH sources cover every address; name the networks that you administer from",
        );
    }
    Ok(())
}

fn failsafe_sources<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let written = Vec::<String>::deserialize(deserializer)?;
    let sources = written.iter().map(|source| {
        console::parse_network(source)
            .map_err(|why| de::Error::custom(format!("`{source}`: {why}")))
    });
    let sources = sources.collect::<Result<Vec<_>, _>>()?;
    check_failsafe(&sources).map(|()| sources).map_err(de::Error::custom)
}
