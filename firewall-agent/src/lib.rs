//! Spacewall's agent. This library is the program's inside, not an interface to build on.
#![doc(hidden)]

mod cli;
mod clock;
mod connections;
mod control;
mod daemon;
mod diagnose;
mod enrol;
mod events;
mod facts;
mod foreign;
mod health;
mod home;
mod identity;
mod netlink;
mod nft;
mod owner;
mod renewal;
mod restore;
mod settings;
mod shelf;
mod state;
mod table;
mod uplink;

pub use cli::run;
pub use netlink::nflog::parse as parse_nflog;
