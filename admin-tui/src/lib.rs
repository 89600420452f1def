//! Spacewall's terminal client. This library is the program's inside, not an interface to build on.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | Parses the command line, and runs one of the next four |
//! | `commands` | The subcommands that talk to the SMC |
//! | `offline`, `import` | The subcommands that need no server |
//! | `ui` | The terminal UI |
//! | `client` | The connection to the SMC, saved logins, and answers in words |
//!
//! A deployment is requested in `client/deploy.rs`. Events are shown by `commands/events.rs` and
//! `ui/views/events/`.
#![doc(hidden)]

mod cli;
pub mod client;
mod commands;
mod import;
mod offline;
pub mod ui;

pub use cli::run;
