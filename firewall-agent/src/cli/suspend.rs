//! `firewall-agent suspend` and `resume`.

use std::fs;
use std::path::Path;

use anyhow::Context;
use console::{Access, Output, note};
use serde_json::json;

use super::restore::load_confirmed;
use crate::control::{SUSPENDED, ask, is_suspended};
use crate::settings::Settings;
use crate::table::{Purpose, Table};

/// What a suspension does with our table.
#[derive(Clone, Copy)]
pub(super) enum TableAction {
    Keep,
    Remove,
}

pub(super) async fn suspend(
    directory: &Path,
    table: TableAction,
    output: Output,
) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    let access = Access::to(directory).await?;

    // An empty file takes no block, so this works on a full disk.
    fs::File::create(directory.join(SUSPENDED))
        .with_context(|| format!("cannot write to {}", directory.display()))?;

    if let Access::Running(agent) = &access {
        ask(agent).await?;
    }

    match table {
        TableAction::Remove => {
            Table::new(directory, &settings)?
                .load(None, Purpose::Confirmed)
                .await?
        }
        TableAction::Keep => note(format!(
            "The rules stay in force. Edit the table inet {}, or remove it with `suspend --open`.",
            ruleset::TABLE
        )),
    }

    output.report(
        &json!({"suspended": true}),
        || "Suspended until `firewall-agent resume`.",
    )
}

pub(super) async fn resume(directory: &Path, output: Output) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    if is_suspended(directory) {
        fs::remove_file(directory.join(SUSPENDED))?;
    }

    load_confirmed(directory, &settings).await?;
    output.report(&json!({"suspended": false}), || "Resumed.")
}
