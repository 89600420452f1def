//! A network lab in namespaces, for the scenarios, the benchmarks and the demo.
//!
//! Helpers here panic on failure, with the command's own words: that is how a scenario fails.

mod netns;
mod sandbox;

pub use netns::{Netns, output, succeed};
pub use sandbox::{Privilege, enter_sandbox, sandboxed};
