//! The space as an application sees it: through its public API, real QUIC and real databases.
#![cfg(test)]

mod aspects;
mod concurrency;
mod coordinators;
mod errors;
mod invariants;
mod limits;
mod parsers;
mod policy;
mod postgres;
mod services;
mod storage;
mod support;
mod transactions;
