//! The files in the agent's folder.

pub(crate) mod identity;
pub(crate) mod rule_store;
pub(crate) mod state;
