//! The Security Management Center (SMC), Spacewall's server. This library is the program's inside,
//! not an interface to build on.
//!
//! Each row of modules uses only the rows below it, which `smc/tests/layers.rs` checks.
//!
//! | Modules | Job |
//! |---|---|
//! | `cli` | The arguments, and local administration |
//! | `server`, `worker` | Put the parts together, and run them |
//! | `configuration`, `deployment`, `monitoring` | The paper's three services |
//! | `identity`, `exporters` | Logins, enrolment and keys; metrics and the webhook |
//! | `model` | What the services share: records, ids, containers, aspects and planning |
//! | `settings` | `smc.toml` as plain data |
//!
//! To follow a deployment, start at `deployment/mod.rs`. To follow an event, at `monitoring/mod.rs`.

#![doc(hidden)]

mod cli;
mod configuration;
mod deployment;
mod exporters;
mod identity;
mod model;
mod monitoring;
mod server;
mod settings;
mod worker;

pub use cli::run;
