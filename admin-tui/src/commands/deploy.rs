//! `plan`, `deploy`, `rollback`, `approve` and `cancel`.

use std::collections::HashMap;
use std::time::Duration;

use console::{note, print};
use protocol::configure::{Goal, Plan, Selection};
use protocol::deploy::{Approve, Cancel, Deploy, Deployment, Options, Progress, State};
use protocol::monitor::WatchDeployment;
use serde_json::json;
use space::ErrorKind;

use super::{Confirmation, Context};
use crate::client::wording::{self, counted};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show which traffic a deployment would allow and block
    Plan {
        #[arg(value_name = "ID")]
        firewalls: Vec<String>,
        /// Also show the change to the rules as text
        #[arg(long)]
        diff: bool,
    },
    /// Put pushed rules in force, on all the firewalls or on none
    Deploy {
        /// None means all that have changed
        #[arg(value_name = "ID")]
        firewalls: Vec<String>,
        #[command(flatten)]
        arguments: DeployArguments,
    },
    /// Deploy an earlier revision
    Rollback {
        #[arg(value_name = "ID", required = true)]
        firewalls: Vec<String>,
        /// By default, what ran before the last deployment
        #[arg(long, value_name = "REVISION")]
        to: Option<u64>,
        #[command(flatten)]
        arguments: DeployArguments,
    },
    /// Approve someone else's deployment, which starts it
    Approve {
        deployment: u64,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Abort a deployment that is running or awaits approval
    Cancel { deployment: u64 },
}

#[derive(clap::Args)]
pub(crate) struct DeployArguments {
    /// Deploy to this firewall first; may be repeated
    #[arg(long, value_name = "ID")]
    canary: Vec<String>,
    /// Deploy to at most so many firewalls at a time
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    wave_size: Option<u32>,
    /// How long a wave must stay healthy before the next, such as 5m
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, default_value = "0s")]
    soak: Duration,
    /// Let offline firewalls catch up when they return
    #[arg(long)]
    catch_up: bool,
    /// Leave open the connections that the new rules would refuse
    #[arg(long)]
    keep_connections: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> anyhow::Result<()> {
        let Context {
            client,
            output,
            organisation,
        } = context;

        let select = |firewalls, goal| Selection {
            organisation: organisation.clone(),
            firewalls,
            goal,
        };

        match self {
            Self::Plan { firewalls, diff } => {
                let plan = client.ask(select(firewalls, Goal::Latest)).await?;
                let diffs = plan.groups.iter().filter(|_| diff);
                let diffs: String = diffs
                    .map(|group| format!("\n\n{}:\n{}", group.title, group.text_diff))
                    .collect();
                output.report(&plan, || describe(&plan) + &diffs)
            }
            Self::Deploy {
                firewalls,
                arguments,
            } => deploy(context, select(firewalls, Goal::Latest), arguments).await,
            Self::Rollback {
                firewalls,
                to,
                arguments,
            } => {
                deploy(
                    context,
                    select(firewalls, to.map_or(Goal::Previous, Goal::Revision)),
                    arguments,
                )
                .await
            }
            Self::Approve {
                deployment,
                confirmation,
            } => {
                let plan = client
                    .ask(select(Vec::new(), Goal::Deployment(deployment)))
                    .await?;
                show(
                    context,
                    &Plan {
                        needs_approval: false,
                        ..plan
                    },
                )?;

                confirmation.require(&format!("Approve and start deployment {deployment}?"))?;

                follow(
                    context,
                    client
                        .send_change(Approve {
                            organisation: organisation.clone(),
                            deployment,
                        })
                        .await?,
                )
                .await
            }
            Self::Cancel { deployment } => {
                client
                    .send_change(Cancel {
                        organisation: organisation.clone(),
                        deployment,
                    })
                    .await?;

                let mut deployment = client
                    .ask(WatchDeployment {
                        organisation: organisation.clone(),
                        deployment,
                        seen: None,
                    })
                    .await?;

                while !deployment.finished {
                    deployment = client.watch(&deployment).await?;
                }

                output.report(&deployment, || wording::deployment(&deployment))?;

                if deployment.state == State::Aborted {
                    Ok(())
                } else {
                    Err(console::Reported.into())
                }
            }
        }
    }
}

async fn deploy(
    context: &Context,
    selection: Selection,
    arguments: DeployArguments,
) -> anyhow::Result<()> {
    let DeployArguments {
        canary,
        wave_size,
        soak,
        catch_up,
        keep_connections,
        confirmation,
    } = arguments;

    let plan = context.client.ask(selection.clone()).await?;
    show(context, &plan)?;
    let is_empty = plan.moves.is_empty();
    if !is_empty {
        confirmation.require(&format!(
            "Deploy to {}?",
            counted(plan.moves.len(), "firewall")
        ))?;
    }

    let wave_size = wave_size.map(|size| size as usize);
    let soak_seconds = soak.as_secs() + u64::from(soak.subsec_nanos() > 0);
    let options = Options {
        canary,
        wave_size,
        soak_seconds,
        catch_up,
        keep_connections,
    };

    // An empty plan is sent too, so that one who may not deploy is always told so.
    match context
        .client
        .send_change(Deploy {
            selection,
            moves: plan.moves,
            options,
        })
        .await
    {
        Err(error) if is_empty && error.kind() == ErrorKind::NotFound => context
            .output
            .report(&json!({"state": "unchanged", "targets": []}), || ""),
        deployment => follow(context, deployment?).await,
    }
}

/// Shows each host's progress until the outcome is final.
async fn follow(context: &Context, mut deployment: Deployment) -> anyhow::Result<()> {
    let mut shown = HashMap::new();
    let has_waves = deployment.targets.iter().any(|target| target.wave > 1);
    while !deployment.finished && deployment.state != State::AwaitingApproval {
        deployment = context.client.watch(&deployment).await?;

        for target in &deployment.targets {
            let firewall = &target.planned.firewall;
            if shown
                .insert(firewall.clone(), target.progress)
                .unwrap_or(Progress::Waiting)
                != target.progress
            {
                let wave = if has_waves {
                    format!(" (wave {})", target.wave)
                } else {
                    String::new()
                };

                let reason = target
                    .reason
                    .iter()
                    .map(|reason| format!(": {reason}"))
                    .collect::<String>();
                note(format!("{firewall}{wave}: {}{reason}", target.progress));
            }
        }
    }

    let words = wording::deployment(&deployment);
    if deployment.state != State::Aborted {
        return context.output.report(&deployment, || words);
    }

    context.output.report(&deployment, || "")?;
    anyhow::bail!(words)
}

/// With `--json`, standard output is for the outcome alone.
fn show(context: &Context, plan: &Plan) -> anyhow::Result<()> {
    if !context.output.json {
        return print(describe(plan));
    }
    note(describe(plan));
    Ok(())
}

fn describe(plan: &Plan) -> String {
    wording::plan(plan)
        .into_iter()
        .map(|(_, line)| line)
        .collect::<Vec<_>>()
        .join("\n")
}
