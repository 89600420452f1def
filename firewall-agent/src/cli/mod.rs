//! The command line. `run` is in [`crate::daemon`], and the other commands are here.

mod enrol;
mod failsafe;
mod restore;
mod status;
mod suspend;

use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand};
use console::{Manuals, Output, PolicyCommand, Unit};

use self::suspend::TableAction;
use crate::daemon;
use crate::local_space::AdminAccess;
use crate::settings::Settings;

const DEFAULT_FOLDER: &str = "/var/lib/spacewall-agent";
const UNIT: Unit = Unit::new("spacewall-agent", DEFAULT_FOLDER);

/// Keeps this host's nftables rules as the SMC deployed them.
#[derive(Parser)]
#[command(name = "firewall-agent", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The agent's state and settings
    #[arg(long, global = true, value_name = "D", default_value = DEFAULT_FOLDER)]
    dir: PathBuf,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Join an SMC with a join token; no rules change until the first deployment
    Enroll(enrol::Arguments),
    /// Run the agent; stopping it leaves the rules in force
    Run,
    /// Load the last confirmed rules; needs no network
    Restore,
    /// Show the agent's state, and look for the usual troubles
    Status,
    /// Stop repairing the table and refuse deployments, so that you can change the rules by hand
    Suspend {
        /// Also remove Spacewall's table, which lets all traffic through
        #[arg(long)]
        open: bool,
    },
    /// Put the deployed rules back, and look after them again
    Resume,
    /// Show or change this host's own access rules
    #[command(subcommand)]
    Policy(PolicyCommand),
    #[command(hide = true)]
    Manuals(Manuals),
}

/// Runs the command that the program's arguments name.
pub fn run() -> anyhow::Result<()> {
    let Cli {
        command,
        dir,
        output,
    } = Cli::parse();

    if !matches!(command, Command::Run) {
        console::start_logging("warn", false);
    }

    // This thread may block on the kernel and the disk, while the runtime's one worker keeps the
    // connection alive.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;

    let outcome = runtime.block_on(command.run(&dir, output));
    runtime.shutdown_background();
    outcome
}

impl Command {
    async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Enroll(arguments) => {
                arguments.run(directory, output).await?;
                UNIT.start_for(directory);
                Ok(())
            }
            Self::Run => daemon::run(directory).await,
            Self::Restore => restore::restore(directory, output).await,
            Self::Status => status::status(directory, output).await,
            Self::Suspend { open } => {
                let table = if open {
                    TableAction::Remove
                } else {
                    TableAction::Keep
                };
                suspend::suspend(directory, table, output).await
            }
            Self::Resume => suspend::resume(directory, output).await,
            Self::Manuals(manuals) => manuals.write(Cli::command()),
            Self::Policy(command) => {
                // This fails on a host that is not enrolled.
                Settings::read(directory)?;
                let admin = AdminAccess::open(directory).await?;
                command.run(&admin.system, output).await
            }
        }
    }
}
