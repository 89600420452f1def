//! The messages between the SMC (Security Management Center), its agents and its clients.
//!
//! - [`configure`], [`deploy`] and [`monitor`] have the [`Request`]s of the SMC's three services.
//! - [`gate`] has what comes before authentication.
//! - [`agent`], [`facts`] and [`event`] have what the SMC and an agent write to each other.
//! - [`rollout`] has the two state machines of a deployment.
//!
//! Messages are JSON, and a later release may add a field, with a default, or a variant. The types
//! here grow with them, so end a `match` with `_` and fill a struct from its `Default`. No item is
//! removed or renamed, and no field changes its type.
#![warn(missing_docs)]

pub mod agent;
pub mod configure;
pub mod container;
pub mod deploy;
pub mod event;
pub mod facts;
mod former_names;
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
