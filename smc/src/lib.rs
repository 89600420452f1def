//! The Security Management Center. This library is the program's inside, not an interface to build on.
#![doc(hidden)]

mod backup;
mod cli;
mod configuration;
mod database;
mod deployment;
mod fleet;
mod guard;
mod home;
mod identity;
mod monitoring;
mod nodes;
mod outlets;
mod owner;
mod rate;
mod records;
mod server;
mod settings;
mod shipped;
mod store;
mod worker;

pub use cli::run;
