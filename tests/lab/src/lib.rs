//! A network lab in namespaces, for the scenarios, the benchmarks and the demo.
//!
//! Helpers here panic on failure, with the command's own words: that is how a scenario fails.

mod admin;
mod agent;
mod fleet;
mod host;
mod netns;
mod process;
mod program;
pub mod released;
mod sandbox;
mod tmux;
mod use_case;

pub use admin::Admin;
pub use agent::Agent;
pub use fleet::{Fleet, PAPER_POLICY, PASSWORD, Smc};
pub use host::{Host, Network, carries, delivers};
pub use netns::Netns;
pub use process::{CommandResult, Daemon, eventually, output, run, succeed};
pub use program::program;
pub use sandbox::{Privilege, enter_sandbox, sandboxed};
pub use tmux::Tmux;
pub use use_case::UseCase;
