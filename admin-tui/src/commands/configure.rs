//! `push`, `pull` and `history`.

use std::cmp::Reverse;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};
use console::{note, table};
use protocol::configure::{Base, GetHistory, History, Pull, Push, Pushed, Revision};
use protocol::deploy::Deployment;
use ruleset::Folder;
use serde_json::json;

use super::Context;
use crate::client::wording::{self, counted, local_time, short_list};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Store a configuration folder on the SMC, all or nothing; no firewall changes yet
    Push {
        dir: PathBuf,
        /// Say why, for the history
        #[arg(long, short, default_value = "")]
        message: String,
        /// Also delete what the folder does not name
        #[arg(long)]
        prune: bool,
        /// Overwrite what others have changed since this folder was pulled or pushed
        #[arg(long)]
        force: bool,
    },
    /// Write the stored configuration to a folder
    Pull { dir: PathBuf },
    /// List revisions and deployments, newest first
    History {
        id: Option<String>,
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> anyhow::Result<()> {
        let organisation = context.organisation.clone();
        match self {
            Self::Push {
                dir,
                message,
                prune,
                force,
            } => {
                let folder = Folder::read(&dir)?;
                if folder.is_empty() && !prune {
                    bail!("{} holds no *.toml file", dir.display());
                }

                let base = if force {
                    Base::new()
                } else {
                    context.client.load_base(&dir)?
                };
                let request = Push {
                    organisation,
                    folder,
                    base,
                    message,
                    prune,
                };
                push(context, &dir, request).await
            }
            Self::Pull { dir } => pull(context, &dir).await,
            Self::History { id, limit } => {
                let request = GetHistory {
                    organisation,
                    firewall: id.clone(),
                    limit,
                };
                let history = context.client.ask(request).await?;
                if history.revisions.is_empty() {
                    context.warn_if_unknown_firewall(id.as_deref()).await;
                }

                context
                    .output
                    .report(&history, || describe_history(&history))
            }
        }
    }
}

async fn push(context: &Context, directory: &Path, request: Push) -> anyhow::Result<()> {
    let pushed = context.client.send_change(request).await?;
    context.client.save_base(directory, &pushed.base)?;

    for finding in &pushed.findings {
        note(finding);
    }
    context.output.report(&pushed, || describe_push(&pushed))
}

async fn pull(context: &Context, directory: &Path) -> anyhow::Result<()> {
    let organisation = context.organisation.clone();
    let pulled = context.client.ask(Pull { organisation }).await?;

    if directory.exists() {
        let base = context.client.load_base(directory).unwrap_or_default();
        back_up_local_changes(directory, &pulled.folder, &base)?;
    }
    pulled.folder.write(directory)?;
    context.client.save_base(directory, &pulled.base)?;

    let revision = pulled.revision;
    let files: Vec<&str> = pulled.folder.files().map(|(path, _)| path).collect();
    let report = json!({"revision": revision, "files": files});
    context.output.report(&report, || {
        let files = counted(files.len(), "file");
        format!("Revision {revision}: {files} in {}.", directory.display())
    })
}

/// Renames to `NAME.orig` each file that the pull lacks, or would overwrite with work unpushed.
fn back_up_local_changes(directory: &Path, pulled: &Folder, base: &Base) -> anyhow::Result<()> {
    let local = Folder::read(directory)?;
    let all_pushed = local
        .items()
        .is_ok_and(|items| items.into_iter().all(|item| base.contains(&item)));

    for (path, text) in local.files() {
        let can_be_overwritten = pulled
            .get(path)
            .is_some_and(|new| new == text || all_pushed);
        if can_be_overwritten {
            continue;
        }

        let file = directory.join(path);
        let mut names = (0..).map(|copy| format!("{path}.orig{}", "~".repeat(copy)));
        let free = names
            .find(|name| !directory.join(name).exists())
            .unwrap_or_default();
        fs::rename(&file, directory.join(&free))
            .with_context(|| format!("cannot move {}", file.display()))?;
        note(format!("Your {path} is kept as {free}."));
    }

    Ok(())
}

fn describe_push(pushed: &Pushed) -> String {
    let mut lines = Vec::new();
    for (verb, items) in [("Changed", &pushed.changed), ("Removed", &pushed.removed)] {
        if !items.is_empty() {
            lines.push(format!("{verb}: {}", short_list(items)));
        }
    }

    if !pushed.kept.is_empty() {
        lines.push(format!(
            "Left as others have since changed them (pull to get that): {}",
            short_list(&pushed.kept)
        ));
    }

    lines.push(match &pushed.affected[..] {
        [] => format!("Revision {}: no firewall's rules change.", pushed.revision),
        affected => {
            format!(
                "Revision {}: ready to deploy to {}.",
                pushed.revision,
                short_list(affected)
            )
        }
    });

    lines.join("\n")
}

fn describe_history(history: &History) -> String {
    let revisions = history
        .revisions
        .iter()
        .map(|revision| (revision.time, revision_row(revision)));
    let deployments = history
        .deployments
        .iter()
        .map(|deployment| (deployment.time, deployment_row(deployment)));

    let mut rows: Vec<_> = revisions.chain(deployments).collect();
    rows.sort_by_key(|(time, _)| Reverse(*time));

    let rows = rows.into_iter().map(|(_, row)| row);
    table(["TIME", "WHAT", "WHO", "FIREWALLS", "NOTE"], rows)
}

fn revision_row(revision: &Revision) -> [String; 5] {
    let firewalls: Vec<&String> = revision.firewalls.keys().collect();
    [
        local_time(revision.time),
        format!("revision {}", revision.revision),
        revision.author.clone(),
        short_list(&firewalls),
        revision.message.clone(),
    ]
}

fn deployment_row(deployment: &Deployment) -> [String; 5] {
    let targets: Vec<String> = deployment
        .targets
        .iter()
        .map(|target| format!("{}@{}", target.planned.firewall, target.planned.revision))
        .collect();

    let mut outcome = format!("{} {}", wording::goal(deployment.goal), deployment.state);
    if let Some(approver) = &deployment.approver {
        outcome += &format!(", approved by {approver}");
    }
    if let Some(reason) = &deployment.reason {
        outcome += &format!(": {}", reason.lines().next().unwrap_or_default());
    }

    [
        local_time(deployment.time),
        format!("deployment {}", deployment.id),
        deployment.author.clone(),
        short_list(&targets),
        outcome,
    ]
}
