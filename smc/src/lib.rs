//! The Security Management Center. This library is the program's inside, not an interface to build on.
#![doc(hidden)]

mod cli;
mod configuration;
mod deployment;
mod fleet;
mod guard;
mod home;
mod identity;
mod monitoring;
mod outlets;
mod rate;
mod records;
mod server;
mod settings;
mod shipped;
mod store;

pub use cli::run;
