//! `firewall-agent restore`: loads the confirmed rules without the SMC. The boot waits for it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::bail;
use console::{Access, Output, note};
use jiff::Timestamp;
use protocol::agent::Status;
use protocol::event::{Event, Kind, Severity};
use serde_json::json;

use crate::control;
use crate::events::Spool;

use crate::settings::{self, Settings};
use crate::storage::identity::Identity;
use crate::storage::rule_store::{RuleStore, Rules};
use crate::table::{Purpose, Table};

/// How long new tries may start. The systemd unit's timeout allows for one more on top of it.
const RETRY_PERIOD: Duration = Duration::from_secs(240);
/// How often a load may fail, not counting timeouts.
const MAX_FAILURES: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(super) async fn restore(directory: &Path, output: Output) -> anyhow::Result<()> {
    let restored = match Settings::read(directory) {
        Ok(settings) => {
            if let Some(fault) = &settings.fault {
                note(format!("warning: {fault}"));
            }
            load_confirmed(directory, &settings).await?
        }
        Err(error) if !directory.join(settings::FILE).exists() => return Err(error),
        // No settings were ever good, and a booting host must not be left open.
        Err(error) => {
            load_confirmed(directory, &Settings::default()).await?;
            return Err(error.context("the rules are restored, but without failsafe SSH"));
        }
    };

    output.report(&json!({"restored": restored}), || {
        if restored {
            "The last confirmed rules are in force."
        } else {
            "No rules have been deployed yet."
        }
    })
}

/// Loads the confirmed rules, or has the running agent do so. Returns whether there are any.
pub(super) async fn load_confirmed(directory: &Path, settings: &Settings) -> anyhow::Result<bool> {
    let _lock = match Access::to(directory).await? {
        Access::Exclusive(lock) => lock,
        Access::Running(agent) => return has_rules_in_force(control::ask(&agent).await?.status),
    };

    let (mut rule_store, damage) = RuleStore::open(directory)?;
    let ledger = rule_store.ledger();
    match damage {
        Some(damage) if ledger.confirmed.is_none() => bail!(damage),
        Some(damage) => note(format!("warning: {damage}")),
        None => {}
    }

    let rules = ledger
        .confirmed
        .map(|version| rule_store.get(version.rules))
        .transpose()?;

    if rules.is_some() || ledger.trying.is_some() {
        load_with_retries(directory, settings, rules.as_ref()).await?;
    }

    Ok(rules.is_some())
}

/// Whether a running agent has confirmed rules. It is an error if it is not keeping them in force.
fn has_rules_in_force(status: Status) -> anyhow::Result<bool> {
    if status.suspended {
        bail!("the agent is suspended; run `firewall-agent resume`");
    }
    if let Some(why) = status.drifted {
        bail!("the agent cannot load the rules: {why}");
    }

    Ok(status.standing.confirmed.is_some())
}

/// Loads the rules, with more time for each try. On a slow boot `nft` can take far longer than it
/// ever does later.
async fn load_with_retries(
    directory: &Path,
    settings: &Settings,
    rules: Option<&Arc<Rules>>,
) -> anyhow::Result<()> {
    let mut table = Table::new(directory, settings)?;
    let started = Instant::now();
    let mut failures = 0;
    let mut last_error = None;

    while let Err(error) = table.load(rules, Purpose::Confirmed).await {
        if !error.is_timeout() {
            failures += 1;
        }

        if failures == MAX_FAILURES || started.elapsed() > RETRY_PERIOD {
            let message = format!("could not restore the rules: {error:#}");
            spool_event(directory, settings, Severity::Critical, &message);
            return Err(error.into());
        }

        note(format!("warning: {error:#}; trying again"));
        last_error = Some(error);
        tokio::time::sleep(RETRY_PAUSE).await;
    }

    if let Some(error) = last_error {
        let seconds = started.elapsed().as_secs();
        let message = format!("restoring the rules took {seconds} s and several tries: {error:#}");
        spool_event(directory, settings, Severity::Warning, &message);
    }

    Ok(())
}

/// Leaves an event for the daemon to send once it runs.
fn spool_event(directory: &Path, settings: &Settings, severity: Severity, message: &str) {
    let spool = Spool::open(directory, settings.spool_bytes());

    if let (Ok(identity), Ok(spool)) = (Identity::read(directory), spool) {
        let event = Event::new(&identity.firewall, Kind::Error, severity, Timestamp::now());
        spool.add_one(event.with_message(message));
    }
}
