//! `agent.toml`: the settings that only this host decides.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;
use console::{LogFormat, Span};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

pub(crate) const FILE: &str = "agent.toml";
/// A copy of that file as it was when it was last read without an error.
const LAST_GOOD: &str = "agent.last-good.toml";

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// Each `HOST:PORT` of the SMC.
    pub(crate) smc: Vec<String>,
    #[serde(deserialize_with = "failsafe_sources")]
    pub(crate) failsafe_ssh: Vec<IpNet>,
    pub(crate) ssh_port: u16,
    /// Whether DHCP is kept open. By default it is kept open once the host is seen to have a lease.
    pub(crate) dhcp: Option<bool>,
    pub(crate) log: LogFormat,
    pub(crate) nflog_group: u16,
    /// The time that `nft` has for a small change; a large one gets longer.
    pub(crate) nft_timeout: Span,
    /// How often hit counts are sent.
    pub(crate) report_interval: Span,
    pub(crate) spool_kib: u64,
    /// Suricata's `eve.json`.
    pub(crate) suricata: Option<PathBuf>,
    pub(crate) health: Vec<HealthCheck>,
    /// What is wrong with `agent.toml`, if these are the last good settings in its place.
    #[serde(skip)]
    pub(crate) fault: Option<String>,
}

/// A check that must pass for new rules to be kept.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HealthCheck {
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
            fault: None,
        }
    }
}

impl Settings {
    /// Reads `agent.toml`. If it has an error, this gives the last good settings, if there are any:
    /// a slip in the file must cost neither the failsafe nor the agent.
    pub(crate) fn read(directory: &Path) -> anyhow::Result<Self> {
        let path = directory.join(FILE);
        let copy = directory.join(LAST_GOOD);
        let source = text::read(&path);
        if source.as_ref().is_err_and(|error| error.is_not_found()) {
            bail!(
                "{} is not enrolled; run `firewall-agent enroll`",
                directory.display()
            );
        }

        let last_good = text::read(&copy).ok();
        let parsed = source.map_err(anyhow::Error::from).and_then(|source| {
            let settings = Self::parse(&path, &source)?;
            if last_good.as_ref() != Some(&source) {
                text::write_private(&copy, source.as_bytes()).ok();
            }
            Ok(settings)
        });

        let Err(error) = parsed else { return parsed };
        let Some(Ok(mut settings)) = last_good.map(|source| Self::parse(&copy, &source)) else {
            return Err(error);
        };

        settings.fault = Some(format!(
            "{}; the last good settings are in use",
            in_one_line(&error)
        ));
        Ok(settings)
    }

    pub(crate) fn spool_bytes(&self) -> u64 {
        self.spool_kib.saturating_mul(1024)
    }

    fn parse(path: &Path, source: &str) -> anyhow::Result<Self> {
        let settings: Self = text::from_toml(&path.to_string_lossy(), source)?;
        if settings.smc.is_empty() {
            bail!(
                "{} lacks the SMC's address; add smc = [\"HOST:PORT\"]",
                path.display()
            );
        }

        if !settings.health.iter().all(HealthCheck::has_one_target) {
            bail!(
                "{}: each [[health]] has either tcp = \"ADDRESS:PORT\" or command = [\"PROGRAM\", ...]",
                path.display()
            );
        }

        Ok(settings)
    }
}

impl HealthCheck {
    /// Whether it has an address or a command, and not both.
    fn has_one_target(&self) -> bool {
        let has_command = self.command.as_ref().is_some_and(|words| !words.is_empty());
        self.tcp.is_some() != has_command
    }
}

fn in_one_line(error: &anyhow::Error) -> String {
    let Some(diagnostic) = error.downcast_ref::<text::Diagnostic>() else {
        return format!("{error:#}");
    };

    // The list of all known keys would drown the rest.
    let message = diagnostic
        .message()
        .split(", expected one of")
        .next()
        .unwrap_or_default();

    let help = diagnostic
        .help()
        .map(|help| format!(" ({help})"))
        .unwrap_or_default();

    format!("{FILE}, line {}: {message}{help}", diagnostic.line())
}

/// Refuses failsafe sources that together leave SSH open to everyone.
pub(crate) fn check_failsafe(sources: &[IpNet]) -> Result<(), &'static str> {
    let merged = IpNet::aggregate(&sources.to_vec());
    if merged.iter().any(|network| network.prefix_len() == 0) {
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
    check_failsafe(&sources).map_err(de::Error::custom)?;

    Ok(sources)
}
