//! Spacewall's agent: it keeps a host's nftables rules as the SMC, the central server, deployed
//! them. This library is the program's inside, not an interface to build on.
//!
//! Start at `daemon/mod.rs`, which follows a deployment from the SMC's order to `nft` and back. To
//! follow an event, start at `events/mod.rs`.
//!
//! Each module uses only those that are listed below it.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | The command line, and every command but `run` |
//! | `daemon` | `run`: deploys rules, and keeps them in force |
//! | `uplink` | The lasting connection to the SMC; sends reports, facts and events |
//! | `events` | Makes events, and spools them on disk |
//! | `facts` | Finds the host's interfaces, listeners and other firewalls, and its lock-out guards |
//! | `table` | Checks and loads our nftables table, and reads its counters |
//! | `connections` | Ends the open connections that the rules refuse |
//! | `foreign` | Works out what other programs' rules do |
//! | `smc_client` | The credentials and addresses with which the SMC is reached |
//! | `control` | How a local command talks to the running daemon |
//! | `local_space` | The agent's own space, with `settingsC`, into which the SMC writes |
//! | `storage`, `settings` | The files in the agent's folder; `agent.toml` |
//! | `nft`, `subprocess` | Typed nft commands, and the running of `nft` |
//! | `network`, `netlink`, `procfs` | What the kernel says of the host, and changes to conntrack |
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
