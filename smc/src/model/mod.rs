//! What the services share. They do not use each other, so whatever two of them need is here.
//!
//! - **What is stored:** [`containers`] declares each container, [`records`] what is in it, and
//!   [`ids`] the types of the ids. [`store`] reads and writes records.
//! - **What happens around each operation:** [`aspects`].
//! - **One caller's work on one organisation:** [`view`], with its methods in `sources` and
//!   `revisions`. [`planning`] decides which firewalls a deployment moves.

pub(crate) mod aspects;
pub(crate) mod bans;
pub(crate) mod containers;
pub(crate) mod counters;
pub(crate) mod draft;
pub(crate) mod errors;
pub(crate) mod firewall_state;
pub(crate) mod ids;
pub(crate) mod json;
pub(crate) mod planning;
pub(crate) mod rate_limit;
pub(crate) mod records;
mod revisions;
pub(crate) mod rule_sets;
mod sources;
pub(crate) mod store;
pub(crate) mod tasks;
pub(crate) mod view;
