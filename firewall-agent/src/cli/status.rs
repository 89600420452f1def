//! `firewall-agent status`: shows the agent's state, and looks for the usual troubles.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use console::{Access, Output};
use ipnet::IpNet;
use jiff::Timestamp;
use protocol::gate::{CLOCK_TOLERANCE, Question};
use serde::Serialize;
use space::ErrorDetail;
use space::net::resolve_all;

use super::failsafe::describe_ports;
use crate::control::{self, AgentStatus, is_suspended};
use crate::events::suricata_trouble;
use crate::foreign::ForeignTables;
use crate::netlink::nf_tables;
use crate::nft::Nft;
use crate::procfs;
use crate::settings::Settings;
use crate::storage::identity::Identity;
use crate::storage::rule_store::RuleStore;
use crate::storage::state::{self, Guards, SmcRoute};

#[derive(Serialize)]
struct Report {
    firewall: String,
    smc: Vec<String>,
    running: bool,
    connected: bool,
    suspended: bool,
    /// The digest of the confirmed rules.
    rules: Option<String>,
    on_trial: bool,
    failsafe_ssh: Vec<IpNet>,
    /// The ports that stay open to those sources.
    ssh_ports: BTreeSet<u16>,
    certificate_expires: Timestamp,
    troubles: Vec<String>,
}

pub(super) async fn status(directory: &Path, output: Output) -> anyhow::Result<()> {
    let listing = directory.read_dir();
    if listing.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
        bail!(
            "no privilege to open {}; run this as root",
            directory.display()
        );
    }

    let settings = Settings::read(directory)?;
    let identity = Identity::read(directory)?;
    let route: SmcRoute = state::read_or_default(&directory.join(SmcRoute::FILE))?;
    let smc = route.names(&settings.smc);

    let agent = match Access::to(directory).await? {
        Access::Running(agent) => Some(control::ask(&agent).await?),
        Access::Exclusive(_) => None,
    };
    let connected = agent
        .as_ref()
        .is_some_and(|agent| agent.disconnected.is_none());

    let (rule_store, damage) = RuleStore::open(directory)?;
    let ledger = rule_store.ledger();
    let (valid_from, certificate_expires) = identity.validity()?;

    let mut troubles = Vec::from_iter(damage);
    troubles.extend(settings.fault.clone());
    troubles.extend(agent_trouble(agent.as_ref()));
    troubles.extend(kernel_troubles(&settings, ledger.confirmed.is_some()).await);
    troubles.extend(settings.suricata.as_deref().and_then(suricata_trouble));

    if let Some(trouble) = certificate_trouble(&identity, valid_from) {
        troubles.push(trouble);
    } else if connected {
        troubles.extend(clock_trouble(&smc, &identity).await);
    } else {
        troubles.extend(connection_trouble(&smc, &identity).await);
    }

    let guards: Guards = state::read_or_default(&directory.join(Guards::FILE))?;
    let mut ssh_ports = BTreeSet::from_iter(guards.sshd_ports);
    ssh_ports.insert(settings.ssh_port);

    let report = Report {
        firewall: identity.firewall,
        smc,
        running: agent.is_some(),
        connected,
        suspended: is_suspended(directory),
        rules: ledger.confirmed.map(|version| version.rules.short()),
        on_trial: ledger.trying.is_some(),
        failsafe_ssh: settings.failsafe_ssh,
        ssh_ports,
        certificate_expires,
        troubles,
    };

    output.report(&report, || describe(&report))
}

fn agent_trouble(agent: Option<&AgentStatus>) -> Option<String> {
    let Some(agent) = agent else {
        return Some(
            "the agent is not running; start it with `systemctl start spacewall-agent`".to_owned(),
        );
    };

    let why = agent.status.drifted.as_ref()?;
    Some(format!("cannot load the rules: {why}"))
}

fn certificate_trouble(identity: &Identity, valid_from: Timestamp) -> Option<String> {
    let now = Timestamp::now();
    if now < valid_from {
        return Some(format!(
            "the clock is wrong: it says {now:.0}, and the certificate dates from {valid_from}; set it, or start NTP"
        ));
    }

    identity.expiry_advice()
}

async fn kernel_troubles(settings: &Settings, has_rules: bool) -> Vec<String> {
    let mut troubles = Vec::new();
    if let Err(error) = Nft::new(settings.nft_timeout.0).version().await {
        troubles.push(error.to_string());
    }

    match nf_tables::has_table() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            troubles.push(
                "no privilege to manage nftables; run as root, or with CAP_NET_ADMIN".to_owned(),
            );
        }
        Err(error) => troubles.push(format!("the kernel does not answer for nftables: {error}")),
        Ok(false) if has_rules => troubles
            .push("the rules are not in the kernel; run `firewall-agent restore`".to_owned()),
        Ok(_) => {}
    }

    troubles.extend(procfs::conntrack_trouble(procfs::conntrack_use()));

    let others = ForeignTables::read()
        .unwrap_or_default()
        .tools()
        .into_iter();
    let foreign: Vec<String> = others
        .filter(|tool| !tool.is_container_engine())
        .map(|tool| tool.name)
        .collect();

    if !foreign.is_empty() {
        troubles.push(format!(
            "another firewall manager also filters here, and what it drops stays dropped: {}",
            foreign.join(", ")
        ));
    }

    troubles
}

async fn connection_trouble(smc: &[String], identity: &Identity) -> Option<String> {
    let connect = async {
        identity
            .dialer()?
            .connect(&resolve_all(smc).await?, None)
            .await
    };

    let error = match connect.await {
        Ok(link) => {
            link.close().await;
            return None;
        }
        Err(error) => error,
    };

    let advice = match error.detail() {
        Some(ErrorDetail::NoAnswer) => {
            "; is the SMC running, and is its UDP port open all the way there?"
        }
        Some(ErrorDetail::CertificateOutOfDate) => "; one of the two clocks is wrong",
        _ => "",
    };

    Some(format!("{error}{advice}"))
}

async fn clock_trouble(smc: &[String], identity: &Identity) -> Option<String> {
    let ask = async {
        identity
            .dialer()?
            .ask_gate(&resolve_all(smc).await?, &Question::Time)
            .await
    };

    let theirs: Timestamp = tokio::time::timeout(Duration::from_secs(2), ask)
        .await
        .ok()?
        .ok()?;

    let ours = Timestamp::now();
    if ours.duration_since(theirs).unsigned_abs() <= CLOCK_TOLERANCE {
        return None;
    }

    Some(format!(
        "the clock is wrong: it says {ours:.0}, and the SMC's says {theirs:.0}; start NTP"
    ))
}

fn describe(report: &Report) -> String {
    let state = if report.suspended {
        "suspended"
    } else if !report.running {
        "not running"
    } else if !report.connected {
        "running, not connected"
    } else {
        "running, connected"
    };

    let rules = report.rules.as_deref().unwrap_or("none deployed yet");
    let trial = if report.on_trial {
        ", with new ones on trial"
    } else {
        ""
    };

    let ssh: Vec<String> = report.failsafe_ssh.iter().map(IpNet::to_string).collect();
    let ssh = match &ssh[..] {
        [] => "none".to_owned(),
        sources => format!(
            "{}, to {}",
            sources.join(", "),
            describe_ports(&report.ssh_ports)
        ),
    };

    let troubles: String = report
        .troubles
        .iter()
        .map(|trouble| format!("trouble: {trouble}\n"))
        .collect();

    format!(
        "firewall:     {}\nstate:        {state}\nSMC:          {}\nrules:        {rules}{trial}\nfailsafe SSH: {ssh}\ncertificate:  until {}\n{troubles}",
        report.firewall,
        report.smc.join(", "),
        report.certificate_expires
    )
}
