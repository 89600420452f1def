//! `plan`, `deploy`, `rollback`, `approve` and `cancel`.
//!
//! [`deploy`] shows the plan, asks, and sends the request by `Client::deploy`.
//! [`follow`] prints the progress.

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
        match self {
            Self::Plan { firewalls, diff } => {
                let plan = context
                    .client
                    .ask(selection(context, firewalls, Goal::Latest))
                    .await?;
                let mut text = describe(&plan);
                if diff {
                    for group in &plan.groups {
                        text += &format!("\n\n{}:\n{}", group.title, group.text_diff);
                    }
                }
                context.output.report(&plan, || text)
            }
            Self::Deploy {
                firewalls,
                arguments,
            } => {
                deploy(
                    context,
                    selection(context, firewalls, Goal::Latest),
                    arguments,
                )
                .await
            }
            Self::Rollback {
                firewalls,
                to,
                arguments,
            } => {
                let goal = to.map_or(Goal::Previous, Goal::Revision);
                deploy(context, selection(context, firewalls, goal), arguments).await
            }
            Self::Approve {
                deployment,
                confirmation,
            } => approve(context, deployment, confirmation).await,
            Self::Cancel { deployment } => cancel(context, deployment).await,
        }
    }
}

impl DeployArguments {
    fn into_options(self) -> Options {
        Options {
            canary: self.canary,
            wave_size: self.wave_size.map(|size| size as usize),
            // Rounded up.
            soak_seconds: self.soak.as_secs() + u64::from(self.soak.subsec_nanos() > 0),
            catch_up: self.catch_up,
            keep_connections: self.keep_connections,
        }
    }
}

fn selection(context: &Context, firewalls: Vec<String>, goal: Goal) -> Selection {
    Selection {
        organisation: context.organisation.clone(),
        firewalls,
        goal,
    }
}

async fn deploy(
    context: &Context,
    selection: Selection,
    arguments: DeployArguments,
) -> anyhow::Result<()> {
    let plan = context.client.ask(selection.clone()).await?;
    print_plan(context, &plan)?;

    let is_empty = plan.moves.is_empty();
    if !is_empty {
        let question = format!("Deploy to {}?", counted(plan.moves.len(), "firewall"));
        arguments.confirmation.require(&question)?;
    }

    // An empty plan is sent too, so that a user who may not deploy is always told so.
    let request = Deploy {
        selection,
        moves: plan.moves,
        options: arguments.into_options(),
    };
    match context.client.deploy(request).await {
        Ok(deployment) => follow(context, deployment).await,
        Err(error) if is_empty && error.kind() == ErrorKind::NotFound => {
            let unchanged = json!({"state": "unchanged", "targets": []});
            context.output.report(&unchanged, || "")
        }
        Err(error) => Err(error.into()),
    }
}

async fn approve(context: &Context, id: u64, confirmation: Confirmation) -> anyhow::Result<()> {
    let selection = selection(context, Vec::new(), Goal::Deployment(id));
    let mut plan = context.client.ask(selection).await?;
    // The user is that second person, and need not be told that one is needed.
    plan.needs_approval = false;
    print_plan(context, &plan)?;

    confirmation.require(&format!("Approve and start deployment {id}?"))?;

    let request = Approve {
        organisation: context.organisation.clone(),
        deployment: id,
    };
    let deployment = context.client.approve(request).await?;
    follow(context, deployment).await
}

/// Waits for the outcome, and fails unless the deployment ends as aborted.
async fn cancel(context: &Context, id: u64) -> anyhow::Result<()> {
    let request = Cancel {
        organisation: context.organisation.clone(),
        deployment: id,
    };
    context.client.cancel(request).await?;

    let request = WatchDeployment {
        organisation: context.organisation.clone(),
        deployment: id,
        seen: None,
    };
    let mut deployment = context.client.ask(request).await?;
    while !deployment.finished {
        deployment = context.client.watch(&deployment).await?;
    }

    context
        .output
        .report(&deployment, || wording::deployment(&deployment))?;
    if deployment.state == State::Aborted {
        Ok(())
    } else {
        Err(console::Reported.into())
    }
}

/// Prints each host's progress until the deployment is finished or awaits approval.
async fn follow(context: &Context, mut deployment: Deployment) -> anyhow::Result<()> {
    let has_waves = deployment.targets.iter().any(|target| target.wave > 1);
    let mut printed = HashMap::new();

    while !deployment.finished && deployment.state != State::AwaitingApproval {
        deployment = context.client.watch(&deployment).await?;

        for target in &deployment.targets {
            let firewall = &target.planned.firewall;
            let before = printed.insert(firewall.clone(), target.progress);
            if before.unwrap_or(Progress::Waiting) == target.progress {
                continue;
            }

            let mut line = firewall.clone();
            if has_waves {
                line += &format!(" (wave {})", target.wave);
            }
            line += &format!(": {}", target.progress);
            if let Some(reason) = &target.reason {
                line += &format!(": {reason}");
            }
            note(line);
        }
    }

    let outcome = wording::deployment(&deployment);
    if deployment.state == State::Aborted {
        context.output.report(&deployment, || "")?;
        anyhow::bail!(outcome);
    }
    context.output.report(&deployment, || outcome)
}

/// With `--json` it goes to standard error, since standard output is for the outcome alone.
fn print_plan(context: &Context, plan: &Plan) -> anyhow::Result<()> {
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
