//! Three implementations of a rule set check each other on seeded, overlapping rules: the kernel
//! against `trace`, and `trace` against the analysis. `SEEDS=1000` runs more of them.
#![cfg(test)]

mod analysis;
mod generate;
mod kernel;
mod network;

/// The seeds to run: `usual` of them, unless `SEEDS` gives another number.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(usual, |count| count.parse().unwrap())
}
