//! The firewall model. It has no network and no clock of its own.
//!
//! A [`Folder`] of TOML files is parsed into a [`Config`], which is resolved against an
//! [`Inventory`] into a [`RuleSet`] for each firewall. On the host, [`compile()`] turns a rule set
//! into a [`Program`] for nftables, and [`Program::steps`] gives the batches that load it.
//!
//! [`trace()`] follows one packet through a rule set, [`analysis`] reasons about all packets at
//! once, and [`import`] reads the rules of other firewalls.
#![warn(missing_docs)]

mod address;
pub mod analysis;
mod compile;
mod config;
mod digest;
mod error;
mod folder;
pub mod import;
mod interface;
mod list;
mod model;
mod packet;
mod ranges;
mod resolve;
mod service;
mod trace;

pub use compile::{
    Ban, Counted, ENDED_LABEL, Host, Installed, Program, Steps, TABLE, USER_NAMESPACE_BATCH,
    compile,
};
pub use config::{Config, Inventory, InventoryEntry};
pub use digest::Digest;
pub use error::{Errors, Flaw};
pub use folder::{Folder, FolderError, Item, ItemKind};
pub use list::{AddressList, ListDelta, Lists};
pub use model::{
    Containers, ENDED_MARK, Hook, Origin, Proxy, Row, RuleSet, State, Translation, Verdict,
};
pub use packet::Packet;
pub use resolve::{Bypass, Firewall, Resolved, Setting};
pub use service::service_name;
pub use trace::{Step, Trace, Tracer, trace};
