//! `firewall-agent enroll`.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use console::{Access, Output, note};
use ipnet::IpNet;
use protocol::gate::{Enrolment, JoinToken, Question};
use rcgen::{CertificateParams, KeyPair};
use serde_json::json;
use space::net::{Dialer, resolve_all};
use space::{ErrorKind, POLICY, Policy, Query, Timeout};
use toml_edit::{Array, DocumentMut, value};

use crate::control;
use crate::facts::{Listeners, Sshd};
use crate::local_space::AdminAccess;
use crate::settings::{self, Settings, check_failsafe};
use crate::storage::identity::Identity;

const DEFAULT_POLICY: &str = include_str!("../../../policies/agent.policy");
const RETRY_PERIOD: Duration = Duration::from_secs(1800);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The join token; - is standard input
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// Keep SSH open from here, whatever the rules; may be repeated [default: this SSH login's address]
    #[arg(long, value_name = "CIDR", value_parser = console::parse_network)]
    failsafe_ssh: Vec<IpNet>,
    /// This host's own access rules, instead of the default ones
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The firewall's id, with a token that is for many hosts [default: the host name]
    #[arg(long, value_name = "ID")]
    name: Option<String>,
}

impl Arguments {
    /// All that can fail here comes before the token is spent.
    pub(crate) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        let token = JoinToken::decode(&text::read(&self.token_file)?)
            .with_context(|| self.token_file.display().to_string())?;
        let policy = match &self.policy {
            Some(path) => Policy::parse(&path.to_string_lossy(), &text::read(path)?)?,
            None => Policy::parse("agent.policy", DEFAULT_POLICY)?,
        };

        let sshd_ports = find_sshd();
        let (settings, failsafe) = self.settings(directory, &token, &sshd_ports)?;

        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;

        let own = AdminAccess::open(directory).await?;

        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        let request_pem = CertificateParams::default()
            .serialize_request(&key)?
            .pem()?;

        let name = self.name.or_else(|| {
            Some(
                fs::read_to_string("/proc/sys/kernel/hostname")
                    .ok()?
                    .trim()
                    .to_owned(),
            )
        });

        let question = Question::Enrol {
            secret: token.secret,
            request_pem,
            name,
        };

        let Enrolment {
            firewall,
            organisation,
            certificate_pem,
        } = enrol_with_retries(&token.addresses, &token.ca_pem, &question).await?;

        // A host that enrols again keeps its policy, unless it is given one.
        if self.policy.is_some()
            || !directory.join(settings::FILE).exists()
            || own.system.policy().await? == Policy::default()
        {
            let transaction = own.system.begin(Duration::from_secs(60)).await?;
            own.system
                .within(&transaction)
                .take(POLICY, &Query::all(), Timeout::ZERO)
                .await?;
            own.system.within(&transaction).load_policy(&policy).await?;
            transaction.commit().await?;
        }

        Identity {
            firewall: firewall.clone(),
            organisation,
            key_pem: key.serialize_pem(),
            certificate_pem,
            ca_pem: token.ca_pem,
        }
        .write(directory)?;

        text::write_private(&directory.join(settings::FILE), settings.as_bytes())?;
        let in_force = Settings::read(directory);

        if let Access::Running(agent) = &own.access {
            // It gives no answer: it finds the new key, and starts again with these settings.
            control::ask(agent).await.ok();
        }

        match in_force {
            Ok(Settings {
                fault: Some(fault), ..
            }) => note(format!("warning: {fault}")),
            Ok(settings) => describe_failsafe(&failsafe, settings.ssh_port, &sshd_ports),
            Err(error) => note(format!("warning: the agent cannot start: {error:#}")),
        }

        output.report(
            &json!({"firewall": firewall, "failsafe_ssh": failsafe}),
            || format!("Enrolled as {firewall}."),
        )
    }

    /// The text of `agent.toml`, with whatever else it already says, and the failsafe sources in it.
    fn settings(
        &self,
        directory: &Path,
        token: &JoinToken,
        sshd_ports: &[u16],
    ) -> anyhow::Result<(String, Vec<String>)> {
        let path = directory.join(settings::FILE);
        let mut document: DocumentMut = match text::read(&path) {
            Err(error) if error.is_not_found() => DocumentMut::new(),
            source => source?
                .parse()
                .with_context(|| path.display().to_string())?,
        };
        document["smc"] = value(Array::from_iter(&token.addresses));

        let login = ssh_login();
        if !self.failsafe_ssh.is_empty() || !document.contains_key("failsafe_ssh") {
            let by_default = login
                .iter()
                .filter(|_| self.failsafe_ssh.is_empty())
                .map(|&(address, _)| IpNet::from(address));

            let sources: Vec<IpNet> = self
                .failsafe_ssh
                .iter()
                .copied()
                .chain(by_default)
                .collect();
            check_failsafe(&sources).map_err(anyhow::Error::msg)?;
            document["failsafe_ssh"] =
                value(Array::from_iter(sources.iter().map(IpNet::to_string)));
        }

        if !document.contains_key("ssh_port") {
            let port = login.map(|(_, port)| port).or(sshd_ports.first().copied());
            document["ssh_port"] = value(i64::from(port.unwrap_or(22)));
        }

        let sources = document["failsafe_ssh"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|source| source.as_str());

        Ok((document.to_string(), sources.map(str::to_owned).collect()))
    }
}

fn find_sshd() -> Vec<u16> {
    let mut listeners = Listeners::default();
    listeners.update().ok();

    Sshd::default().ports(&listeners)
}

fn describe_failsafe(sources: &[String], own_port: u16, sshd_ports: &[u16]) {
    if sources.is_empty() {
        return note(
            "warning: there is no failsafe SSH source, so only the deployed rules can let SSH in",
        );
    }

    let open = sshd_ports.iter().copied().chain([own_port]).collect();
    note(format!(
        "SSH stays open from {}, to {}.",
        sources.join(", "),
        ports(&open)
    ));

    if sshd_ports.is_empty() && ssh_login().is_none() {
        note("warning: no sshd is found yet; if it is not called so, set `ssh_port` in agent.toml");
    }
}

/// As in "ports 22, 2222".
pub(crate) fn ports(ports: &BTreeSet<u16>) -> String {
    let numbers: Vec<String> = ports.iter().map(u16::to_string).collect();

    format!(
        "port{} {}",
        if numbers.len() == 1 { "" } else { "s" },
        numbers.join(", ")
    )
}

/// An organisation's hosts enrol one at a time, and hundreds may boot at once.
async fn enrol_with_retries(
    smc: &[String],
    ca_pem: &str,
    question: &Question,
) -> space::Result<Enrolment> {
    let dialer = Dialer::new(ca_pem, None)?;
    let addresses = resolve_all(smc).await?;
    let start = Instant::now();
    loop {
        match dialer.ask_gate(&addresses, question).await {
            Err(error) if error.kind() == ErrorKind::Busy && start.elapsed() < RETRY_PERIOD => {
                note(format!("{error}; trying again"));
                tokio::time::sleep(Duration::from_millis(fastrand::u64(500..5000))).await;
            }
            outcome => return outcome,
        }
    }
}

/// Where the SSH login that runs this comes from, and the port that it came to.
fn ssh_login() -> Option<(IpAddr, u16)> {
    let own = std::env::var("SSH_CONNECTION")
        .or_else(|_| std::env::var("SSH_CLIENT"))
        .ok();
    let elevated = ["SUDO_USER", "DOAS_USER"]
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    let login = own.or_else(|| elevated.then(inherited_login)?)?;
    let mut words = login.split_whitespace();
    let address: IpAddr = words.next()?.split('%').next()?.parse().ok()?;

    Some((address.to_canonical(), words.last()?.parse().ok()?))
}

/// sudo clears the environment, but the shell above it still has it.
fn inherited_login() -> Option<String> {
    let parent = |process: &String| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        Some(
            status
                .lines()
                .find_map(|line| line.strip_prefix("PPid:"))?
                .trim()
                .to_owned(),
        )
    };

    std::iter::successors(Some("self".to_owned()), parent)
        .take(16)
        .find_map(|process| {
            let environment = fs::read(format!("/proc/{process}/environ")).ok()?;
            let found = environment
                .split(|&byte| byte == 0)
                .find_map(|pair| pair.strip_prefix(b"SSH_CONNECTION="))?;
            String::from_utf8(found.to_vec()).ok()
        })
}
