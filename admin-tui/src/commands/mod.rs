//! The subcommands that talk to the SMC.

mod configure;
mod defend;
mod deploy;
mod events;
mod fleet;
pub(crate) mod login;

use std::io::{self, IsTerminal};

use anyhow::bail;
use console::{Output, PolicyCommand, SpaceCommand};

use crate::client::Client;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    #[command(flatten)]
    Fleet(fleet::Command),
    #[command(flatten)]
    Configure(configure::Command),
    #[command(flatten)]
    Deploy(deploy::Command),
    #[command(flatten)]
    Events(events::Command),
    #[command(flatten)]
    Defend(defend::Command),
    /// Show who you are logged in as
    Whoami,
    /// Show, change or explain the SMC's access rules
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Operate on the SMC's containers directly
    #[command(subcommand)]
    Space(SpaceCommand),
}

/// What every subcommand works with.
pub(crate) struct Context {
    pub(crate) client: Client,
    pub(crate) output: Output,
    pub(crate) organisation: Option<String>,
}

impl Command {
    pub(crate) async fn run(self, context: &Context) -> anyhow::Result<()> {
        let Context { client, output, .. } = context;
        match self {
            Self::Fleet(command) => command.run(context).await,
            Self::Configure(command) => command.run(context).await,
            Self::Deploy(command) => command.run(context).await,
            Self::Events(command) => command.run(context).await,
            Self::Defend(command) => command.run(context).await,
            Self::Whoami => {
                let attributes = client.space().await?.principal();
                output.report(&attributes, || attributes.to_string())
            }
            Self::Policy(command) => command.run(&client.space().await?, *output).await,
            Self::Space(command) => command.run(&client.space().await?, *output).await,
        }
    }
}

/// The `--yes` flag.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Consent {
    /// Go ahead without asking
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    fn ask(self, question: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("there is no terminal to ask at, so nothing was changed; add --yes to go ahead");
        }
        eprint!("{} [y/N] ", text::printable(question));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            bail!("nothing was changed");
        }
        Ok(())
    }
}
