//! What the SMC, its agents and its clients say to each other.
//!
//! The JSON form of these types is the stable interface: a field is only ever added, with a
//! default. The Rust types are the programs' inside.
#![doc(hidden)]

pub mod agent;
pub mod configure;
pub mod container;
pub mod deploy;
pub mod event;
pub mod facts;
pub mod gate;
pub mod monitor;
mod plan;
mod request;
pub mod rollout;

pub use request::Request;

/// The `userId` and the role of the SMC itself.
pub const SMC: &str = "smc";
/// The role of every enrolled host.
pub const FIREWALL: &str = "firewall";
