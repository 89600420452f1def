//! The subcommands that talk to the SMC.

mod audit;
mod bans;
mod configure;
mod deploy;
mod events;
mod fleet;
mod hits;
pub(crate) mod login;
mod show_firewall;

use std::io::{self, IsTerminal};

use anyhow::bail;
use console::{Output, PolicyCommand, SpaceCommand};
use protocol::monitor::GetFirewalls;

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
    Bans(bans::Command),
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
            Self::Bans(command) => command.run(context).await,
            Self::Whoami => {
                let attributes = client.space().await?.principal();
                output.report(&attributes, || attributes.to_string())
            }
            Self::Policy(command) => command.run(&client.space().await?, *output).await,
            Self::Space(command) => command.run(&client.space().await?, *output).await,
        }
    }
}

impl Context {
    /// Warns if the user has no such firewall, so that a mistyped id does not pass for a quiet host.
    async fn warn_if_unknown_firewall(&self, id: Option<&str>) {
        let Some(id) = id.filter(|id| *id != protocol::SMC) else {
            return;
        };

        let Ok(firewalls) = self.client.ask(GetFirewalls {}).await else {
            return;
        };

        let ids = || firewalls.iter().map(|firewall| firewall.id.as_str());
        if ids().all(|known| known != id) {
            let nearest = ids()
                .find(|known| known.eq_ignore_ascii_case(id))
                .or(text::nearest(id, ids()));
            let advice = nearest
                .map(|known| format!("; did you mean `{known}`?"))
                .unwrap_or_default();
            console::note(format!("warning: you have no firewall `{id}`{advice}"));
        }
    }
}

/// The `--yes` flag.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Confirmation {
    /// Go ahead without asking
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    /// Fails unless `--yes` was given, or the user agrees at the terminal.
    fn require(self, question: &str) -> anyhow::Result<()> {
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
