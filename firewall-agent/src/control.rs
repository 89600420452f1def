//! `suspend` and `resume`, and how local commands reach a running agent.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use console::{Access, Output, note};
use protocol::agent::Status;
use serde::{Deserialize, Serialize};
use serde_json::json;
use space::net::Link;
use space::service::new_id;
use space::{Entry, Query, Timeout};

use crate::home::CONTROL;
use crate::restore::bring_back;
use crate::settings::Settings;
use crate::table::{Purpose, Table};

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
    let space = agent.handle();
    let id = new_id()?;
    space
        .write(
            CONTROL,
            [Entry::new(QUESTION, ().into()).with_label(&id)],
            Timeout::ZERO,
        )
        .await?;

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
        Table::new(directory, &settings)?
            .load(None, Purpose::Confirmed)
            .await?;
    } else {
        note(format!(
            "The rules stay in force. Edit the table inet {}, or remove it with `suspend --open`.",
            ruleset::TABLE
        ));
    }

    output.report(
        &json!({"suspended": true}),
        || "Suspended until `firewall-agent resume`.",
    )
}

pub(crate) async fn resume(directory: &Path, output: Output) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    if is_suspended(directory) {
        fs::remove_file(directory.join(SUSPENDED))?;
    }
    bring_back(directory, &settings).await?;
    output.report(&json!({"suspended": false}), || "Resumed.")
}
