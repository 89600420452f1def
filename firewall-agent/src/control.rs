//! `restore`, `suspend` and `resume`, and how they reach a running agent.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use console::{Access, Output, note};
use protocol::agent::Status;
use serde::{Deserialize, Serialize};
use serde_json::json;
use space::net::Link;
use space::service::new_id;
use space::{Entry, Query, Timeout};

use crate::home::CONTROL;
use crate::settings::Settings;
use crate::shelf::Shelf;
use crate::table::Table;

/// A file, so that it outlasts the agent.
const SUSPENDED: &str = "suspended";
/// Asks the agent to look at that file, and to answer with a [`Snapshot`] under the same label.
pub(crate) const QUESTION: &str = "question";
pub(crate) const ANSWER: &str = "answer";

#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) status: Status,
    /// Why it is not connected, if it is not.
    pub(crate) disconnected: Option<String>,
}

pub(crate) fn is_suspended(directory: &Path) -> bool {
    directory.join(SUSPENDED).exists()
}

/// The agent answers once it has done all that there is to do.
pub(crate) async fn ask(agent: &Link) -> anyhow::Result<Snapshot> {
    let (space, id) = (agent.handle(), new_id()?);
    space.write(CONTROL, [Entry::new(QUESTION, ().into()).with_label(&id)], Timeout::ZERO).await?;
    let answer = space
        .take(
            CONTROL,
            &Query::of_type(ANSWER).then(Query::label(&id)).count(1),
            Duration::from_secs(120),
        )
        .await;
    Ok(answer
        .context("the agent does not answer")?
        .first()
        .context("the agent does not answer")?
        .decode()?)
}

pub(crate) async fn restore(directory: &Path, output: Output) -> anyhow::Result<()> {
    let restored = match Settings::read(directory) {
        Ok(settings) => bring_back(directory, &settings).await?,
        Err(error) if !directory.join(crate::settings::FILE).exists() => return Err(error),
        // A slip in the settings must not leave a booting host open.
        Err(error) => {
            bring_back(directory, &Settings::default()).await?;
            return Err(error.context("the rules are restored, but without failsafe SSH"));
        }
    };
    output.report(&json!({"restored": restored}), || match restored {
        true => "The last confirmed rules are in force.",
        false => "No rules have been deployed yet.",
    })
}

pub(crate) async fn suspend(directory: &Path, open: bool, output: Output) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    let access = Access::to(directory).await?;
    // An empty file takes no block, so this works on a full disk.
    fs::File::create(directory.join(SUSPENDED))
        .with_context(|| format!("cannot write to {}", directory.display()))?;
    if let Access::Running(agent) = &access {
        ask(agent).await?;
    }
    if open {
        Table::new(directory, &settings)?.load(None).await?;
    } else {
        note(format!(
            "The rules stay in force. Edit the table inet {}, or remove it with `suspend --open`.",
            ruleset::TABLE
        ));
    }
    output.report(&json!({"suspended": true}), || "Suspended until `firewall-agent resume`.")
}

pub(crate) async fn resume(directory: &Path, output: Output) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    if is_suspended(directory) {
        fs::remove_file(directory.join(SUSPENDED))?;
    }
    bring_back(directory, &settings).await?;
    output.report(&json!({"suspended": false}), || "Resumed.")
}

/// Returns whether there are confirmed rules.
async fn bring_back(directory: &Path, settings: &Settings) -> anyhow::Result<bool> {
    let _lock = match Access::to(directory).await? {
        Access::Exclusive(lock) => lock,
        Access::Running(agent) => {
            return match ask(&agent).await?.status {
                Status { suspended: true, .. } => {
                    bail!("the agent is suspended; run `firewall-agent resume`")
                }
                Status { drifted: Some(why), .. } => {
                    bail!("the agent cannot load the rules: {why}")
                }
                status => Ok(status.standing.confirmed.is_some()),
            };
        }
    };
    let (mut shelf, damage) = Shelf::open(directory)?;
    let ledger = shelf.ledger();
    match damage {
        Some(damage) if ledger.confirmed.is_none() => bail!(damage),
        Some(damage) => note(format!("warning: {damage}")),
        None => {}
    }
    let rules = ledger.confirmed.map(|version| shelf.get(version.rules)).transpose()?;
    if rules.is_some() || ledger.trying.is_some() {
        Table::new(directory, settings)?.load(rules.as_ref()).await?;
    }
    Ok(rules.is_some())
}
