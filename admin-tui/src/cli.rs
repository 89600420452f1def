//! The command line.

use clap::{CommandFactory, Parser, Subcommand};
use console::Output;

use crate::client::{Client, Profiles};
use crate::commands::{self, Context, login};
use crate::{import, offline, ui};

/// Manage Spacewall firewalls. With no subcommand, open the terminal UI.
#[derive(Parser)]
#[command(name = "admin-tui", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    ui: ui::Arguments,
    /// A saved login other than the last one
    #[arg(long, global = true, value_name = "NAME")]
    profile: Option<String>,
    /// Which organisation to act for, if you belong to several
    #[arg(long, global = true, value_name = "ORG")]
    organisation: Option<String>,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Log in to an SMC, and save the profile
    Login(login::Arguments),
    /// Forget the saved token
    Logout,
    /// Change your password; with --password-stdin, the current one and the new one are a line each
    Password(console::Password),
    #[command(flatten)]
    Online(commands::Command),
    #[command(flatten)]
    Offline(offline::Command),
    /// Turn iptables or nftables rules into a configuration folder
    Import(import::Arguments),
    #[command(hide = true)]
    Manuals(console::Manuals),
}

/// Parses the process's arguments, and runs the subcommand or the terminal UI.
pub fn run() -> anyhow::Result<()> {
    let Cli {
        command,
        ui,
        profile,
        organisation,
        output,
    } = Cli::parse();

    let Some(command) = command else {
        return ui.run(profile.as_deref(), organisation);
    };

    if ui.is_read_only() {
        let message = "--read-only is for the terminal UI, and does not hold back a subcommand";
        Cli::command()
            .error(clap::error::ErrorKind::ArgumentConflict, message)
            .exit();
    }

    console::start_logging("warn", false);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;

    match command {
        Command::Login(arguments) => runtime.block_on(arguments.run(profile.as_deref(), output)),
        Command::Logout => login::log_out(profile.as_deref()),
        Command::Password(source) => {
            runtime.block_on(login::change_password(source, profile.as_deref(), output))
        }
        Command::Online(command) => runtime.block_on(async {
            let login = Profiles::load()?.choose_named(profile.as_deref())?;
            let client = Client::new(login.profile);
            let context = Context {
                client,
                output,
                organisation,
            };

            let outcome = command.run(&context).await;
            context.client.close().await;
            outcome
        }),
        Command::Offline(command) => command.run(output),
        Command::Import(arguments) => arguments.run(output),
        Command::Manuals(manuals) => manuals.write(Cli::command()),
    }
}
