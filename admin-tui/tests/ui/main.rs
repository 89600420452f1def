//! The terminal UI, driven by keys against a stand-in for the SMC.
#![allow(clippy::unwrap_used, clippy::panic)]

mod deploying;
mod editing;
mod harness;
mod sample;
mod session;
mod views;
mod watching;
