//! What it takes to reach the SMC.

pub(crate) mod credentials;
