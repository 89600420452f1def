//! A network lab in namespaces, for the scenarios, the benchmarks and the demo.
//!
//! Helpers here panic on failure, with the command's own words: that is how a scenario fails.

pub mod bench;
mod netns;
mod program;
mod sandbox;

pub use netns::{Netns, output, succeed};
pub use program::program;
pub use sandbox::{Privilege, enter_sandbox, sandboxed};
