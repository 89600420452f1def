//! `firewall-agent enroll`: trades a join token for a certificate, and writes the first settings.

use std::fs::{self, DirBuilder};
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
use space::{ErrorKind, Handle, POLICY, Policy, Query, Timeout};
use toml_edit::{Array, DocumentMut, value};

use super::failsafe::{self, SshLogin};
use crate::control;
use crate::local_space::AdminAccess;
use crate::settings::{self, Settings, check_failsafe};
use crate::storage::identity::Identity;

const DEFAULT_POLICY: &str = include_str!("../../../policies/agent.policy");
/// How long a busy SMC is asked again.
const RETRY_PERIOD: Duration = Duration::from_secs(1800);

#[derive(clap::Args)]
pub(super) struct Arguments {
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
    /// Enrols the host. All that can be checked locally comes before the token is spent.
    pub(super) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        let token = JoinToken::decode(&text::read(&self.token_file)?)
            .with_context(|| self.token_file.display().to_string())?;
        let policy = match &self.policy {
            Some(path) => Policy::parse(&path.to_string_lossy(), &text::read(path)?)?,
            None => Policy::parse("agent.policy", DEFAULT_POLICY)?,
        };

        let sshd_ports = failsafe::sshd_ports();
        let settings = self.settings(directory, &token, &sshd_ports)?;
        let failsafe_sources = failsafe_sources(&settings);

        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        let admin = AdminAccess::open(directory).await?;

        let identity = request_identity(token, self.name.or_else(host_name)).await?;

        // A host that enrols again keeps its policy, unless it is given one.
        if self.policy.is_some()
            || !directory.join(settings::FILE).exists()
            || admin.system.policy().await? == Policy::default()
        {
            replace_policy(&admin.system, &policy).await?;
        }

        identity.write(directory)?;
        text::write_private(
            &directory.join(settings::FILE),
            settings.to_string().as_bytes(),
        )?;
        let in_force = Settings::read(directory);

        if let Access::Running(agent) = &admin.access {
            // It gives no answer: it finds the new key, and starts again with these settings.
            control::ask(agent).await.ok();
        }

        match in_force {
            Ok(Settings {
                fault: Some(fault), ..
            }) => note(format!("warning: {fault}")),
            Ok(settings) => failsafe::explain(&failsafe_sources, settings.ssh_port, &sshd_ports),
            Err(error) => note(format!("warning: the agent cannot start: {error:#}")),
        }

        let firewall = identity.firewall;
        output.report(
            &json!({"firewall": firewall, "failsafe_ssh": failsafe_sources}),
            || format!("Enrolled as {firewall}."),
        )
    }

    /// The new `agent.toml`, which keeps whatever else the old one says.
    fn settings(
        &self,
        directory: &Path,
        token: &JoinToken,
        sshd_ports: &[u16],
    ) -> anyhow::Result<DocumentMut> {
        let path = directory.join(settings::FILE);
        let mut document: DocumentMut = match text::read(&path) {
            Err(error) if error.is_not_found() => DocumentMut::new(),
            source => source?
                .parse()
                .with_context(|| path.display().to_string())?,
        };
        document["smc"] = value(Array::from_iter(&token.addresses));

        let login = SshLogin::find();
        if !self.failsafe_ssh.is_empty() || !document.contains_key("failsafe_ssh") {
            let mut sources = self.failsafe_ssh.clone();
            if sources.is_empty() {
                sources.extend(login.map(|login| IpNet::from(login.from)));
            }
            check_failsafe(&sources).map_err(anyhow::Error::msg)?;
            document["failsafe_ssh"] =
                value(Array::from_iter(sources.iter().map(IpNet::to_string)));
        }

        if !document.contains_key("ssh_port") {
            let port = login
                .map(|login| login.port)
                .or(sshd_ports.first().copied());
            document["ssh_port"] = value(i64::from(port.unwrap_or(22)));
        }

        Ok(document)
    }
}

fn failsafe_sources(settings: &DocumentMut) -> Vec<String> {
    let sources = settings["failsafe_ssh"].as_array().into_iter().flatten();

    sources
        .filter_map(|source| source.as_str())
        .map(str::to_owned)
        .collect()
}

fn host_name() -> Option<String> {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").ok()?;
    Some(name.trim().to_owned())
}

/// Makes a key, and spends the token on a certificate for it.
async fn request_identity(token: JoinToken, name: Option<String>) -> anyhow::Result<Identity> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let request = CertificateParams::default().serialize_request(&key)?;
    let question = Question::Enrol {
        secret: token.secret,
        request_pem: request.pem()?,
        name,
    };

    let enrolment = enrol_with_retries(&token.addresses, &token.ca_pem, &question).await?;

    Ok(Identity {
        firewall: enrolment.firewall,
        organisation: enrolment.organisation,
        key_pem: key.serialize_pem(),
        certificate_pem: enrolment.certificate_pem,
        ca_pem: token.ca_pem,
    })
}

/// Asks again while the SMC is busy. An organisation's hosts enrol one at a time, and hundreds may
/// boot at once.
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

async fn replace_policy(system: &Handle, policy: &Policy) -> space::Result<()> {
    let transaction = system.begin(Duration::from_secs(60)).await?;
    let within = system.within(&transaction);
    within.take(POLICY, &Query::all(), Timeout::ZERO).await?;
    within.load_policy(policy).await?;

    transaction.commit().await
}
