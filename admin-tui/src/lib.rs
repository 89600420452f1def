//! Spacewall's terminal client. This library is the program's inside, not an interface to build on.
#![doc(hidden)]

mod cli;
pub mod client;
mod commands;
mod import;
mod offline;
pub mod ui;

pub use cli::run;
