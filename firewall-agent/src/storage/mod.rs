//! The files in the agent's folder, apart from its settings and its spool of events.

pub(crate) mod identity;
pub(crate) mod rule_store;
pub(crate) mod state;
