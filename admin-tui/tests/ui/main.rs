//! The terminal UI, driven by keys against a mock of the SMC.
#![allow(clippy::unwrap_used, clippy::panic)]

mod deploying;
mod editing;
mod harness;
mod mock_smc;
mod sample;
mod session;
mod views;
mod watching;
