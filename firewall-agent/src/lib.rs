//! Spacewall's agent. This library is the program's inside, not an interface to build on.
#![doc(hidden)]

mod cli;
mod connections;
mod control;
mod daemon;
mod events;
mod facts;
mod foreign;
mod local_space;
mod netlink;
mod network;
mod nft;
mod procfs;
mod settings;
mod smc_client;
mod storage;
mod subprocess;
mod table;
mod uplink;

pub use cli::run;
pub use netlink::nflog::parse as parse_nflog;
