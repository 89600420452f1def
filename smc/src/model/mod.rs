//! What the services share.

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
