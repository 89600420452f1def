//! The Security Management Center. This library is the program's inside, not an interface to build on.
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
