//! `firewall-agent restore`, which the boot waits for.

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

/// No further try starts after this. The unit allows for one more on top of it.
const RETRY_PERIOD: Duration = Duration::from_secs(240);

/// How often `nft` may fail outright.
const MAX_FAILURES: usize = 3;
const PAUSE: Duration = Duration::from_secs(1);

pub(crate) async fn restore(directory: &Path, output: Output) -> anyhow::Result<()> {
    let restored = match Settings::read(directory) {
        Ok(settings) => {
            settings
                .fault
                .iter()
                .for_each(|fault| note(format!("warning: {fault}")));
            load_confirmed(directory, &settings).await?
        }
        Err(error) if !directory.join(settings::FILE).exists() => return Err(error),
        // No settings were ever good, and a booting host must not be left open.
        Err(error) => {
            load_confirmed(directory, &Settings::default()).await?;
            return Err(error.context("the rules are restored, but without failsafe SSH"));
        }
    };

    output.report(&json!({"restored": restored}), || match restored {
        true => "The last confirmed rules are in force.",
        false => "No rules have been deployed yet.",
    })
}

/// Returns whether there are confirmed rules.
pub(crate) async fn load_confirmed(directory: &Path, settings: &Settings) -> anyhow::Result<bool> {
    let _lock = match Access::to(directory).await? {
        Access::Exclusive(lock) => lock,
        Access::Running(agent) => {
            return match control::ask(&agent).await?.status {
                Status {
                    suspended: true, ..
                } => {
                    bail!("the agent is suspended; run `firewall-agent resume`")
                }
                Status {
                    drifted: Some(why), ..
                } => {
                    bail!("the agent cannot load the rules: {why}")
                }
                status => Ok(status.standing.confirmed.is_some()),
            };
        }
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

/// On a slow boot `nft` can take far longer than it ever does later, and each try gets more time.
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
            report(directory, settings, Severity::Critical, &message);
            return Err(error.into());
        }

        note(format!("warning: {error:#}; trying again"));
        last_error = Some(error);
        tokio::time::sleep(PAUSE).await;
    }

    if let Some(error) = last_error {
        let seconds = started.elapsed().as_secs();
        let message = format!("restoring the rules took {seconds} s and several tries: {error:#}");
        report(directory, settings, Severity::Warning, &message);
    }

    Ok(())
}

/// Leaves an event for the agent to send.
fn report(directory: &Path, settings: &Settings, severity: Severity, message: &str) {
    let spool = Spool::open(directory, settings.spool_bytes());

    if let (Ok(identity), Ok(spool)) = (Identity::read(directory), spool) {
        let event = Event::new(&identity.firewall, Kind::Error, severity, Timestamp::now());
        spool.add_one(event.saying(message));
    }
}
