//! The command line.

use clap::{Parser, Subcommand};
use console::Output;

use crate::{import, offline};

/// Manage Spacewall firewalls.
#[derive(Parser)]
#[command(name = "admin-tui", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Offline(offline::Command),
    /// Turn iptables or nftables rules into a configuration folder
    Import(import::Arguments),
}

pub fn run() -> anyhow::Result<()> {
    let Cli { command, output } = Cli::parse();
    match command {
        Command::Offline(command) => command.run(output),
        Command::Import(arguments) => arguments.run(output),
    }
}
