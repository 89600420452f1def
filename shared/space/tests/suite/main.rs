//! The space as an application sees it: through its public API, real QUIC and real databases.
#![cfg(test)]
#![allow(unreachable_pub)]

mod invariants;
mod postgres;
mod services;
mod storage;
mod support;
