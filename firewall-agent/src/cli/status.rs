//! `firewall-agent status`: where the agent stands, and the usual troubles.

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
use space::ErrorKind;
use space::net::resolve_all;

use crate::control::{self, is_suspended};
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

pub(crate) async fn status(directory: &Path, output: Output) -> anyhow::Result<()> {
    if directory
        .read_dir()
        .is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    {
        bail!(
            "no privilege to open {}; run this as root",
            directory.display()
        );
    }

    let settings = Settings::read(directory)?;
    let identity = Identity::read(directory)?;
    let smc =
        state::read_or_default::<SmcRoute>(&directory.join(SmcRoute::FILE))?.names(&settings.smc);

    let snapshot = match Access::to(directory).await? {
        Access::Running(agent) => Some(control::ask(&agent).await?),
        Access::Exclusive(_) => None,
    };

    let (rule_store, damage) = RuleStore::open(directory)?;
    let ledger = rule_store.ledger();
    let (valid_from, certificate_expires) = identity.validity()?;
    let connected = snapshot
        .as_ref()
        .is_some_and(|snapshot| snapshot.disconnected.is_none());

    let mut troubles: Vec<String> = damage.into_iter().chain(settings.fault.clone()).collect();
    troubles.extend(snapshot.is_none().then(|| {
        "the agent is not running; start it with `systemctl start spacewall-agent`".to_owned()
    }));

    troubles.extend(snapshot.as_ref().and_then(|snapshot| {
        Some(format!(
            "cannot load the rules: {}",
            snapshot.status.drifted.as_ref()?
        ))
    }));
    troubles.extend(kernel_troubles(&settings, ledger.confirmed.is_some()).await);
    troubles.extend(settings.suricata.as_deref().and_then(suricata_trouble));

    let now = Timestamp::now();
    if now < valid_from {
        troubles.push(format!("the clock is wrong: it says {now:.0}, and the certificate dates from {valid_from}; set it, or start NTP"));
    } else if let Some(advice) = identity.expiry_advice() {
        troubles.push(advice);
    } else if !connected {
        troubles.extend(connection_trouble(&smc, &identity).await);
    } else {
        troubles.extend(clock_trouble(&smc, &identity).await);
    }

    let guards: Guards = state::read_or_default(&directory.join(Guards::FILE))?;
    let report = Report {
        ssh_ports: guards
            .sshd_ports
            .into_iter()
            .chain([settings.ssh_port])
            .collect(),
        firewall: identity.firewall,
        smc,
        running: snapshot.is_some(),
        connected,
        suspended: is_suspended(directory),
        rules: ledger.confirmed.map(|version| version.rules.short()),
        on_trial: ledger.trying.is_some(),
        failsafe_ssh: settings.failsafe_ssh,
        certificate_expires,
        troubles,
    };

    output.report(&report, || describe(&report))
}

async fn kernel_troubles(settings: &Settings, has_rules: bool) -> Vec<String> {
    let mut troubles = Vec::new();
    if let Err(error) = (Nft {
        timeout: settings.nft_timeout.0,
    })
    .version()
    .await
    {
        troubles.push(format!("{error:#}"));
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

    let advice = match (error.kind(), error.to_string()) {
        (ErrorKind::Unreachable, words) if words.contains("UDP") => {
            "; is the SMC running, and is its UDP port open all the way there?"
        }
        (_, words) if words.contains("expired") || words.contains("not valid yet") => {
            "; one of the two clocks is wrong"
        }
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
    (ours.duration_since(theirs).unsigned_abs() > CLOCK_TOLERANCE).then(|| {
        format!("the clock is wrong: it says {ours:.0}, and the SMC's says {theirs:.0}; start NTP")
    })
}

fn describe(report: &Report) -> String {
    let state = match report {
        Report {
            suspended: true, ..
        } => "suspended",
        Report { running: false, .. } => "not running",
        Report {
            connected: false, ..
        } => "running, not connected",
        _ => "running, connected",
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
            super::enrol::ports(&report.ssh_ports)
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
