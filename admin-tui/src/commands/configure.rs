//! `push`, `pull` and `history`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};
use console::{note, table};
use protocol::configure::{Base, GetHistory, History, Pull, Push, Pushed};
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
        let Context {
            client,
            output,
            organisation,
        } = context;

        let organisation = organisation.clone();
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
                    client.load_base(&dir)?
                };

                let pushed = client
                    .send_change(Push {
                        organisation,
                        folder,
                        base,
                        message,
                        prune,
                    })
                    .await?;
                client.save_base(&dir, &pushed.base)?;
                pushed.findings.iter().for_each(note);

                output.report(&pushed, || describe_push(&pushed))
            }
            Self::Pull { dir } => {
                let pulled = client.ask(Pull { organisation }).await?;
                if dir.exists() {
                    back_up_local_changes(
                        &dir,
                        &pulled.folder,
                        &client.load_base(&dir).unwrap_or_default(),
                    )?;
                }

                pulled.folder.write(&dir)?;
                client.save_base(&dir, &pulled.base)?;
                let files: Vec<&str> = pulled.folder.files().map(|(path, _)| path).collect();
                output.report(
                    &json!({"revision": pulled.revision, "files": files}),
                    || {
                        format!(
                            "Revision {}: {} in {}.",
                            pulled.revision,
                            counted(files.len(), "file"),
                            dir.display()
                        )
                    },
                )
            }
            Self::History { id, limit } => {
                let history = client
                    .ask(GetHistory {
                        organisation,
                        firewall: id.clone(),
                        limit,
                    })
                    .await?;

                if history.revisions.is_empty() {
                    context.warn_if_unknown_firewall(id.as_deref()).await;
                }

                output.report(&history, || describe_history(&history))
            }
        }
    }
}

/// Clears out the files that a pull replaces. One that may hold unpushed work is kept as `NAME.orig`.
fn back_up_local_changes(directory: &Path, pulled: &Folder, base: &Base) -> anyhow::Result<()> {
    let local = Folder::read(directory)?;
    let all_pushed = local
        .items()
        .is_ok_and(|items| items.into_iter().all(|item| base.contains(&item)));

    for (path, _) in local
        .files()
        .filter(|&(path, text)| pulled.get(path) != Some(text))
    {
        let file = directory.join(path);

        if all_pushed && pulled.get(path).is_some() {
            continue;
        }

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
        lines.extend((!items.is_empty()).then(|| format!("{verb}: {}", short_list(items))));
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
    let revisions = history.revisions.iter().map(|revision| {
        let firewalls = short_list(&revision.firewalls.keys().collect::<Vec<_>>());
        let what = format!("revision {}", revision.revision);
        (
            revision.time,
            [
                what,
                revision.author.clone(),
                firewalls,
                revision.message.clone(),
            ],
        )
    });

    let deployments = history.deployments.iter().map(|deployment| {
        let targets = deployment.targets.iter();
        let targets: Vec<String> = targets
            .map(|target| format!("{}@{}", target.planned.firewall, target.planned.revision))
            .collect();

        let approver = deployment
            .approver
            .iter()
            .map(|approver| format!(", approved by {approver}"));

        let reason = deployment
            .reason
            .iter()
            .map(|reason| format!(": {}", reason.lines().next().unwrap_or_default()));

        let remarks: String = approver.chain(reason).collect();
        let outcome = format!(
            "{} {}{remarks}",
            wording::goal(deployment.goal),
            deployment.state
        );

        (
            deployment.time,
            [
                format!("deployment {}", deployment.id),
                deployment.author.clone(),
                short_list(&targets),
                outcome,
            ],
        )
    });

    let mut rows: Vec<_> = revisions.chain(deployments).collect();
    rows.sort_by_key(|(time, _)| std::cmp::Reverse(*time));
    let rows = rows
        .into_iter()
        .map(|(time, [what, who, firewalls, note])| [local_time(time), what, who, firewalls, note]);

    table(["TIME", "WHAT", "WHO", "FIREWALLS", "NOTE"], rows)
}
