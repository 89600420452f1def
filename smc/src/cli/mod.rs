//! The command line: its arguments, and the local administration that they ask for.

mod backup;
mod firewall;
mod init;
mod keys;
mod local_access;
mod migrate;
mod node;
mod organisation;
mod space_commands;
mod token;
mod user;
mod worker;

use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand};
use console::{Manuals, Output, PolicyCheck, PolicyCommand};

use self::firewall::FirewallCommand;
use self::keys::KeysCommand;
use self::local_access::with_system_access;
use self::node::NodeCommand;
use self::space_commands::SpaceCommands;
use self::token::TokenCommand;
use self::user::UserCommand;
use self::worker::WorkerCommand;
use crate::model::containers;
use crate::server;
use crate::server::folder::DEFAULT_FOLDER;

/// Spacewall's Security Management Center. Its local commands work whether or not it is serving.
#[derive(Parser)]
#[command(name = "smc", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The SMC's state and settings
    #[arg(long, global = true, value_name = "D", default_value = DEFAULT_FOLDER)]
    dir: PathBuf,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Make a new SMC, with its certificate authority
    Init {
        /// Where agents and clients reach it, over UDP
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// Start with these access rules instead of the default ones
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
    },
    /// Run the server
    Serve,
    /// Manage the people who log in
    #[command(subcommand)]
    User(UserCommand),
    /// Manage tokens for jobs that run unattended
    #[command(subcommand)]
    Token(TokenCommand),
    /// Rotate the key that signs logins
    #[command(subcommand)]
    Keys(KeysCommand),
    /// Register or remove firewalls
    #[command(subcommand)]
    Firewall(FirewallCommand),
    /// Show or set what holds for one organisation
    Organisation {
        name: String,
        /// Whether a second person must approve each deployment
        #[arg(long, value_name = "true|false")]
        four_eyes: Option<bool>,
    },
    /// Check, show or change access rules
    #[command(subcommand)]
    Policy(PolicyCommands),
    /// Operate on containers directly
    #[command(subcommand)]
    Space(SpaceCommands),
    /// Write the data, the keys and the settings to one file, also while serving
    Backup { file: PathBuf },
    /// Bring a stopped SMC back from a backup, or make a new folder from one
    Restore { file: PathBuf },
    /// Copy a stopped SMC's data from SQLite to the PostgreSQL that smc.toml names
    Migrate,
    /// Show or change the addresses at which peers look for the SMC
    #[command(subcommand)]
    Node(NodeCommand),
    /// Run the analysis for an SMC on this machine, or with a subcommand manage workers
    Worker {
        #[command(subcommand)]
        command: Option<WorkerCommand>,
    },
    #[command(hide = true)]
    Manuals(Manuals),
}

#[derive(Subcommand)]
enum PolicyCommands {
    /// Check a policy file, and run the test cases beside it
    Check(PolicyCheck),
    #[command(flatten)]
    Stored(PolicyCommand),
}

/// Runs the command that the process's arguments give.
pub fn run() -> anyhow::Result<()> {
    let Cli {
        command,
        dir,
        output,
    } = Cli::parse();

    // The two daemons set up their own logging.
    if !matches!(command, Command::Serve | Command::Worker { command: None }) {
        console::start_logging("warn", false);
    }

    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command.run(&dir, output));

    // An analysis that is under way is not worth waiting for.
    runtime.shutdown_background();
    outcome
}

impl Command {
    async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Init { address, policy } => {
                init::run(directory, &address, policy.as_deref(), output).await
            }
            Self::Serve => server::serve(directory).await,
            Self::User(command) => command.run(directory, output).await,
            Self::Token(command) => command.run(directory, output).await,
            Self::Keys(command) => command.run(directory, output).await,
            Self::Firewall(command) => {
                with_system_access(directory, async |system| command.run(system, output).await)
                    .await
            }
            Self::Organisation { name, four_eyes } => {
                organisation::run(directory, &name, four_eyes, output).await
            }
            Self::Policy(PolicyCommands::Check(check)) => {
                check.run(&containers::specs(), output).await
            }
            Self::Policy(PolicyCommands::Stored(command)) => {
                with_system_access(directory, async |system| command.run(system, output).await)
                    .await
            }
            Self::Space(command) => {
                with_system_access(directory, async |system| command.run(system, output).await)
                    .await
            }
            Self::Backup { file } => backup::run_backup(directory, &file, output).await,
            Self::Restore { file } => backup::run_restore(directory, &file, output).await,
            Self::Migrate => migrate::run(directory, output).await,
            Self::Node(command) => command.run(directory, output).await,
            Self::Worker {
                command: Some(command),
            } => command.run(directory, output).await,
            Self::Worker { command: None } => worker::run_worker(directory).await,
            Self::Manuals(manuals) => manuals.write(Cli::command()),
        }
    }
}
