//! Runs the real programs on a network of namespaces, for the scenarios, benchmarks and demo.
//!
//! A scenario runs inside [`sandboxed`], starts a [`Fleet`], and checks it with real packets:
//!
//! ```no_run
//! lab::sandboxed(|| {
//!     let mut fleet = lab::Fleet::start();
//!     let web = fleet.firewall("web", "X");
//!     let admin = fleet.senior("ada", "X");
//!     web.host.serve(80);
//!
//!     admin.deploy("[[firewall.web.rule]]\nservice = 'tcp/80'\naction = 'accept'");
//!     assert!(fleet.client.reaches(web.host.v4, 80));
//! });
//! ```
//!
//! Everything here panics on failure, with what the failed command printed. That fails the scenario.
#![warn(missing_docs)]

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
